"""The best precoder, reached through the virtual uplink.

Under a total power limit, linear precoding reaches the same SINRs as the reversed link with MMSE
receivers. There, K transmit amplitudes are the only unknowns, and the receivers follow the channel
by themselves. A search over the phases therefore never has to drag a precoder's nulls along.

It goes through the SVD, which stays accurate at SNRs where the Gram matrix would not.
"""

import numpy as np

from irsctl.solvers.slot.problem import bits_per_hz, sinr_of
from irsctl_units.arrays import Complexes, Flags, Reals

_NEGLIGIBLE_SINR = 1e-10  # of the best user's, or of 1 if that is smaller
_LARGEST_GRAM = 1e6  # below this SNR, inverting a batch of Gram matrices is as good as the SVD and faster


def _factors(uplink: Complexes) -> tuple[Complexes, Reals, Complexes]:
    """SVD of (..., K, Nt) channels with all K left vectors, and K singular values padded with zeros."""
    users, antennas = uplink.shape[-2:]
    left, singular, right = np.linalg.svd(uplink, full_matrices=users > antennas)
    if users > antennas:
        singular = np.concatenate([singular, np.zeros((*singular.shape[:-1], users - antennas))], axis=-1)
    return left, singular, right


def _errors_and_sinr(left: Complexes, singular: Reals) -> tuple[Reals, Reals]:
    shares, gains = np.abs(left) ** 2, singular**2
    errors = (shares @ (1 / (1 + gains))[..., None])[..., 0]
    return errors, (shares @ (gains / (1 + gains))[..., None])[..., 0] / errors


def _receivers(left: Complexes, singular: Reals, right: Complexes) -> Complexes:
    """(K, Nt): (I + B B^H)^-1 B for the uplink B."""
    rank = len(right)
    return (left * (singular / (1 + singular**2)))[:, :rank] @ right


def uplink_rates(channels: Complexes, amplitudes: Reals, weights: Reals) -> Reals:
    """(...,) weighted sum-rates of (..., K, Nt) channels for (K,) amplitudes of unit norm."""
    uplink = amplitudes[:, None] * channels
    gram = uplink @ uplink.conj().swapaxes(-1, -2)
    if gram.real.max() < _LARGEST_GRAM:
        inverse = np.linalg.inv(gram + np.eye(len(amplitudes)))
        signals = np.einsum("...kj,...jk->...k", inverse, gram).real
        return bits_per_hz(signals / np.einsum("...kk->...k", inverse).real) @ weights
    left, singular, _ = _factors(uplink)
    return bits_per_hz(_errors_and_sinr(left, singular)[1]) @ weights


def rate_and_slope(uplink: Complexes, weights: Reals) -> tuple[float, Complexes]:
    """The rate of a (K, Nt) channel times its amplitudes, and S with d rate = Re sum(S * d uplink)."""
    left, singular, right = _factors(uplink)
    errors, sinr = _errors_and_sinr(left, singular)
    pulled = (weights / errors)[:, None] * _receivers(left, singular, right)
    slope = (left / (1 + singular**2)) @ (left.conj().T @ pulled)
    return float(weights @ bits_per_hz(sinr)), slope.conj() * (2 / np.log(2))


def _served(sinr: Reals) -> Flags:
    return sinr > _NEGLIGIBLE_SINR * min(sinr.max(), 1.0)


def _amplitudes_for(sinr: Reals, gains: Reals) -> Reals:
    """Amplitudes of unit norm that reach `sinr`, where gains[k, j] leads from stream j to receiver k."""
    needed = sinr / np.diag(gains)  # power per unit of interference and noise
    identity = np.eye(len(sinr))
    coupling = needed[:, None] * gains * (1 - identity)
    powers = np.abs(np.linalg.lstsq(identity - coupling, needed, rcond=1e-300)[0])
    return np.sqrt(powers / powers.sum())


def downlink_precoder(channel: Complexes, amplitudes: Reals) -> Complexes:
    """(Nt, K) precoder of unit norm that gives each user the SINR it has in the virtual uplink."""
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
    """(K,) amplitudes of unit norm with which the virtual uplink does at least as well as `precoder`."""
    received = channel @ precoder
    sinr = sinr_of(received)
    served = _served(sinr)
    amplitudes = np.zeros(len(channel))
    if served.any():
        gains = np.abs(received[np.ix_(served, served)] / np.linalg.norm(precoder[:, served], axis=0)) ** 2
        amplitudes[served] = _amplitudes_for(sinr[served], gains.T)
    return amplitudes
