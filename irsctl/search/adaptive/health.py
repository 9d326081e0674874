"""Map the elements that no longer respond, from power readings.

Each control bit of each element is tested by itself. A group of bits toggles in a Hadamard sequence
while other elements, aimed by the link model, hold a strong reference field. The amplitude read is
then nearly linear in the bits, and two references in quadrature give each bit's complex response.
"""

from dataclasses import dataclass, field
from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard

from irsctl.search.protocol import Probe, Rig, Search
from irsctl_calibration.health.element_map import Health, Verdict
from irsctl_calibration.health.responses import Judgement, Responses, judge
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Flags, Reals, States
from irsctl_units.decibels import db_to_amplitude

_Elements = NDArray[np.intp]

_SHORTEST, _LONGEST = 32, 512  # a longer Hadamard sequence averages more noise, but lets in more drift
_FILL = 0.7  # share of the codes that are given to bits; the others measure the noise
_MOST_PASSES = 20  # more would judge weaker elements, at the cost of readings
_REFERENCE_PHASES = 16  # from which the pair nearest to quadrature is chosen
_OUTLIER_SIGMAS = 3.6  # about one good reading in 3,000 is replaced


@dataclass
class _ControlBit:
    """One control bit of every element of one panel, and what is known of it so far."""

    elements: _Elements
    shape: tuple[int, int]
    bit: int
    responds: Flags
    silent: Flags


