"""A greedy search of your own, on ./bench.toml or the simulated bench. `irsctl report` then shows it."""

import numpy as np

import irsctl

with irsctl.connect() as bench:
    states = np.zeros(bench.shape, dtype=int)
    best_db = bench.measure(states)["user2"]
    for element in np.ndindex(bench.shape):
        trial = states.copy()
        trial[element] = 1
        if (power_db := bench.measure(trial)["user2"]) > best_db:
            states, best_db = trial, power_db
    print(bench.measure(states))
