"""Choosing among the traces of a cell file: the S-parameter, and the variation that is each state.

A variation is one set of values of a simulator's swept variables, such as {"C": "0.3pF", "theta": "0deg"}.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from irsctl_calibration.cells.cell import FREE_SPACE_OHM, Trace
from irsctl_calibration.io.headings import quantity
from irsctl_calibration.io.settings import listed, unknown
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.frequency import format_frequency

Variation = Mapping[str, str]

NO_LOSS_GIVEN = (
    "The file gives only phases, so a magnitude of 1 was assumed and the cell's own loss is left out."
)

_STATE_WORDS = {"off": 0, "on": 1}
_INCIDENCE = re.compile(r"theta|phi\b|scan|incid", re.IGNORECASE)
_NUMBER_AND_UNIT = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)")


@dataclass(frozen=True)
class FileOptions:
    """What the user said about the files."""

    parameter: str | None = None  # which trace, where a file holds several
    units: tuple[str, ...] = ()  # of columns whose headings name none
    z0_ohm: float = FREE_SPACE_OHM
    where: tuple[str, ...] = ()  # such as "theta=0"
    variations: tuple[str, ...] = ()  # one for each state, such as "C=0.3pF"


def checked_trace(path: Path, frequency_hz: Reals, values: Complexes, notes: Sequence[str] = ()) -> Trace:
    """Return a sweep in ascending order. A point at 0 Hz, which simulators extrapolate, is left out."""
    frequency_hz, values = frequency_hz[frequency_hz != 0], values[frequency_hz != 0]
    if not (len(values) and np.all((frequency_hz > 0) & (frequency_hz < 1e15) & (np.abs(values) < 1e6))):
        raise ValueError(f"{path} has no data, or values that are no reflections. Export it again.")
    # Segmented sweeps repeat the point where two segments meet.
    unique, first, counts = np.unique(frequency_hz, return_index=True, return_counts=True)
    if 2 * np.count_nonzero(counts > 1) > len(unique):
        raise ValueError(
            f"{path} has several values at {format_frequency(unique[counts > 1][0])}. "
            "Keep one sweep, or add a 'state' column."
        )
    return Trace(unique, values[first], tuple(notes))


def choose_trace(path: Path, names: Sequence[str], parameter: str | None) -> int:
    """Return the index of `parameter` among `names`, whatever its letter case and punctuation."""
    shown = [name.upper() if name.islower() else name for name in names]
    plain = [re.sub(r"\W", "", name).upper() for name in (*names, parameter or "")]
    if parameter is not None and plain[-1] in plain[:-1]:
        return plain.index(plain[-1])
    if shown == [""] or (parameter is None and len(names) == 1):
        return 0
    if parameter is None:
        typed = shown[0] if shown[0].isalnum() else f'"{shown[0]}"'
        raise ValueError(
            f"{path} holds the traces {listed(shown)}. Choose one with --parameter {typed} "
            f'(in a bench file: parameter = "{shown[0]}").'
        )
    raise ValueError(f"{path}: {unknown('trace', parameter, shown[:20])}")


def state_order(labels: Sequence[str]) -> list[str]:
    """Return numbered states, and off and on, in their order; other names as they first appear."""
    names = list(dict.fromkeys(labels))
    numbers = {
        name: _STATE_WORDS.get(name.lower(), quantity(name.lower().removeprefix("state").strip())[0])
        for name in names
    }
    return names if np.isnan(list(numbers.values())).any() else sorted(names, key=numbers.__getitem__)


def _same_value(wanted: str, found: str) -> bool:
    """Return whether a typed value is the file's; 0.3 is the same as `0.30pF`."""
    wanted, found = (text.strip(" '").lower().replace(" ", "") for text in (wanted, found))
    one, other = _NUMBER_AND_UNIT.fullmatch(wanted), _NUMBER_AND_UNIT.fullmatch(found.replace(",", "."))
    if one and other and one[2] in ("", other[2]):
        return quantity(one[1])[0] == quantity(other[1])[0]
    return wanted == found


