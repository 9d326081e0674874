"""What `--live` costs the emulated loop, and how the window copes with a million readings."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication

from irsctl.plots.live.history import History
from irsctl.plots.live.window import RunWindow
from irsctl.runs.entries import Measured, Start, SurfaceInfo, encode
from irsctl.runs.reader import RECORD

_IRSCTL = [sys.executable, "-m", "irsctl"]
_USERS = ["user1", "user2", "user3"]


def loop_time_s(folder: Path, readings: int, live: bool) -> float:
    """A method that computes next to nothing, so that the loop runs as fast as the devices let it."""
    command = f"beam --bench emulated.toml --target user2 --method random --budget {readings} --json"
    ran = subprocess.run(
        [*_IRSCTL, *command.split(), *["--live"] * live], cwd=folder, capture_output=True, check=True
    )
    summary = json.loads(ran.stdout)
    if live and not Path(summary["run"], "live.png").exists():
        raise SystemExit(f"There was no window to measure. {ran.stderr.decode()}")
    return summary["time_s"] / summary["readings"]


def slow_down(folder: Path, readings: int, pairs: int) -> None:
    with subprocess.Popen([*_IRSCTL, "emulate"], cwd=folder, stdout=subprocess.DEVNULL) as emulator:
        try:
            while not (folder / "emulated.toml").exists():
                if emulator.poll() is not None:
                    raise SystemExit("irsctl emulate did not start.")
                time.sleep(0.1)
            times_s = [[loop_time_s(folder, readings, live) for live in (False, True)] for _ in range(pairs)]
        finally:
            emulator.terminate()
    plain_ms, live_ms = 1000 * np.median(times_s, axis=0)
    slower = [live_s / plain_s - 1 for plain_s, live_s in times_s]
    print(
        f"emulated loop: {plain_ms:.2f} ms a reading, {live_ms:.2f} ms with --live; slower by "
        f"{statistics.median(slower):.1%} (pairs from {min(slower):.1%} to {max(slower):.1%})"
    )


def write_record(folder: Path, readings: int) -> None:
    panel = SurfaceInfo("panel", 16, 16, 1, [0.04, 0.04], [1, 1])
    start = Start("monitor", {}, 0, "", True, 3.5e9, [panel], _USERS, ["dBm"] * 3, None, "", {}, {})
    powers_db = np.random.default_rng(0).normal(-60, 4, (readings, len(_USERS)))
    folder.mkdir()
    with (folder / RECORD).open("wb") as stream:
        stream.write(encode(start))
        for number, power_db in enumerate(powers_db):
            stream.write(encode(Measured(number / 100, "hold", ["0x" + "5A" * 32], power_db.tolist())))


def window_times_s(application: QApplication, folder: Path, readings: int) -> tuple[float, float, float]:
    """CPU time to load the record, of the longest a click would wait meanwhile, and of a redraw."""
    write_record(folder, readings)
    history = History(folder)
    window = RunWindow(history, lambda command: None)
    window.show()
    beats = [time.process_time()]

    def beat() -> None:
        beats.append(time.process_time())
        if history.count == readings:
            application.exit()

    pulse = QTimer(interval=1)
    pulse.timeout.connect(beat)
    pulse.start()
    application.exec()
    pulse.stop()
    redraws_s = []
    for _ in range(20):
        began = time.process_time()
        window.redraw()
        window.repaint()
        redraws_s.append(time.process_time() - began)
    window.close()
    return beats[-1] - beats[0], float(np.diff(beats).max()), statistics.median(redraws_s)


def responsiveness(folder: Path) -> None:
    application, first_s = QApplication([]), None
    for readings in (10_000, 1_000_000):
        load_s, wait_s, redraw_s = window_times_s(application, folder / str(readings), readings)
        first_s = first_s or redraw_s
        print(
            f"{readings:>9,} readings: redraw {1000 * redraw_s:.0f} ms ({redraw_s / first_s:.2f}x); "
            f"loaded in {load_s:.1f} s, during which a click waits at most {1000 * wait_s:.0f} ms"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=2000, help="in each run of the loop")
    parser.add_argument("--pairs", type=int, default=15, help="of runs without and with --live")
    arguments = parser.parse_args()
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    os.environ.pop("IRSCTL_RUNS", None)
    with tempfile.TemporaryDirectory() as folder:
        slow_down(Path(folder), arguments.readings, arguments.pairs)
        responsiveness(Path(folder))


if __name__ == "__main__":
    main()
