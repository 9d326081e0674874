"""The two-timescale loop on a simulated bench, against the same scheme on that bench's true channel.

With --pluto the bench is the two channels of a Pluto, behind the emulators.
"""

import argparse
import os
import tempfile
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import irsctl
from irsctl.config.file import load_bench
from irsctl.sim.emulation import emulating
from irsctl.sim.room import Room
from irsctl.solvers.alphabet import look_up
from irsctl.solvers.frame.samples import MeasuredSamples
from irsctl.solvers.frame.two_timescale import plan_from_samples

BENCHES = Path(__file__).parent.parent / "examples" / "benches"
CASES: dict[str, dict[str, Any]] = {
    "the example": {},
    "rich scattering": {"scattering": "rich"},
    "5 dB SNR": {"snr_db": 5},
    "half of the power fades": {"fading": 0.5},
    "no direct path": {"direct": 0},
}
_SAMPLES = 400
_PLUTO_READS = 2  # of the room, in one reading: the driver discards a stale buffer


@dataclass(frozen=True)
class Truth:
    """The room of a run, and how the bench's devices met it."""

    room: Room
    amplitude: float  # that the transmitter sent, in sqrt(mW)
    reading_s: float  # of the room's time, from one reading to the next

    def samples(self, delay_s: float, rng: np.random.Generator, count: int) -> MeasuredSamples:
        """Return the channel at unit power and noise, at random times and `delay_s` later."""
        room, direct, cascaded = self.room, [], []
        for time_s in (rng.uniform(0, 1000, count) + np.array([[0], [delay_s]])).ravel():
            for user in room.users:
                link, scale = room.true_channel(user, time_s), self.amplitude / np.sqrt(room.noise_mw(user))
                direct.append(scale * link.direct[0])
                cascaded.append(scale * link.outgoing[0, :, None] * link.incoming)
        shape = (2, count, len(room.users))
        return MeasuredSamples(
            np.reshape(direct, (*shape, -1)), np.reshape(cascaded, (*shape, -1, room.antennas))
        )

    def rates(self, result: dict[str, Any], count: int = _SAMPLES) -> tuple[float, float]:
        """Return the true SVD-ZF rates of a result's pattern, and of rsPSO's when it is told the channel."""
        room, rng, frame = self.room, np.random.default_rng(0), result["two_timescale"]
        delay_s = frame["slot_readings"] * self.reading_s
        training, test = (self.samples(delay_s, rng, each) for each in (count // 2, count))
        cell = room.true_channel(room.users[0]).reflection
        states = np.concatenate([np.ravel(each) for each in result["states"].values()])

        def rate(reflection: np.ndarray, streams: int) -> float:
            return float(test.rates(reflection[None], "svd-zf", streams).mean())

        counts = range(1, 1 + min(len(room.users), room.antennas))
        plans = [plan_from_samples(training, rng, streams=m, method="rspso", cell=cell) for m in counts]
        best = max(rate(plan.reflection, plan.streams) for plan in plans)
        return rate(look_up(cell, states), len(frame["streams"])), best


def run(
    example: str, room: dict[str, Any], surface: dict[str, Any] | None = None, **options: Any
) -> tuple[dict[str, Any], Truth]:
    """Run the loop on an example bench with some of its keys changed, in the current folder."""
    tables = tomllib.loads((BENCHES / example).read_text(encoding="utf-8"))
    tables["room"] |= room
    tables["surfaces"]["panel"] |= surface or {}
    Path("room.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    bench, read_s = load_bench("room.toml"), tables["room"]["read_s"]
    if bench.simulated:
        result = irsctl.beam(bench.user_names, "room.toml", method="two-timescale", **options)
        return result, Truth(Room(bench), 1.0, read_s)
    with emulating(bench) as emulation:
        Path("bench.toml").write_text(emulation.text, encoding="utf-8")
        sent = []

        def progress(*_: object) -> None:
            sent.append(float(np.linalg.norm(emulation.room.amplitudes)))

        result = irsctl.beam(bench.user_names, method="two-timescale", progress=progress, **options)
    return result, Truth(emulation.room, max(sent), _PLUTO_READS * read_s)


def _row(name: str, runs: Sequence[tuple[dict[str, Any], tuple[float, float]]]) -> str:
    schemes = ("svd-zf", "svd", "random", "perfect")
    rates = np.median([[result["two_timescale"]["rates"][each] for each in schemes] for result, _ in runs], 0)
    measured, error, predicted, readings = np.array(
        [
            [result[key] for result, _ in runs]
            for key in ("sum_rate", "sum_rate_error", "predicted_sum_rate", "readings")
        ]
    )
    own, best = np.transpose([true for _, true in runs])
    by_swarm = np.mean([result["method_rate"] / result["start_rate"] - 1 for result, _ in runs])
    shares = measured / best
    return (
        f"{name:25}{''.join(f'{rate:8.1f}' for rate in rates)}"
        f"{np.median(shares):9.1%}{min(shares):8.1%}{max(shares):8.1%}"
        f"{np.median(own / best):9.1%}{np.median(predicted / own):11.1%}{by_swarm:+11.1%}"
        f"{sum(abs(measured - own) <= error):4} of {len(runs)}{np.median(readings):9.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--pluto", action="store_true")
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    options = parser.parse_args()
    print(
        f"{'':25}{'measured, in bit/s/Hz':>32}{'measured, of the best':>25}{'true, of':>9}{'predicted,':>11}"
        " rsPSO over"
    )
    print(
        f"{'':25}  SVD-ZF     SVD  random   bound   median  lowest highest"
        " the best    of true  the start  in error readings"
    )
    example = "pluto-mimo.toml" if options.pluto else "fading-mimo.toml"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, room in CASES.items():
            if options.only in name:
                seeds = range(options.first_seed, options.first_seed + options.rooms)
                results = (run(example, room | {"seed": seed}, seed=seed) for seed in seeds)
                print(_row(name, [(result, truth.rates(result)) for result, truth in results]), flush=True)
        os.chdir(BENCHES)  # Windows cannot remove the current folder


if __name__ == "__main__":
    main()
