"""The solvers' speed and quality, as ratios in one run: python -m benchmarks.solvers [speed scaling swarm]"""

import sys
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.textbook_ao import textbook_ao
from irsctl.channel.fading import complex_normal
from irsctl.sim.street import fading_street
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.frame.two_timescale import plan_frame
from irsctl.solvers.slot.problem import Downlink
from irsctl.solvers.slot.sum_rate import _unit_link, maximise_rate

ANTENNAS, USERS = 8, 4


def rayleigh(elements: int, snr_db: float, seed: int) -> Downlink:
    """`snr_db` is of one antenna at one user, through a random pattern; the direct path is 10 dB less."""
    rng = np.random.default_rng(seed)
    G, Hr = complex_normal(rng, (elements, ANTENNAS)), complex_normal(rng, (USERS, elements))
    Hd = complex_normal(rng, (USERS, ANTENNAS)) * np.sqrt(elements / 10)
    return Downlink.from_hops(G, Hr, Hd, noise=elements * 10 ** (-snr_db / 10))


def speed() -> None:
    print(f"One start of auto against textbook AO; {ANTENNAS} antennas, {USERS} users, Rayleigh channels")
    for elements, rooms in ((256, 10), (1024, 4)):
        for snr_db in (-20, -10, 0, 10):
            seconds, rates = np.zeros(2), np.zeros(2)
            for seed in range(rooms):
                link, started = rayleigh(elements, snr_db, seed), time.process_time()
                rates[0] += maximise_rate(link, np.random.default_rng(seed), starts=1).rate
                between = time.process_time()
                unit = _unit_link(link, np.ones(USERS, bool), None)
                rates[1] += textbook_ao(unit, np.random.default_rng(seed))[-1]
                seconds += between - started, time.process_time() - between
            print(
                f"N = {elements:<5} {snr_db:>3} dB: {1e3 * seconds[0] / rooms:5.1f} ms, "
                f"{seconds[1] / seconds[0]:4.0f} times faster, rate {rates[0] / rates[1] - 1:+.2%}",
                flush=True,
            )


def scaling() -> None:
    print("One start of auto: time per iteration, and peak memory")
    for elements in (1250, 2500, 5000, 10_000):
        links, started = [rayleigh(elements, -10, seed) for seed in range(5)], time.process_time()
        iterations = sum(maximise_rate(link, np.random.default_rng(0), starts=1).iterations for link in links)
        spent = time.process_time() - started
        tracemalloc.start()
        maximise_rate(links[0], np.random.default_rng(0), starts=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"N = {elements:<6} {1e3 * spent / iterations:.2f} ms, {peak / 1e6:.1f} MB", flush=True)


def fading_room(seed: np.random.SeedSequence, correlation: float) -> FadingLink:
    """Steady paths of full rank, where aligning every element to the strongest mode is not the best."""
    rng = np.random.default_rng(seed)
    G, Hr = complex_normal(rng, (64, 4)), complex_normal(rng, (4, 64))
    return FadingLink.from_hops(G, Hr, kappa=0.87, correlation=correlation, noise=64.0)


def swarm() -> None:
    print("Mean rate on fresh samples, over 4 layouts, at a correlation of 0.9")
    for scene in (fading_street, fading_room):
        found = {}
        for method in ("aligned", "rspso", "pso"):
            frames = [
                plan_frame(scene(seed, 0.9), np.random.default_rng(0), method=method)
                for seed in np.random.SeedSequence(1).spawn(4)
            ]
            found[method] = np.mean([(frame.rate, frame.evaluations) for frame in frames], axis=0)
        cells = (f"{name} {rate:.2f} ({count:,.0f} evaluations)" for name, (rate, count) in found.items())
        print(f"{scene.__name__}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ("speed", "scaling", "swarm"):
            {"speed": speed, "scaling": scaling, "swarm": swarm}[part]()
