"""Keeping a fit to one set-up: one frequency, one position and one receiver."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.headings import Heading, quantity
from irsctl_calibration.io.settings import listed
from irsctl_calibration.logs.groups import label_equal
from irsctl_units.arrays import Flags, Reals, States
from irsctl_units.frequency import HERTZ, format_frequency

ANY = "any"  # as in --where repeat=any: keep every row, and fit them together

_FREQUENCY_WORDS = {"f", "fc", "freq", "freqs", "frequency", "frequencies", "frequenz", "tuned"}
_ANGLE_WORDS = {"angle", "angles", "azimuth", "az", "elevation", "el", "theta", "phi", "winkel"}
_PLACE_WORDS = {"rx", "receiver", "user", "position", "positions", "pos", "distance", "location", "turntable"}
_LABEL_WORDS = {
    *("aim", "steer", "steering", "beam", "target", "purpose"),
    *("time", "timestamp", "date", "epoch", "repeat", "rep", "trial", "iteration", "sample", "power"),
}
_CARRIERS_HZ = (1e8, 3e11)  # a column with no heading is a frequency if it keeps within these
_FREQUENCY_JITTER = 1e-5  # relative. Covers a marker's read-back; a room's channel is flat over far more
_FREQUENCY_DRIFT = 1e-3  # relative. A peak marker on the noise floor wanders over this much
_ANGLE_JITTER_DEG = 0.1  # of a turntable's read-back; more would merge the steps of a fine scan
_JITTER_RATIO = 20  # values this much closer to each other than to the rest are read-backs of one setting
# A column matters if the same pattern reads differently under its values by more than noise would explain.
_MATTERS_DB, _MATTERS_SHARE = 1.0, 0.25

_Codes = NDArray[np.intp]


def conditions(where: Iterable[str]) -> list[tuple[str, str]]:
    """Return the column and the value of each `--where COLUMN=VALUE`."""
    parts = [text.rpartition("=") for text in where]
    for _, equals, text in parts:
        if not equals:
            raise ValueError(f"--where {text} has no '='. Write it like --where \"Rx Angle=30\".")
    return [(name.strip(), wanted.strip()) for name, _, wanted in parts]


def _jitter(values: Reals, heading: Heading) -> float:
    """Return how far read-backs of one setting may lie apart, from a column's sorted, distinct values."""
    if np.all(values == np.round(values)):
        return 0.0
    least = 2 * _ANGLE_JITTER_DEG * bool({*heading.words} & _ANGLE_WORDS and heading.unit != "rad")
    gaps = np.sort(np.diff(values))
    if least and len(gaps) and gaps[-1] <= 1.01 * gaps[0]:  # an even grid, however fine
        return 0.0
    jumps = [
        n for n in np.flatnonzero(gaps[1:] > _JITTER_RATIO * gaps[:-1]) if 3 * (len(gaps) - n) <= len(values)
    ]
    return max(least, gaps[jumps[-1] + 1] / 4 if jumps else 0.0)


def _is_frequency(values: Reals, heading: Heading, in_order: Reals) -> bool:
    if {*heading.words} & _FREQUENCY_WORDS or heading.unit in HERTZ:
        return bool(values[0] > 0) and not {*heading.words} & {"offset", "span", "rbw", "rate", "error"}
    # Unix time lies in the same range, but it only rises, and not in round steps.
    is_clock = np.all(np.diff(in_order) >= 0) and np.any(np.abs(values - values.round(-5)) > 1e3)
    return bool(_CARRIERS_HZ[0] <= values[0] and values[-1] <= _CARRIERS_HZ[1] and not is_clock)


