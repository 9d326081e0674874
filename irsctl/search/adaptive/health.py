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

_Elements = NDArray[np.intp]

_SHORTEST, _LONGEST = 32, 512  # lengths of a sequence
_FILL = 0.7  # the codes that no bit is given measure the noise
_MOST_PASSES = 20
_REFERENCE_PHASES = 16
_OUTLIER_SIGMAS = 3.6


@dataclass
class _Line:
    """One control bit of every element of one panel, and what is known of it so far."""

    elements: _Elements
    shape: tuple[int, int]
    bit: int
    responds: Flags
    silent: Flags


@dataclass
class _Survey:
    rig: Rig
    rng: np.random.Generator
    budget: float
    readings: int = 0
    length: int = field(init=False)

    def __post_init__(self) -> None:
        self.length = int(np.clip(2 ** np.ceil(np.log2(self.rig.size / 2)), _SHORTEST, _LONGEST))

    def groups(self, pending: _Elements) -> list[_Elements]:
        """`pending` dealt into groups that fit a sequence and leave most elements for the reference."""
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
    survey = _Survey(rig, rng, inf if budget is None else budget)
    lines = _lines(rig)
    for line in lines:
        snr = [
            np.mean(np.abs(link.gains[line.elements]) ** 2) / (link.noise_power or 1e-300) for link in links
        ]
        for rank, user in enumerate(np.argsort(snr)[::-1]):
            yield from _test_line(survey, line, int(user), links[user], may_accuse=rank == 0)
    return _health(rig, lines, survey.readings)


def _lines(rig: Rig) -> list[_Line]:
    starts = np.cumsum((0, *rig.sizes[:-1]))
    return [
        _Line(
            start + np.arange(p.size),
            (p.rows, p.columns),
            bit,
            np.zeros(p.size, bool),
            np.zeros(p.size, bool),
        )
        for p, start in zip(rig.panels, starts, strict=True)
        for bit in reversed(range(len(p.cell).bit_length() - 1))
    ]


def _test_line(survey: _Survey, line: _Line, user: int, link: LinkModel, *, may_accuse: bool) -> Search[None]:
    """Only a user that has measured the whole panel knows how weak a working bit can be, and may accuse."""
    responses = Responses(len(line.elements))
    pending = np.flatnonzero(~line.responds)
    # A bit's response depends on the element's other bits, so these stay the same in every pass.
    rest = survey.rig.random_states(survey.rng)
    found: Judgement | None = None
    for _ in range(_MOST_PASSES if may_accuse else 1):
        if not len(pending) or survey.readings + 2 * survey.length > survey.budget:
            break
        for group in survey.groups(pending):
            if survey.readings + 2 * survey.length <= survey.budget:
                yield from _test_group(survey, line, group, user, link, rest, responses)
        found = judge(responses, line.shape)
        if not (found.worth_more.any() and found.responds.any()):
            break
        # The accused ride along for free, which gives a weak but working bit more chances to show.
        pending = np.flatnonzero(found.worth_more | found.silent)
    if found is not None:
        line.responds |= found.responds
        line.silent = (line.silent | (found.silent & may_accuse)) & ~line.responds


def _test_group(
    survey: _Survey, line: _Line, group: _Elements, user: int, link: LinkModel, rest: States, into: Responses
) -> Search[None]:
    elements, mask = line.elements[group], np.uint8(1 << line.bit)
    references, phases = _references(survey, link, elements, rest, mask)
    codes = hadamard(survey.length)[survey.rng.permutation(survey.length), 1:]
    codes = codes[:, survey.rng.permutation(survey.length - 1)[: len(group)]] * survey.rng.choice(
        [-1, 1], len(group)
    )
    signs, amplitudes = np.empty((2, *codes.shape)), np.empty((2, survey.length))
    for side, reference in enumerate(references):
        for index, code in enumerate(codes):
            states = reference.copy()
            states[elements] = np.where(code > 0, rest[elements] | mask, rest[elements] & ~mask)
            seen = yield Probe(states)
            signs[side, index] = np.where(seen.probe.states[elements] & mask, 1, -1)
            amplitudes[side, index] = 10 ** (seen.power_db[user] / 20)
    survey.readings += 2 * survey.length
    for phase, (values, variance) in zip(phases, _demodulate(signs, amplitudes, phases), strict=True):
        into.add(group, np.exp(1j * phase), values, variance)


def _references(
    survey: _Survey, link: LinkModel, elements: _Elements, rest: States, mask: np.uint8
) -> tuple[States, Reals]:
    """(2, N) patterns whose fields, with `elements` toggling, are strong and in quadrature; their phases."""
    # More than half of the elements would only add the jitter that grows with the level.
    aimed = survey.rng.permutation(np.setdiff1d(np.arange(survey.rig.size), elements))
    aimed = aimed[: max(survey.rig.size // 2, 64)]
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
    """For each reference, the bits' responses along it and their variance.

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
    """`values` with wild readings replaced by what the others predict; `hat` projects onto the fit."""
    spare = np.eye(len(values)) - hat
    mended = values
    wild: list[int] = []
    for _ in range(int(np.trace(spare)) // 6):
        residuals = spare @ mended
        scores = residuals**2 / np.maximum(np.diag(spare), 1e-9)
        if scores.max() <= _OUTLIER_SIGMAS**2 * np.sum(residuals**2) / (np.trace(spare) - len(wild)):
            break
        wild.append(int(scores.argmax()))
        mended = values.copy()
        mended[wild] -= np.linalg.pinv(spare[np.ix_(wild, wild)]) @ (spare @ values)[wild]
    return mended


def _health(rig: Rig, lines: list[_Line], readings: int) -> Health:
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