@dataclass
class _Mapping:
    rig: Rig
    rng: np.random.Generator
    budget: float
    readings: int = 0
    length: int = field(init=False)

    def __post_init__(self) -> None:
        self.length = int(np.clip(2 ** np.ceil(np.log2(self.rig.size / 2)), _SHORTEST, _LONGEST))

    def groups(self, pending: _Elements) -> list[_Elements]:
        """Split `pending` into groups that fit a sequence and leave most elements for the reference."""
        most = max(1, int(min(_FILL * self.length, 0.4 * self.rig.size)))
        return np.array_split(self.rng.permutation(pending), -(-len(pending) // most))


def map_elements(
    rig: Rig, links: tuple[LinkModel, ...], rng: np.random.Generator, *, budget: int | None = None
) -> Search[Health]:
    """Test every element, given one link model per user; stop when more readings would decide nothing.

    The user that hears a panel best tests it, and the others look again at what did not respond.
    Elements that the budget does not reach come out as too weak to judge.
    """
    if len(links) != rig.users or any(link.sizes != rig.sizes for link in links):
        raise ValueError("the link models are not those of this bench's users and surfaces. Calibrate again.")
    mapping = _Mapping(rig, rng, inf if budget is None else budget)
    lines = _control_bits(rig)
    for line in lines:
        snr = [
            np.mean(np.abs(link.gains[line.elements]) ** 2) / (link.noise_power or 1e-300) for link in links
        ]
        for rank, user in enumerate(np.argsort(snr)[::-1]):
            yield from _test_bit(mapping, line, int(user), links[user], can_find_faults=rank == 0)
    return _health(rig, lines, mapping.readings)


def _control_bits(rig: Rig) -> list[_ControlBit]:
    starts = np.cumsum((0, *rig.sizes[:-1]))
    return [
        _ControlBit(
            start + np.arange(p.size),
            (p.rows, p.columns),
            bit,
            np.zeros(p.size, bool),
            np.zeros(p.size, bool),
        )
        for p, start in zip(rig.panels, starts, strict=True)
        for bit in reversed(range(len(p.cell).bit_length() - 1))
    ]


def _test_bit(
    mapping: _Mapping, line: _ControlBit, user: int, link: LinkModel, *, can_find_faults: bool
) -> Search[None]:
    """Measure one control bit of every undecided element at one user, and update its verdicts.

    Only the user that measures the whole panel shows how weak a working bit can be, so only it finds faults.
    """
    responses = Responses(len(line.elements))
    pending = np.flatnonzero(~line.responds)
    # A bit's response depends on the element's other bits, so these stay the same in every pass.
    rest = mapping.rig.random_states(mapping.rng)
    found: Judgement | None = None
    for _ in range(_MOST_PASSES if can_find_faults else 1):
        if not len(pending) or mapping.readings + 2 * mapping.length > mapping.budget:
            break
        for group in mapping.groups(pending):
            if mapping.readings + 2 * mapping.length <= mapping.budget:
                yield from _test_group(mapping, line, group, user, link, rest, responses)
        found = judge(responses, line.shape)
        if not (found.worth_more.any() and found.responds.any()):
            break
        # Bits judged faulty are tested again at no extra cost, in case they are only weak.
        pending = np.flatnonzero(found.worth_more | found.silent)
    if found is not None:
        line.responds |= found.responds
        line.silent = (line.silent | (found.silent & can_find_faults)) & ~line.responds


def _test_group(
    mapping: _Mapping,
    line: _ControlBit,
    group: _Elements,
    user: int,
    link: LinkModel,
    rest: States,
    into: Responses,
) -> Search[None]:
    elements, mask = line.elements[group], np.uint8(1 << line.bit)
    references, phases = _references(mapping, link, elements, rest, mask)
    codes = hadamard(mapping.length)[mapping.rng.permutation(mapping.length), 1:]
    codes = codes[:, mapping.rng.permutation(mapping.length - 1)[: len(group)]] * mapping.rng.choice(
        [-1, 1], len(group)
    )
    signs, amplitudes = np.empty((2, *codes.shape)), np.empty((2, mapping.length))
    for side, reference in enumerate(references):
        for index, code in enumerate(codes):
            states = reference.copy()
            states[elements] = np.where(code > 0, rest[elements] | mask, rest[elements] & ~mask)
            seen = yield Probe(states)
            signs[side, index] = np.where(seen.probe.states[elements] & mask, 1, -1)
            amplitudes[side, index] = db_to_amplitude(seen.power_db[user])
    mapping.readings += 2 * mapping.length
    for phase, (values, variance) in zip(phases, _demodulate(signs, amplitudes, phases), strict=True):
        into.add(group, np.exp(1j * phase), values, variance)


def _references(
    mapping: _Mapping, link: LinkModel, elements: _Elements, rest: States, mask: np.uint8
) -> tuple[States, Reals]:
    """Return two patterns with strong fields in quadrature while `elements` toggle, and their phases."""
    # More than half of the elements would only add the jitter that grows with the level.
    aimed = mapping.rng.permutation(np.setdiff1d(np.arange(mapping.rig.size), elements))
    aimed = aimed[: max(mapping.rig.size // 2, 64)]
    turns = np.exp(-2j * np.pi * np.arange(_REFERENCE_PHASES) / _REFERENCE_PHASES)
    patterns = np.tile(rest, (_REFERENCE_PHASES, 1))
    patterns[:, aimed] = np.real(turns[:, None, None] * link.terms[aimed]).argmax(axis=-1)
    low, high = patterns.copy(), patterns.copy()
    low[:, elements] &= ~mask
    high[:, elements] |= mask
    fields = (link.field(low) + link.field(high)) / 2
    size, phase = np.abs(fields), np.angle(fields)
    merit = np.sin(phase[:, None] - phase) ** 2 * np.sqrt(np.minimum(size[:, None], size))
    np.fill_diagonal(merit, -1)
    pair = list(np.unravel_index(merit.argmax(), merit.shape))
    return patterns[pair], phase[pair]


def _demodulate(signs: Reals, amplitudes: Reals, phases: Reals) -> list[tuple[Reals, float]]:
    """Return, for each reference, the bits' responses along it and their variance.

    `signs` is (2, M, bits) and `amplitudes` (2, M). The part of the field across a reference adds to
    the amplitude in the second order; the other reference measures that part, and it is taken out.
    """
    length = amplitudes.shape[1]
    designs = [np.column_stack([side, np.ones(length), np.linspace(-1, 1, length)]) for side in signs]
    inverses = [np.linalg.pinv(design) for design in designs]
    hats = [design @ inverse for design, inverse in zip(designs, inverses, strict=True)]
    amplitudes = np.array([_without_outliers(hat, side) for hat, side in zip(hats, amplitudes, strict=True)])
    apart = phases[1] - phases[0]
    along = amplitudes
    for _ in range(3 if abs(np.sin(apart)) > 0.5 else 0):
        parts = [(inverse @ values)[:-2] for inverse, values in zip(inverses, along, strict=True)]
        across = [signs[i] @ (parts[1 - i] - np.cos(apart) * parts[i]) / np.sin(apart) for i in (0, 1)]
        along = np.sqrt(np.maximum(amplitudes**2 - np.square(across), amplitudes**2 / 4))
    results = []
    for hat, inverse, values in zip(hats, inverses, along, strict=True):
        noise = np.sum((values - hat @ values) ** 2) / (length - len(inverse) - 2)
        results.append(((inverse @ values)[:-2], max(noise, 1e-12 * np.mean(values) ** 2) / length))
    return results


def _without_outliers(hat: Reals, values: Reals) -> Reals:
    """Return `values` with outliers replaced by what the others predict; `hat` projects onto the fit."""
    spare = np.eye(len(values)) - hat
    mended = values
    outliers: list[int] = []
    for _ in range(int(np.trace(spare)) // 6):
        residuals = spare @ mended
        scores = residuals**2 / np.maximum(np.diag(spare), 1e-9)
        if scores.max() <= _OUTLIER_SIGMAS**2 * np.sum(residuals**2) / (np.trace(spare) - len(outliers)):
            break
        outliers.append(int(scores.argmax()))
        mended = values.copy()
        mended[outliers] -= np.linalg.pinv(spare[np.ix_(outliers, outliers)]) @ (spare @ values)[outliers]
    return mended


def _health(rig: Rig, lines: list[_ControlBit], readings: int) -> Health:
    responding, stuck = np.zeros(rig.size, np.uint8), np.zeros(rig.size, np.uint8)
    for line in lines:
        responding[line.elements[line.responds]] |= 1 << line.bit
        stuck[line.elements[line.silent]] |= 1 << line.bit
    verdicts = np.select(
        [(stuck > 0) & (responding == 0), stuck > 0, responding == rig.levels - 1],
        [Verdict.DEAD_OR_STUCK, Verdict.STUCK_BIT, Verdict.GOOD],
        Verdict.TOO_WEAK,
    )
    return Health(verdicts.astype(np.uint8), stuck, readings)
