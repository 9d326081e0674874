"""Keeping the emulators up for other programs."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from irsctl.bench.recording import Summary
from irsctl.bench.signals import interruptible
from irsctl.config.file import BenchFile
from irsctl.sim.emulation import HEADER, Choices, emulating
from irsctl_calibration.io.atomic import save_text
from irsctl_calibration.io.outputs import check_output
from irsctl_drivers.emulators.faults import Faults


def _check_replaceable(out: Path, bench: BenchFile) -> None:
    """Raise ValueError unless `out` is new, or is an earlier output of ours that is not the input too."""
    check_output(out, [bench.path] if bench.path else [])
    if out.is_file():
        with out.open(encoding="utf-8", errors="replace") as file:
            if file.readline(len(HEADER)) != HEADER:
                raise ValueError(
                    f"{out} exists, and was not written by `irsctl emulate`. Give --out another name."
                )


def serve_bench(
    bench: BenchFile,
    out: Path,
    faults: Faults,
    choices: Choices,
    duration_s: float | None,
    ready: Callable[[], None],
) -> Summary:
    """Serve until the time is up or a signal comes, then judge the pattern that the boards hold."""
    _check_replaceable(out, bench)
    with interruptible(), emulating(bench, faults, choices) as emulation, suppress(KeyboardInterrupt):
        save_text(out, emulation.text)
        ready()
        end = time.perf_counter() + (math.inf if duration_s is None else duration_s)
        while (left_s := end - time.perf_counter()) > 0:
            time.sleep(min(left_s, 0.5))
    room = emulation.room
    return {
        "bench": out.absolute(),
        "simulated": True,
        "faults": dict(faults.fired),
        "users": {user: {"below_best_db": room.true_shortfall_db(user)} for user in room.users},
    }
