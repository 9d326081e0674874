"""The slot solvers' speed and rates. Times are CPU times, compared within one run.

python -m benchmarks.solvers speed | scaling | stages CHANNELS | release CHANNELS OLDER_CHECKOUT
"""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.textbook_ao import textbook_ao
from irsctl.sim.fading_rooms import rayleigh_downlink
from irsctl.solvers.batch import solve_each
from irsctl.solvers.slot.sum_rate import maximise_rate, unit_link
from irsctl.solvers.statistics import mean_error
from irsctl_calibration.io.channel_file import read_channels

# Runs `irsctl solve` twice in whichever checkout is on the path, and times the second run, without imports.
_TIMED_SOLVE = """
import sys, time
from irsctl.cli.main import build_app
for _ in range(2):
    started = time.process_time()
    build_app()(["solve", sys.argv[1], "--json"], standalone_mode=False)
print(time.process_time() - started)
"""


def speed() -> None:
    print("One start of auto against dense textbook AO and our ao; 8 antennas, 4 users")
    methods = {
        "auto": lambda link, rng: maximise_rate(link, rng, starts=1).rate,
        "textbook": lambda link, rng: textbook_ao(unit_link(link, link.weights > 0, None), rng)[-1],
        "ao": lambda link, rng: maximise_rate(link, rng, method="ao").rate,
    }
    for (elements, rooms), snr_db in product(((256, 6), (1024, 2)), (-20, -10, 0, 10)):
        seconds, rates = dict.fromkeys(methods, 0.0), dict.fromkeys(methods, 0.0)
        for seed, (name, method) in product(range(rooms), methods.items()):
            link, started = rayleigh_downlink(elements, snr_db, seed), time.process_time()
            rates[name] += method(link, np.random.default_rng(seed))
            seconds[name] += time.process_time() - started
        ratios = (
            f"{name}: {seconds[name] / seconds['auto']:5.1f} times as long, "
            f"rate {rates[name] / rates['auto'] - 1:+.2%}"
            for name in ("textbook", "ao")
        )
        print(
            f"N = {elements:<5} {snr_db:>3} dB: {1e3 * seconds['auto'] / rooms:5.1f} ms",
            *ratios,
            sep="; ",
            flush=True,
        )


def scaling() -> None:
    print("One start of auto: time per iteration, and peak memory")
    for elements in (1250, 2500, 5000, 10_000):
        links, started = [rayleigh_downlink(elements, -10, seed) for seed in range(5)], time.process_time()
        iterations = sum(maximise_rate(link, np.random.default_rng(0), starts=1).iterations for link in links)
        spent = time.process_time() - started
        tracemalloc.start()
        maximise_rate(links[0], np.random.default_rng(0), starts=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"N = {elements:<6} {1e3 * spent / iterations:.2f} ms, {peak / 1e6:.1f} MB", flush=True)


def stages(file: str) -> None:
    print("Mean nats at the start, after the method and in the end; the last less auto's; seconds; fallbacks")
    channels, reference = read_channels(Path(file)), None
    cases = [("auto", {"bits": bits}) for bits in (None, 3, 2, 1)] + [("no-surface", {}), ("random", {})]
    cases += [(m, {"as_published": p}) for m, p in product(("ao", "ucmo", "sdp"), (False, True))]
    for method, options in cases:
        started = time.process_time()
        found = solve_each(channels, method, options, 0, lambda done, total: None)
        nats = np.log(2) * np.array([(each.start_rate, each.method_rate, each.rate) for each in found])
        reference = nats[:, 2] if reference is None else reference
        behind = nats[:, 2] - reference
        print(
            f"{method:<10} {options!s:<24} {nats.mean(axis=0).round(4)}",
            f"{behind.mean():+.4f} +/- {mean_error(behind):.4f}",
            f"{time.process_time() - started:5.1f} s {sum(bool(each.fallbacks) for each in found)}",
            flush=True,
        )


def release(file: str, older: str) -> None:
    print("irsctl solve in the older checkout and in this one, in turn")
    ratios = []
    for _ in range(5):
        (old_s, old_nats), (new_s, new_nats) = (
            _timed_solve(file, root) for root in (older, Path(__file__).parents[1])
        )
        ratios.append(new_s / old_s)
        print(f"{old_s:.2f} s for {old_nats:.4f} nats; {new_s:.2f} s for {new_nats:.4f}", flush=True)
    print(f"Median ratio {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


def _timed_solve(file: str, checkout: str | Path) -> tuple[float, float]:
    if not Path(checkout, "irsctl", "__init__.py").is_file():
        sys.exit(f"{checkout} is not a checkout of irsctl.")
    command, settings = [sys.executable, "-P", "-c", _TIMED_SOLVE, file], {"PYTHONPATH": str(checkout)}
    ran = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)
    *_, result, seconds = ran.stdout.splitlines()
    return float(seconds), json.loads(result)["mean_rate_nats"]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, scaling, stages, release)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with threadpool_limits(1):
        parts[sys.argv[1]](*sys.argv[2:])
