"""`irsctl compare`"""

from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Live, Seed

_DEFAULT_METHODS = ("auto", "greedy", "row-column", "csm", "codebook")
_METHOD = (
    "A method of `beam`, or your own as FILE.py:FUNCTION; may be repeated. "
    f"If left out: {', '.join(_DEFAULT_METHODS)}."
)
_OUT = "Save the figure as .pdf, .svg or .png, or the table as .csv; may be repeated."
_FIGURE = "methods.pdf"


def compare(
    target: Annotated[list[str] | None, typer.Option(metavar="USER", help="The user to serve.")] = None,
    method: Annotated[list[str] | None, typer.Option(metavar="M", help=_METHOD)] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="How often each method is run.")] = 5,
    budget: Annotated[int, typer.Option(metavar="N", help="Most readings for one run of a method.")] = 256,
    calibrated: Annotated[
        bool, typer.Option("--calibrated", help="Let the built-in methods use the saved calibration.")
    ] = False,
    out: Annotated[list[Path] | None, typer.Option("--out", "-o", metavar="FILE", help=_OUT)] = None,
    seed: Seed = 0,
    bench: BenchFile = None,
    live: Live = False,
) -> Output:
    """Compare search methods, your own among them, at one budget.

    Your function takes any of bench, measure, shape, bits, target, budget, rng and seed, by name, and returns
    its pattern. measure(states) gives the target's power in dB, and bench is as from irsctl.connect.

    Example: irsctl compare --target user2 --method auto --method greedy --repeats 3 --budget 48
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import heading, notes, short_path, table
    from irsctl.config.file import load_bench
    from irsctl.config.outputs import check_outputs
    from irsctl.jobs.compare.job import CompareJob
    from irsctl.jobs.job import run_job
    from irsctl.plots.report import methods_chart
    from irsctl.runs.reader import read_run

    methods, paths = method or list(_DEFAULT_METHODS), out or []
    check_outputs(*paths, inputs=[name.rpartition(":")[0] for name in methods if ":" in name], bench=bench)
    for path in paths:
        methods_chart.check_suffix(path)
    job = CompareJob(budget, seed, target or [], methods, repeats, calibrated)
    with following(live, total=job.most_readings) as callbacks:
        summary = run_job(job, load_bench(bench), callbacks)
    figure = Path(summary["run"]) / _FIGURE
    methods_chart.save(read_run(figure.parent), [figure, *paths])
    shown = [
        *heading(summary),
        table(*methods_chart.rows(summary)),
        methods_chart.explanation(summary),
        *notes(summary),
        *(f"Saved {short_path(path)}" for path in (figure, *paths)),
    ]
    return Output(summary | {"figure": figure, "out": paths}, shown)
