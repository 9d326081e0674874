import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.solvers.frame.slot_gradients import slot_rate_gradient
from irsctl.solvers.frame.slot_rates import SCHEMES, slot_rate, zero_forcing_sinr


def channels(*shape):
    return 3 * complex_normal(np.random.default_rng(0), shape)


def test_zero_forcing_sinrs_are_those_of_the_pseudo_inverse():
    precoded, powers = channels(5, 4, 3), np.array([0.5, 0.3, 0.2])
    noise_gains = np.sum(np.abs(np.linalg.pinv(precoded)) ** 2, -1)
    assert zero_forcing_sinr(precoded, powers) == pytest.approx(powers / noise_gains)


def test_with_fresh_csi_every_scheme_reaches_the_capacity():
    channel = channels(2, 4)
    gains, shares = np.linalg.eigvalsh(channel @ channel.conj().T), np.linspace(0, 1, 20_001)
    capacity = np.log2((1 + gains[0] * shares) * (1 + gains[1] * (1 - shares))).max()
    assert [slot_rate(scheme, channel, channel, 2) for scheme in SCHEMES] == pytest.approx([capacity] * 4)


def test_each_scheme_has_the_sinrs_worked_out_by_hand():
    outdated, current = np.diag([2.0, 1.0]), np.array([[2.0, 1.0], [0.0, 3.0]])
    # Water-filling on the outdated gains 4 and 1 gives 7/8 and 1/8. Zero-forcing leaves gains of 3.6 and 9.
    assert SCHEMES["svd-zf"](outdated, current, 2) == pytest.approx([3.6 * 7 / 8, 9 / 8])
    assert SCHEMES["svd-zf-current"](outdated, current, 2) == pytest.approx([3.6 * 5 / 12, 9 * 7 / 12])
    assert SCHEMES["svd"](outdated, current, 2) == pytest.approx([3.5 / (1 + 1 / 8), 9 / 8])


def test_with_outdated_csi_the_schemes_keep_their_order():
    outdated, change = channels(2, 500, 4, 6)
    rates = {name: slot_rate(name, outdated, 0.8 * outdated + 0.6 * change, 4) for name in SCHEMES}
    assert np.all(rates["perfect"] >= rates["svd-zf-current"])
    assert np.all(rates["svd-zf-current"] >= rates["svd-zf"] - 1e-9)
    assert rates["svd-zf"].mean() > rates["svd"].mean()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("receiving", "sending", "streams"), [(4, 4, 4), (2, 5, 2), (5, 3, 2), (1, 1, 1)])
def test_the_gradient_matches_finite_differences(scheme, receiving, sending, streams):
    pair, direction = channels(2, 2, 20, receiving, sending) / 3
    above, below = (slot_rate(scheme, *pair + step * direction, streams) for step in (1e-7, -1e-7))
    slopes = (slot_rate_gradient(scheme, *pair, streams).conj() * direction).real.sum(axis=(0, 2, 3))
    assert slopes == pytest.approx((above - below) / 2e-7, abs=1e-5)