def _matches(variation: Variation, conditions: str, lacking: bool = False) -> bool:
    """Return whether every `name=value` holds; one about a variable that is not there counts as `lacking`."""
    values = {name.lower().lstrip("$"): value for name, value in variation.items()}
    for name, _, wanted in (condition.partition("=") for condition in conditions.split(",")):
        found = values.get(name.strip().lower().lstrip("$"))
        if not (lacking if found is None else _same_value(wanted, found)):
            return False
    return True


def _varying(variations: Sequence[Variation]) -> dict[str, list[str]]:
    names = dict.fromkeys(name for variation in variations for name in variation)
    values = {name: [*dict.fromkeys(each.get(name, "") for each in variations)] for name in names}
    return {name: own for name, own in values.items() if len(own) > 1}


def _described(variations: Sequence[Variation]) -> list[str]:
    names = _varying(variations) or variations[0]
    return [",".join(f"{name.lstrip('$')}={each.get(name, '')}" for name in names) for each in variations]


def _selected(path: Path, variations: Sequence[Variation], where: Sequence[str]) -> list[int]:
    kept = [n for n, each in enumerate(variations) if all(_matches(each, text, True) for text in where)]
    if not kept:
        raise ValueError(f"{path} has no {' and '.join(where)}. It has {listed(_described(variations))}.")
    return kept


def _where_cure(name: str, value: str) -> str:
    condition = f"{name.lstrip('$')}={value}"
    return f'--where "{condition}" (in a bench file: where = ["{condition}"])'


def one_variation(path: Path, sweeps: Sequence[tuple[Variation, Trace]], options: FileOptions) -> Trace:
    """Return the one trace of a file that stands for one state."""
    kept = _selected(path, [variation for variation, _ in sweeps], options.where)
    for name, values in _varying([sweeps[n][0] for n in kept]).items():
        raise ValueError(
            f"{path} sweeps {name} over {listed(values)}. Choose one with {_where_cure(name, values[0])}, "
            "or give this file alone if those are the states."
        )
    return sweeps[kept[0]][1]


def state_variations(
    path: Path, sweeps: Sequence[tuple[Variation, Trace]], options: FileOptions
) -> list[Trace]:
    """Return a trace for each state, from a file in which a swept variable sets the state."""
    sweeps = [sweeps[n] for n in _selected(path, [variation for variation, _ in sweeps], options.where)]
    variations = [variation for variation, _ in sweeps]
    varying, described = _varying(variations), _described(variations)
    if not varying:
        raise ValueError(f"{path} holds one state's sweep. Give a file for each state, or a 'state' column.")
    order = [_named_variation(path, variations, text) for text in options.variations]
    if not order:
        for name in filter(_INCIDENCE.search, varying):
            raise ValueError(
                f"{path} sweeps the angle {name} over {listed(varying[name])}. "
                f"Choose one with {_where_cure(name, varying[name][0])}."
            )
        name = max(varying, key=lambda name: len(varying[name]))
        if len(varying[name]) < len(sweeps):
            raise ValueError(
                f"{path} sweeps {listed(list(varying))}. Fix one with {_where_cure(name, varying[name][0])}, "
                f'or name each state in turn, as in --state "{described[0]}" --state "{described[1]}".'
            )
        order = [varying[name].index(value) for value in state_order(varying[name])]
    states = listed([f"{state} is {described[n]}" for state, n in enumerate(order)], 8)
    note = [] if [*varying] == ["state"] and not options.variations else [f"State {states}."]
    return [replace(sweeps[n][1], notes=(*note, *sweeps[n][1].notes)) for n in order]


def _named_variation(path: Path, variations: Sequence[Variation], text: str) -> int:
    found = [n for n, variation in enumerate(variations) if _matches(variation, text)]
    if len(found) != 1:
        choices = listed([f'"{each}"' for each in _described(variations)])
        raise ValueError(f"'{text}' names {len(found)} variations of {path}. Give one of {choices}.")
    return found[0]
