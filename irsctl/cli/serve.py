"""`irsctl serve`"""

from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Duration, Live, Users


def serve(
    port: Annotated[
        int, typer.Option(min=0, max=65_535, metavar="N", help="TCP port; 0 picks a free one.")
    ] = 5025,
    user: Users = None,
    duration: Duration = None,
    bench: BenchFile = None,
    live: Live = False,
) -> Output:
    """Serve the bench as a SCPI instrument on 127.0.0.1, for MATLAB, LabVIEW or GNU Radio.

    Lines end with a line feed, and semicolons part their commands. MEAS? 0x<hex> answers each user's power in
    dB. PATT, FREQ, AZIM, OUTP and PREC set the pattern, frequency, azimuth, carrier and precoder, and ask for
    them with a question mark. There are also MEAS:FIEL?, SYST:ERR?, SYST:SHAP?, SYST:BITS?, SYST:USER?,
    SYST:UNIT?, SYST:ANT?, SYST:RUN?, SYST:NOTE, *IDN?, *OPT?, *RST, *CLS, *WAI, *OPC, *OPC?, *ESR?, *STB?,
    *ESE and *SRE. A line that fails gets no reply; SYST:ERR? says why.

    Example: irsctl serve --port 0 --duration 1
    """
    from contextlib import nullcontext

    from irsctl.bench.recording import RunCallbacks
    from irsctl.cli._console import tell
    from irsctl.cli._following import following
    from irsctl.cli._summaries import heading, notes, short_path
    from irsctl.config.file import load_bench
    from irsctl.jobs.serve.server import HOST, serve_bench
    from irsctl_units.wording import counted

    def ready(bound: int) -> None:
        tell(f"Serving on {HOST}:{bound} until Ctrl-C. The VISA resource is TCPIP::{HOST}::{bound}::SOCKET")
        tell('Lines end with a line feed: give pyvisa or PyMeasure read_termination="\\n".')

    loaded = load_bench(bench, turntable=True)
    with following(live) if live else nullcontext(RunCallbacks()) as callbacks:
        summary = serve_bench(loaded, port, callbacks, ready, user, duration)
    served = (
        f"Served {counted(summary['readings'], 'reading')} to {counted(summary['clients'], 'client')}, "
        f"and refused {counted(summary['errors'], 'line')}"
    )
    return Output(
        summary, [*heading(summary), served, *notes(summary), f"Run saved in {short_path(summary['run'])}"]
    )
