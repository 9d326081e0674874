"""Many patterns through the real drivers, with faults of every kind: is any reading wrong?

python -m benchmarks.soak [--patterns 100000] [--faults 0.01]

Two boards, a Pluto that also transmits, and an analyser. Whenever an emulated receiver samples the room,
the pattern that the emulated boards hold and the tone's amplitude are logged. A reading is right only
if the log has that amplitude for that pattern since the reading before.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from irsctl.bench.devices import connected
from irsctl.bench.recording import RunCallbacks, new_recording, start_line
from irsctl.config.file import parse_bench
from irsctl.runs.entries import Measured
from irsctl.runs.listing import describe_run
from irsctl.search.protocol import Rig
from irsctl.sim.emulation import Choices, emulating, fault_rates
from irsctl.sim.room import Room
from irsctl_drivers.emulators.faults import Faults

BENCH = """
frequency_hz = 3.5e9
surfaces.one = {driver = "opensourceris", port = "emulated", rows = 16, columns = 16, settle_s = 0}
surfaces.two = {driver = "irsctl", port = "emulated", rows = 8, columns = 8, bits = 2}
users.radio = {driver = "pluto", uri = "ip:127.0.0.1:1", timeout_s = 0.25}
users.analyser = {driver = "visa", profile = "rs-fsv", resource = "emulated", timeout_s = 0.25}
transmitter = {driver = "pluto", uri = "ip:127.0.0.1:1", timeout_s = 0.25, gain_db = 0}
room = {snr_db = 100, jitter_db = 0}
"""
TOLERANCE = 0.02  # of the RMS amplitude of random patterns


class Witness:
    """The emulators' own log of what each receiver was shown."""

    def __init__(self, room: Room) -> None:
        self._room, self._sample = room, room.field
        self._log: dict[str, list[tuple[list[str], float]]] = {user: [] for user in room.users}
        self._scale: dict[str, float] = {}  # from a receiver's unit to the room's
        self._square_sum, self._count = dict.fromkeys(room.users, 0.0), 0
        room.field = self._logged_sample  # type: ignore[method-assign]

    def _logged_sample(self, user: str) -> complex:
        field = self._sample(user)
        self._log[user].append((self._room.layout.to_hex(self._room.patterns), abs(field)))
        return field

    def agrees(self, measured: Measured) -> bool:
        self._count += 1
        verdicts = []
        for user, power_db in zip(self._room.users, measured.power_db, strict=True):
            shown = [amplitude for patterns, amplitude in self._log[user] if patterns == measured.patterns]
            self._log[user] = []
            if not shown:
                return False
            read = 10 ** (power_db / 20) * self._scale.setdefault(user, shown[-1] / 10 ** (power_db / 20))
            self._square_sum[user] += shown[-1] ** 2
            verdicts.append(abs(read - shown[-1]) < TOLERANCE * np.sqrt(self._square_sum[user] / self._count))
        return all(verdicts)


def soak(patterns: int, rate: float, seed: int = 0) -> dict:
    faults, rng, memory_mb = Faults(fault_rates(rate, {}), seed), np.random.default_rng(seed), []
    with emulating(parse_bench(BENCH, None), faults, Choices(outage_s=0.05)) as emulation:
        witness, bench, wrong = Witness(emulation.room), parse_bench(emulation.text, None), 0
        with connected(bench, "soak", bench.user_names) as devices:
            devices.require_all()
            with new_recording(
                devices, start_line(devices, "soak", {"seed": seed}), RunCallbacks()
            ) as recording:
                rig = Rig(bench.layout.panels)
                for count in range(1, patterns + 1):
                    measured = recording.loop.measure(bench.layout.expand(rig.random_states(rng)), "random")
                    wrong += not witness.agrees(measured)
                    if count % max(patterns // 10, 1) == 0:
                        memory_mb.append(psutil.Process().memory_info().rss / 1e6)
                        print(f"{count} patterns, {wrong} wrong, {memory_mb[-1]:.1f} MB", file=sys.stderr)
    return {
        "recorded": describe_run(recording.recorder.folder)["readings"],
        "wrong": wrong,
        "faults injected": faults.fired.total(),
        "kinds injected": len(faults.fired),
        "faults recovered from": recording.loop.recovery.faults,
        "memory at the end over memory at a tenth": round(memory_mb[-1] / memory_mb[0], 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--patterns", type=int, default=100_000)
    parser.add_argument("--faults", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    arguments, began = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["IRSCTL_RUNS"] = str(Path(folder, "runs"))
        found = soak(arguments.patterns, arguments.faults, arguments.seed)
    for name, value in (found | {"seconds": round(time.monotonic() - began)}).items():
        print(f"{name}: {value}")
    sys.exit(bool(found["wrong"]))


if __name__ == "__main__":
    main()
