"""The best precoder, by uplink-downlink duality (Schubert and Boche, 2004).

Under a total power limit, linear precoding reaches the same SINRs as the reversed link with MMSE
receivers. There, K transmit amplitudes are the only unknowns, and the receivers follow the channel
by themselves. A search over the phases therefore need not update a precoder's nulls in step.

At high SNR it goes through the SVD, which stays accurate where the Gram matrix would not.
"""

from functools import cache

import numpy as np

from irsctl.solvers.slot.problem import bits_per_hz, sinr_of
from irsctl_units.arrays import Complexes, Flags, Reals

_NEGLIGIBLE_SINR = 1e-10  # of the best user's, or of 1 if that is smaller
_LARGEST_GRAM = 1e6  # below this SNR, inverting a batch of Gram matrices is as good as the SVD and faster
_LN_2 = float(np.log(2))
_identity = cache(np.eye)


def _factors(uplink: Complexes) -> tuple[Complexes, Reals, Complexes]:
    """Return the SVD of (..., K, Nt) channels with all K left vectors, padded to K singular values."""
    users, antennas = uplink.shape[-2:]
    left, singular, right = np.linalg.svd(uplink, full_matrices=users > antennas)
    if users > antennas:
        singular = np.concatenate([singular, np.zeros((*singular.shape[:-1], users - antennas))], axis=-1)
    return left, singular, right


def _errors_and_sinr(left: Complexes, singular: Reals) -> tuple[Reals, Reals]:
    """Return the (..., K) mean squared errors and SINRs of the MMSE receivers."""
    shares, gains = np.abs(left) ** 2, singular**2
    errors = (shares @ (1 / (1 + gains))[..., None])[..., 0]
    return errors, (shares @ (gains / (1 + gains))[..., None])[..., 0] / errors


def _receivers(left: Complexes, singular: Reals, right: Complexes) -> Complexes:
    """Return the (..., K, Nt) MMSE receivers (I + B B^H)^-1 B of the uplink B."""
    return (left * (singular / (1 + singular**2))[..., None, :])[..., : right.shape[-2]] @ right


def _mmse(uplink: Complexes) -> tuple[Complexes, Complexes, Reals, Reals]:
    """Return the error matrix (I + B B^H)^-1, the receivers, the errors and the SINRs of the uplink B."""
    gram = uplink @ uplink.conj().mT
    if gram.real.max() < _LARGEST_GRAM:
        matrix = np.linalg.inv(gram + _identity(uplink.shape[-2])).astype(complex, copy=False)
        receivers, errors = matrix @ uplink, matrix.diagonal(0, -2, -1).real
        return matrix, receivers, errors, np.vecdot(uplink, receivers).real / errors
    left, singular, right = _factors(uplink)
    matrix = (left / (1 + singular**2)[..., None, :]) @ left.conj().mT
    return matrix, _receivers(left, singular, right), *_errors_and_sinr(left, singular)


def uplink_rates(channels: Complexes, amplitudes: Reals, weights: Reals) -> Reals:
    """Return (...,) weighted sum-rates of (..., K, Nt) channels for (..., K) amplitudes of unit norm."""
    return bits_per_hz(_mmse(amplitudes[..., None] * channels)[3]) @ weights


def rate_and_slope(uplink: Complexes, weights: Reals) -> tuple[Reals, Complexes]:
    """Return rates of (..., K, Nt) channels times amplitudes, and S with d rate = Re sum(S * d uplink)."""
    matrix, receivers, errors, sinr = _mmse(uplink)
    in_bits = weights / _LN_2
    return np.log1p(sinr) @ in_bits, (matrix @ (receivers * (2 * in_bits / errors)[..., None])).conj()


def _served(sinr: Reals) -> Flags:
    return sinr > _NEGLIGIBLE_SINR * min(sinr.max(), 1.0)


def _amplitudes_for(sinr: Reals, gains: Reals) -> Reals:
    """Return unit-norm amplitudes that reach `sinr`, where gains[k, j] leads from stream j to receiver k."""
    needed = sinr / np.diag(gains)  # power per unit of interference and noise
    identity = np.eye(len(sinr))
    coupling = needed[:, None] * gains * (1 - identity)
    powers = np.abs(np.linalg.lstsq(identity - coupling, needed, rcond=1e-300)[0])
    return np.sqrt(powers / powers.sum())


def downlink_precoder(channel: Complexes, amplitudes: Reals) -> Complexes:
    """Return the (Nt, K) precoder of unit norm that gives each user the SINR it has in the virtual uplink."""
    left, singular, right = _factors(amplitudes[:, None] * channel)
    sinr = _errors_and_sinr(left, singular)[1]
    served = _served(sinr)
    precoder = np.zeros(channel.shape[::-1], dtype=complex)
    if not served.any():
        return precoder
    beams = _receivers(left, singular, right)[served].conj().T
    beams /= np.linalg.norm(beams, axis=0)
    precoder[:, served] = beams * _amplitudes_for(sinr[served], np.abs(channel[served] @ beams) ** 2)
    return precoder


def uplink_amplitudes(channel: Complexes, precoder: Complexes) -> Reals:
    """Return (K,) unit-norm amplitudes with which the virtual uplink does at least as well as `precoder`."""
    received = channel @ precoder
    sinr = sinr_of(received)
    served = _served(sinr)
    amplitudes = np.zeros(len(channel))
    if served.any():
        gains = np.abs(received[np.ix_(served, served)] / np.linalg.norm(precoder[:, served], axis=0)) ** 2
        amplitudes[served] = _amplitudes_for(sinr[served], gains.T)
    return amplitudes
