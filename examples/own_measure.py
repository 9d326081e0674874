"""Find the best pattern on a rig that irsctl has no driver for: all it needs is one function."""

import numpy as np

import irsctl

# A made-up link stands in for the hardware: a wave that leaves the panel 20 degrees off its axis.
rng = np.random.default_rng(1)
link = np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(16)) * np.ones((16, 1))


def measure(states):
    """Put `states` on your board, wait for it to settle, and return the receiver's power in dB."""
    noise = rng.normal() + 1j * rng.normal()
    return 20 * np.log10(abs(np.sum(link * 1j**states) + 5 + noise)) - 80


result = irsctl.optimize(measure, shape=(16, 16), bits=2, budget=64, seed=0)
print(
    f"{result.power_db:.1f} dBm, {result.gain_db:.1f} dB over random patterns, in {result.readings} readings"
)
print(result.states)
