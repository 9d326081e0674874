"""Measure the matrix channel to one user with K antennas, by one pilot for each transmit beam.

A coherent receiver gives the columns directly. The channels of one radio give each column with a common
phase of its own, so further pilots, of two beams together, relate the columns' phases.
"""

import numpy as np

from irsctl.search.protocol import Probe, Purpose, Rig, Search
from irsctl_units.arrays import Complexes, States

NO_PHASE = (
    "two timescales need the phase at each of the user's antennas. Name as targets the two channels of "
    "one Pluto in AD9361 mode, or receivers with coherent = true."
)
_MIXES = np.array([1, 1j])  # the second beam's weights in the pilots that relate it to the first
_TURNS = np.exp(2j * np.pi * np.arange(720) / 720)  # phases that are tried; their step leaves -52 dB


def readings_per_estimate(rig: Rig) -> int:
    """Return the number of pilots that `estimate_channel` sends."""
    return rig.antennas + (0 if rig.coherent else len(_MIXES) * (rig.antennas - 1))


def read_fields(states: States, weights: Complexes, purpose: Purpose) -> Search[Complexes]:
    """Return the (K,) fields of one pilot that is sent with (Nt,) `weights`."""
    seen = yield Probe(states, purpose, weights if len(weights) > 1 else None)
    fields = seen.relative_field if seen.field is None else seen.field
    if fields is None or not np.isfinite(fields).all():
        raise ValueError(NO_PHASE)
    return fields if len(weights) > 1 else fields * weights


def estimate_channel(rig: Rig, states: States, beams: Complexes, purpose: Purpose) -> Search[Complexes]:
    """Return the (K, Nt) product of the channel and the unitary (Nt, Nt) `beams`, up to a common phase."""
    columns = []
    for beam in beams.T:
        columns.append((yield from read_fields(states, beam, purpose)))
    for index in range(1, 1 if rig.coherent else len(columns)):
        mixed = []
        for weight in _MIXES:
            pilot = (beams[:, 0] + weight * beams[:, index]) / np.sqrt(2)
            mixed.append((yield from read_fields(states, pilot, purpose)))
        columns[index] = columns[index] * _likeliest_turn(columns[0], columns[index], np.array(mixed))
    return np.transpose(columns)


def _likeliest_turn(first: Complexes, second: Complexes, mixed: Complexes) -> complex:
    """Return the phase factor on `second` that best explains the (mixes, K) pilots, whatever their phases."""
    expected = (first + (_TURNS[:, None] * _MIXES)[..., None] * second) / np.sqrt(2)
    likeness = 2 * np.abs(np.sum(expected * mixed.conj(), axis=-1)) - np.sum(np.abs(expected) ** 2, axis=-1)
    return complex(_TURNS[likeness.sum(axis=1).argmax()])
