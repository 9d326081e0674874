"""Judge whether a fitted burst can be trusted."""

import numpy as np
from scipy.special import fdtrc

from irsctl_calibration.burst.channel import ChannelFit
from irsctl_calibration.burst.errors import BurstError, ClippedError
from irsctl_calibration.burst.stretches import Stretch
from irsctl_firmware_proto.cycle import Cycle

_LEAST_GAIN_SNR = 2.0  # a gain's power over its variance; with less, the beam would be over 1.8 dB short
_FALSE_ALARM = 1e-12  # the chance that noise passes the F-test, for each of about 1e5 hypotheses tried
_FALSE_REFUSAL = 1e-6  # the chance that a good capture fails one of the other F-tests
_PILOT_ERROR = 6.0  # the pilots may miss the model by so many times the expected power
_TAIL = 8  # elements; if the last so many are silent, the size is in doubt and the pilots must fit better
_FURTHER_POWER = 0.01  # of the modulated power; less than this in further elements may be mild distortion
_COMPRESSED = 0.5  # radial over tangential power; with more, compression costs a beam under 0.2 dB
_GAP_CYCLES, _GAP_MISFIT = 1.5, 0.25  # in a shorter stretch, a larger misfit is as likely a gap as coupling


def is_significant(fit: ChannelFit, cycle: Cycle) -> bool:
    """Return whether the gains stand out from the unused coefficients, by an F-test."""
    unknowns = cycle.elements + 2**cycle.bits - 2
    ratio = fit.factors.ratio * cycle.elements / unknowns
    return bool(fdtrc(2 * unknowns, len(fit.unused), ratio) < _FALSE_ALARM)


def refusal(stretch: Stretch, cycle: Cycle, whole_capture: bool) -> BurstError | None:
    """Return why a burst that was found cannot be trusted, if it cannot."""
    fit = stretch.fit
    if _is_compressed(stretch):
        return ClippedError(
            "The capture is clipped or compressed: its magnitude varies far less than its phase. Lower the "
            "receiver's gain or the transmit power."
        )
    if _has_other_pilots(fit) or _has_further_elements(fit, cycle):
        return BurstError(
            "The capture holds a burst, but its pilots or its size are not those of this surface. Check the "
            "shape and the bits: they must be those that the board was built for. If they are, lower the "
            "receiver's gain."
        )
    may_hold_gap = not whole_capture and len(stretch.edges) < _GAP_CYCLES * cycle.slots
    if fit.factors.ratio < 1 + _LEAST_GAIN_SNR or (may_hold_gap and fit.misfit > _GAP_MISFIT):
        return BurstError(
            "The burst is too weak or too distorted to give the channel. Record for longer or raise the "
            "transmit power; if that does not help, look for dropped samples or strong coupling."
        )
    return None


def _is_compressed(stretch: Stretch) -> bool:
    """Return whether the gains and the receiver's noise are both flattened along a strong direct path.

    Either alone may be natural: phase noise flattens the noise, and a symmetric geometry the gains.
    """
    coefficients, unused = stretch.fit.coefficients, stretch.fit.unused
    if len(coefficients) < 2 or stretch.noise_flatness > np.sqrt(_COMPRESSED):
        return False
    noise, freedom = np.mean(unused.imag**2), coefficients.size - 1
    for values in (coefficients, coefficients - coefficients.mean()):  # a specular path has a large mean
        radial, tangential = np.mean(values.real**2), np.mean(values.imag**2)
        chance = fdtrc(freedom, freedom, tangential / (radial + noise + 1e-300))
        if radial > _COMPRESSED * (tangential - noise) or chance > _FALSE_REFUSAL:
            return False
    return True


def _has_other_pilots(fit: ChannelFit) -> bool:
    power = np.abs(fit.factors.gains) ** 2
    silent_tail = len(power) > 2 * _TAIL and power[-_TAIL:].mean() < power.mean() / 4
    return fit.pilot_error > (_PILOT_ERROR / 2 if silent_tail else _PILOT_ERROR)


def _has_further_elements(fit: ChannelFit, cycle: Cycle) -> bool:
    """Return whether the columns that a larger surface would use hold gains, by an F-test."""
    block, power = cycle.order >> cycle.bits, np.abs(fit.unused) ** 2
    never_used, further = power[: block - 1], power[block - 1 : 2 * block - 1 - cycle.elements]
    if further.sum() <= _FURTHER_POWER * np.sum(np.abs(fit.coefficients) ** 2):
        return False
    ratio = further.mean() / (never_used.mean() + 1e-300)
    return bool(fdtrc(len(further), len(never_used), ratio) < _FALSE_REFUSAL)
