"""Kill `irsctl beam` at random moments, resume it, and judge the board by the room's truth.

python -m benchmarks.kills [--runs 20]
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from irsctl.config.file import parse_bench
from irsctl.runs.store import load_run
from irsctl.sim.emulation import emulating

BENCH = """
frequency_hz = 3.5e9
surfaces.panel = {{driver = "sim", rows = 16, columns = 16, settle_s = 0}}
users.user1 = {{driver = "sim"}}
transmitter = {{driver = "sim"}}
room = {{seed = {seed}, scattering = "rich"}}
"""
IRSCTL = [sys.executable, "-m", "irsctl"]
BUDGET = 1024


def killed_and_resumed(seed: int, folder: Path) -> tuple[int, int, float]:
    """Readings kept at the kill, patterns latched but not recorded, and the final shortfall in dB."""
    os.environ["IRSCTL_RUNS"] = str(folder)
    bench, record, draw = folder / "bench.toml", folder / "0001-beam" / "record.jsonl", random.Random(seed)
    with emulating(parse_bench(BENCH.format(seed=seed), None)) as emulation:
        bench.write_text(emulation.text, encoding="utf-8")
        room, sample, shown = emulation.room, emulation.room.field, set()

        def logged_sample(user: str) -> complex:
            shown.add(room.layout.to_hex(room.patterns)[0])
            return sample(user)

        room.field = logged_sample  # type: ignore[method-assign]
        command = [*IRSCTL, "beam", "--target", "user1", "--budget", str(BUDGET), "--bench", str(bench)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            moment = draw.randrange(1, BUDGET // 2)
            while process.poll() is None and not (record.exists() and len(shown) >= moment):
                time.sleep(draw.uniform(0, 0.02))
            process.kill()
        kept = load_run().readings
        lost = len(shown - {reading.patterns[0] for reading in kept})
        subprocess.run([*IRSCTL, "resume"], check=True, capture_output=True)
        run = load_run()
        assert run.readings[: len(kept)] == kept and run.first_valid == 0
        return len(kept), lost, room.true_shortfall_db("user1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=20)
    for seed in range(parser.parse_args().runs):
        with tempfile.TemporaryDirectory() as folder:
            kept, lost, shortfall_db = killed_and_resumed(seed, Path(folder))
        print(
            f"killed after {kept:4d} readings, lost {lost}, ended {shortfall_db:.2f} dB under the best",
            flush=True,
        )


if __name__ == "__main__":
    main()
