"""The burst decoder on synthesised captures: its loss, its refusals and its time, and where it breaks.

Rooms scatter richly, and the direct path takes turns at 0, 3, 30 and 300 element amplitudes. Unless a case
says otherwise, the impairments are those of `Impairments.drawn`, at 1 MS/s with slots of 100 microseconds.
The 2-bit cell is lossy and uneven, and is not declared.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from irsctl.api.bursts import BurstChannel, burst_patterns, read_burst
from irsctl.sim.burst_signal import Impairments, burst_samples
from irsctl.sim.scenes import Conditions, Scene, uneven_cell

_DIRECTS = (0.0, 3.0, 30.0, 300.0)


@dataclass(frozen=True)
class Case:
    snr_db: float = 10.0  # of one slot
    duration_s: float = 0.1
    bits: int = 1
    shape: tuple[int, int] = (16, 16)
    direct: float | None = None
    sample_rate_hz: float = 1e6
    slot_s: float = 1e-4
    impairments: dict[str, complex] = field(default_factory=dict)
    spoil: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None

    def capture(self, seed: int) -> tuple[Scene, np.ndarray]:
        direct = _DIRECTS[seed % len(_DIRECTS)] if self.direct is None else self.direct
        cell = uneven_cell(2) if self.bits == 2 else None
        scene = Scene(
            Conditions("rich", self.shape, self.bits, cell=cell, direct=direct, snr_db=self.snr_db), seed
        )
        rng = np.random.default_rng([seed, 1])
        errors = Impairments.drawn(rng)
        errors = replace(
            errors, **{"carrier_hz": errors.carrier_hz * self.sample_rate_hz / 1e6} | self.impairments
        )
        patterns = burst_patterns(self.shape, self.bits).reshape(-1, scene.rig.size)
        fields = np.concatenate([scene.field(part)[:, 0] for part in np.split(patterns, 20)])
        timing = {"sample_rate_hz": self.sample_rate_hz, "slot_s": self.slot_s}
        samples = burst_samples(fields, scene.noise_power, self.duration_s, rng, impairments=errors, **timing)
        return scene, self.spoil(samples, rng) if self.spoil else samples

    def read(self, samples: np.ndarray) -> BurstChannel:
        return read_burst(samples, self.sample_rate_hz, self.slot_s, self.shape, self.bits)


@dataclass(frozen=True)
class Trial:
    loss_db: float  # below the true optimum
    error_ratio: float  # the gains' squared error over that which the model states
    time_share: float  # processor time over the capture's length


def trials(case: Case, seeds: range) -> list[Trial]:
    """Return the outcome for each seed whose capture was not refused."""
    found = []
    for seed in seeds:
        scene, samples = case.capture(seed)
        began = time.process_time()
        try:
            channel = case.read(samples)
        except ValueError:
            continue
        time_share, link = (time.process_time() - began) / case.duration_s, channel.link
        true = np.outer(scene.gains[0], scene.cell - scene.cell.mean())
        fitted = link.terms - link.terms.mean(axis=1, keepdims=True)
        error = np.abs(fitted * np.exp(1j * np.angle(np.vdot(fitted, true))) - true) ** 2
        ratio = error.mean(axis=1).sum() / link.prediction_variance
        found.append(Trial(scene.shortfall_db(channel.states.ravel()), ratio, time_share))
    return found


def dropping(gaps: int) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
    """Return a function that removes from 1 to 10,000 samples, at each of so many places."""

    def spoil(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        for _ in range(gaps):
            start = rng.integers(len(samples))
            samples = np.delete(samples, slice(start, start + round(10 ** rng.uniform(0, 4))))
        return samples

    return spoil


TARGETS = {
    "1 bit, 10 dB, 0.1 s": Case(),
    "2 bits, 10 dB, 0.2 s": Case(10, 0.2, 2),
    "1 bit, 0 dB, 0.5 s": Case(0, 0.5),
    "2 bits, 0 dB, 1 s": Case(0, 1.0, 2),
}
LIMITS = {
    **{f"linewidth {hz} Hz": Case(impairments={"linewidth_hz": hz}) for hz in (5, 50, 200, 1000)},
    **{f"SNR {db} dB, {s:g} s": Case(db, s) for db, s in ((3, 0.1), (0, 0.1), (-5, 1), (-10, 2), (-13, 2))},
    **{f"settling {us} us": Case(impairments={"settling_s": us * 1e-6}) for us in (30, 60, 120)},
    **{f"clock {error:+.1%}": Case(impairments={"clock_error": error}) for error in (-0.019, 0.03)},
    **{
        f"drift {hz} Hz/s, 0 dB, 0.5 s": Case(0, 0.5, impairments={"drift_hz_per_s": hz})
        for hz in (200, 1000)
    },
    **{
        f"{n} x {n}, {s:g} s": Case(10, s, shape=(n, n))
        for n, s in ((4, 0.025), (12, 0.1), (32, 0.4), (64, 1.6))
    },
    "direct path 3,000": Case(direct=3000),
    "one gap in the samples": Case(spoil=dropping(1)),
    "four gaps": Case(spoil=dropping(4)),
    "four gaps in 0.5 s": Case(duration_s=0.5, spoil=dropping(4)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=100, help="for each target; a fifth for each limit")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    options = parser.parse_args()
    print(f"{'':30}{'refused':>9}{'median dB':>11}{'95% dB':>8}{'worst':>7}{'error/stated':>14}{'time':>7}")
    for name, case in (TARGETS | LIMITS).items():
        if options.only in name:
            rooms = options.rooms if name in TARGETS else max(options.rooms // 5, 1)
            found = trials(case, range(options.first_seed, options.first_seed + rooms))
            line = f"{name:30}{1 - len(found) / rooms:9.0%}"
            if found:
                losses, ratios, times = np.transpose([list(vars(trial).values()) for trial in found])
                line += f"{np.median(losses):11.2f}{np.quantile(losses, 0.95):8.2f}{losses.max():7.2f}"
                line += f"{np.median(ratios):14.2f}{np.median(times):7.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
