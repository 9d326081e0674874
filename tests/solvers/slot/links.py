import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.solvers.slot import sum_rate
from irsctl.solvers.slot.problem import Downlink


def hops(elements=20, antennas=3, users=2, seed=0):
    rng = np.random.default_rng(seed)
    return [
        complex_normal(rng, shape) for shape in ((elements, antennas), (users, elements), (users, antennas))
    ]


def unit_link(noise=1.0, **sizes):
    link = Downlink.from_hops(*hops(**sizes), noise=noise, weights=np.arange(sizes.get("users", 2)) + 1)
    return sum_rate.unit_link(link, link.weights > 0, None)


def on_circles(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))
