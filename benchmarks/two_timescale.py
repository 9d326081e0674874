"""The two-timescale loop on a simulated bench, against the same scheme on that bench's true channel.

With --pluto the bench is the two channels of a Pluto, behind the emulators.
"""

import argparse
import os
import tempfile
import tomllib
from collections.abc import Sequence
from contextlib import nullcontext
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


def true_samples(room: Room, delay_s: float, rng: np.random.Generator, count: int) -> MeasuredSamples:
    """Return the room's channel at unit noise, at random times and `delay_s` later."""
    direct, cascaded = [], []
    for time_s in (rng.uniform(0, 1000, count) + np.array([[0], [delay_s]])).ravel():
        for user in room.users:
            link, scale = room.true_channel(user, time_s), room.noise_mw(user) ** -0.5
            direct.append(scale * link.direct[0])
            cascaded.append(scale * link.outgoing[0, :, None] * link.incoming)
    shape = (2, count, len(room.users))
    return MeasuredSamples(
        np.reshape(direct, (*shape, -1)), np.reshape(cascaded, (*shape, -1, room.antennas))
    )


def true_rates(bench: Path, result: dict[str, Any], count: int = _SAMPLES) -> dict[str, float]:
    """Return the true rates of a result's pattern by scheme, and as "best" that of rsPSO told the truth."""
    room, rng, frame = Room(load_bench(bench)), np.random.default_rng(0), result["two_timescale"]
    assert room.table.read_s
    delay_s, streams = frame["slot_readings"] * room.table.read_s, len(frame["streams"])
    training, test = (true_samples(room, delay_s, rng, each) for each in (count // 2, count))
    cell = room.true_channel(room.users[0]).reflection
    states = np.concatenate([np.ravel(each) for each in result["states"].values()])

    def rate(reflection: np.ndarray, scheme: str, streams: int) -> float:
        return float(test.rates(reflection[None], scheme, streams).mean())

    most = min(len(room.users), room.antennas)
    plans = [plan_from_samples(training, rng, streams=m + 1, method="rspso", cell=cell) for m in range(most)]
    return {
        "best": max(rate(plan.reflection, "svd-zf", plan.streams) for plan in plans),
        "perfect": rate(look_up(cell, states), "perfect", most),
        **{scheme: rate(look_up(cell, states), scheme, streams) for scheme in ("svd-zf", "svd")},
    }


def run(example: str, room: dict[str, Any], **options: Any) -> tuple[dict[str, Any], Path]:
    """Run the loop on an example bench with other keys under [room]; return the result and that bench."""
    tables = tomllib.loads((BENCHES / example).read_text(encoding="utf-8"))
    tables["room"] |= room
    Path("room.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    bench = load_bench("room.toml")
    with nullcontext() if bench.simulated else emulating(bench) as emulation:
        Path("bench.toml").write_text(emulation.text if emulation else bench.text, encoding="utf-8")
        result = irsctl.beam(bench.user_names, "bench.toml", method="two-timescale", **options)
    return result, Path("room.toml")


def _row(name: str, runs: Sequence[tuple[dict[str, Any], dict[str, float]]]) -> str:
    schemes = ("svd-zf", "svd", "random", "perfect")
    rates = np.median([[result["two_timescale"]["rates"][each] for each in schemes] for result, _ in runs], 0)
    measured, error, predicted, readings = np.array(
        [
            [result[key] for result, _ in runs]
            for key in ("sum_rate", "sum_rate_error", "predicted_sum_rate", "readings")
        ]
    )
    best, own = np.array([[true[key] for _, true in runs] for key in ("best", "svd-zf")])
    shares = measured / best
    return (
        f"{name:25}{''.join(f'{rate:8.1f}' for rate in rates)}"
        f"{np.median(shares):9.1%}{min(shares):8.1%}{max(shares):8.1%}"
        f"{np.median(own / best):9.1%}{np.median(predicted / own):11.1%}"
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
    )
    print(
        f"{'':25}  SVD-ZF     SVD  random   bound   median  lowest highest"
        " the best    of true  in error readings"
    )
    example = "pluto-mimo.toml" if options.pluto else "fading-mimo.toml"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, room in CASES.items():
            if options.only in name:
                seeds = range(options.first_seed, options.first_seed + options.rooms)
                results = (run(example, room | {"seed": seed}, seed=seed) for seed in seeds)
                print(
                    _row(name, [(result, true_rates(bench, result)) for result, bench in results]), flush=True
                )
        os.chdir(BENCHES)  # Windows cannot remove the current folder


if __name__ == "__main__":
    main()
