from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Duration, Seed


def _rates(faults: list[str]) -> dict[str, float]:
    try:
        return {name: float(rate) for name, _, rate in (fault.partition("=") for fault in faults)}
    except ValueError:
        raise ValueError("a --fault has no rate. Write NAME=RATE, as in board-reboot=0.01.") from None


def emulate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The bench file to write.")] = Path(
        "emulated.toml"
    ),
    bench: BenchFile = None,
    board: Annotated[str | None, typer.Option(metavar="DRIVER", help="opensourceris or irsctl.")] = None,
    receiver: Annotated[str | None, typer.Option(metavar="DRIVER", help="pluto or visa.")] = None,
    transmitter: Annotated[str | None, typer.Option(metavar="DRIVER", help="pluto or visa.")] = None,
    positioner: Annotated[str | None, typer.Option(metavar="DRIVER", help="rotctld or visa.")] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Let wires, captures and turns take as long as real ones.")
    ] = False,
    faults: Annotated[
        float, typer.Option(metavar="RATE", help="Chance of a fault of any kind per pattern.")
    ] = 0.0,
    fault: Annotated[
        list[str] | None, typer.Option(metavar="NAME=RATE", help="One kind; may be repeated.")
    ] = None,
    list_faults: Annotated[bool, typer.Option("--list-faults", help="Describe the kinds of fault.")] = False,
    duration: Duration = None,
    seed: Seed = 0,
) -> Output:
    """Serve a simulated bench through the real devices' protocols.

    Boards appear on ptys and instruments on 127.0.0.1. In a second terminal, pass the file that this
    writes to any command, as in `irsctl beam --target user2 --bench emulated.toml`.
    Bursts need `--board irsctl`.

    Example: irsctl emulate --faults 0.01 --duration 1
    """
    from irsctl.cli._console import tell
    from irsctl.cli._summaries import table
    from irsctl.config.file import load_bench
    from irsctl.sim.emulation import Choices, fault_rates, known_faults
    from irsctl.sim.serving import serve_bench
    from irsctl_drivers.emulators.faults import Faults
    from irsctl_units.wording import counted

    if list_faults:
        known = known_faults()
        return Output({"faults": known}, [table(["fault", "what happens"], known.items())])
    schedule = Faults(fault_rates(faults, _rates(fault or [])), seed)
    ready = f"Serving emulated devices until Ctrl-C. Try: irsctl check --bench {out}"
    choices = Choices(board, receiver, transmitter, positioner=positioner, real_time=real_time)
    summary = serve_bench(load_bench(bench), out, schedule, choices, duration, lambda: tell(ready))
    lines = [
        f"{name}: the pattern on the board is {user['below_best_db']:z.2f} dB under the room's true best"
        for name, user in summary["users"].items()
    ]
    fired = [f"{name}: {counted(count, 'time')}" for name, count in summary["faults"].items()]
    return Output(summary, ["Simulated bench: stopped.", *lines, *fired])