@dataclass(frozen=True, eq=False)
class Setting:
    """A column that is neither pattern nor reading, with its values grouped despite read-back jitter."""

    name: str  # what the user may type
    heading: Heading
    codes: _Codes  # (rows,) index into `values`
    values: Sequence[str]
    numbers: Reals  # of each of `values`, or NaN
    jitter: float = 0.0
    is_frequency: bool = False

    @classmethod
    def of(cls, name: str, heading: Heading, cells: Sequence[str]) -> "Setting":
        index: dict[str, int] = {}
        codes = np.array([index.setdefault(cell, len(index)) for cell in cells], dtype=np.intp)
        parsed = [quantity(cell) for cell in index]
        numbers = np.array([number * HERTZ.get(unit, 1) for number, unit in parsed])
        known = np.isfinite(numbers)
        if known[codes].sum() <= len(codes) / 2:
            return cls(name, heading, codes, [*index], numbers)
        distinct = np.unique(numbers[known])
        is_frequency = _is_frequency(distinct, heading, numbers[known])
        jitter = 2 * _FREQUENCY_JITTER * distinct[-1] if is_frequency else _jitter(distinct, heading)
        starts = [distinct[0]]
        for value in distinct.tolist():
            if value > starts[-1] + jitter:
                starts.append(value)
        # A word among the numbers, such as n/a, is a value of its own.
        groups = np.where(known, np.searchsorted(starts, numbers, "right"), len(starts) + np.cumsum(~known))
        groups = groups[codes] - 1
        # The median, as a value that is in the file, stands for each group.
        order, counts = np.lexsort((numbers[codes], groups)), np.bincount(groups)
        middle = codes[order[np.cumsum(counts) - (counts + 1) // 2]]
        texts = list(index)
        values = [f"{numbers[n]:.6g}" if is_frequency and known[n] else texts[n] for n in middle]
        return cls(name, heading, groups, values, numbers[middle], jitter, is_frequency)

    def is_called(self, typed: str) -> bool:
        """Return whether a user who typed this name meant this column. `freq` means any frequency."""
        is_alias = self.is_frequency and typed.lower() in _FREQUENCY_WORDS
        return is_alias or typed.lower() == self.name.lower() or self.heading.matches(typed)

    def where(self, value: str) -> str:
        """Return the option that keeps the rows of `value`."""
        condition = f"{self.name}={value}"
        is_plain = all(char.isalnum() or char in "=._+-" for char in condition)
        return f"--where {condition}" if is_plain else f'--where "{condition}"'

    def shown(self, codes: Iterable[int]) -> str:
        """Return some values for a message, frequencies with their unit."""
        scale = HERTZ.get(self.heading.unit, 1)
        in_hertz = self.is_frequency and np.nanmax(self.numbers) * scale > 1e6
        texts = [
            format_frequency(float(self.values[n]) * scale)
            if in_hertz and self.numbers[n] > 0
            else self.values[n]
            for n in codes
        ]
        return listed([text or "''" for text in texts], 8)

    def rows(self, wanted: str) -> Flags:
        """Return which rows have the value that a user typed. A frequency may be typed in any unit."""
        if wanted.lower() == ANY and ANY not in self.values:
            return np.ones(len(self.codes), bool)
        found = [n for n, value in enumerate(self.values) if value.casefold() == wanted.casefold()]
        number, unit = quantity(wanted)
        number *= HERTZ.get(unit, 1)
        scales = (
            [1e3**power for power in (0, 1, -1, 2, -2, 3, -3)]
            if self.is_frequency or unit in HERTZ
            else [1.0]
        )
        distance = np.nan_to_num(np.abs(self.numbers - number * np.array(scales)[:, None]), nan=np.inf)
        for each in distance:
            found = found or [int(each.argmin())] * bool(
                each.min() <= self.jitter + 1e-9 * abs(self.numbers[each.argmin()])
            )
        if not found:
            nearest = np.sort(np.argsort(distance.min(axis=0), kind="stable")[:8])
            raise ValueError(f"no row has '{wanted}' in '{self.name}'. Choose from: {self.shown(nearest)}.")
        return np.isin(self.codes, found)

    def mixed(self, codes: Sequence[int]) -> ValueError:
        """Return the error for readings that mix these values."""
        noun = "frequencies" if self.is_frequency else "values"
        return ValueError(
            f"{self.title} holds {len(codes):,} {noun} ({self.shown(codes)}), but a fit describes one "
            f"set-up. Choose one, as in {self.where(self.values[codes[0]])}. "
            f"If they do not change the channel, give {self.where(ANY)}."
        )

    @property
    def title(self) -> str:
        return f"column {self.name}" if self.name.isdecimal() else f"'{self.name}'"


def kept_note(kept: Flags, where: Sequence[str]) -> list[str]:
    return [f"Kept the {kept.sum():,} of {len(kept):,} rows with {' and '.join(where)}."] * (not kept.all())


def _spread_between(patterns: _Codes, codes: _Codes, power_db: Reals) -> float | None:
    """Return the RMS by which a pattern's power differs between a column's values.

    None if most patterns were read under just one value, as when the column merely labels them.
    """
    pairs, pair = np.unique(patterns * (codes.max() + 1) + codes, return_inverse=True)
    pattern, mean_db = pairs // (codes.max() + 1), np.bincount(pair, power_db) / np.bincount(pair)
    counts = np.bincount(pattern)
    if np.mean(counts[patterns] > 1) < 0.5:
        return None
    deviation_db = mean_db - (np.bincount(pattern, mean_db) / counts)[pattern]
    return float(np.sqrt(np.sum(deviation_db**2) / np.sum(counts - 1)))


def check_one_setup(
    settings: Iterable[Setting], states: States, power_db: Reals, is_export: bool = False
) -> list[str]:
    """Refuse rows from several set-ups, and return notes on the other columns that vary and may matter.

    Each setting of one of our exports is known to change the channel.
    """
    notes, rows, patterns = [], len(states), None
    for setting in settings:
        codes, words = np.unique(setting.codes).tolist(), {*setting.heading.words}
        is_named = bool(
            words & (_FREQUENCY_WORDS | _ANGLE_WORDS | _PLACE_WORDS) or setting.heading.unit in HERTZ
        )
        if len(codes) < 2 or words & _LABEL_WORDS or not (is_named or 2 * len(codes) <= rows):
            continue
        patterns = label_equal(states) if patterns is None else patterns
        spread_db = _spread_between(patterns, setting.codes, power_db) if 2 * len(codes) <= rows else None
        matters = (spread_db or 0) > max(_MATTERS_DB, np.sqrt(_MATTERS_SHARE) * power_db.std())
        if setting.is_frequency:
            hertz = setting.numbers[codes]
            matters = spread_db is not None or not np.ptp(hertz) < _FREQUENCY_DRIFT * hertz[0]
        if is_export or matters or (words & _PLACE_WORDS and 4 * len(codes) <= rows):
            raise setting.mixed(codes)
        if is_named or 4 * len(codes) <= rows:
            notes.append(
                f"{setting.title[0].upper()}{setting.title[1:]} takes {len(codes):,} values, and may matter. "
                f"If it changes the channel, choose one, as in {setting.where(setting.values[codes[0]])}."
            )
    return notes
