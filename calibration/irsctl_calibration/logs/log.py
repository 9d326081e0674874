"""A measurement log: patterns and the power read for each, from any rig."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl_calibration.io.headings import Heading, unit_of
from irsctl_calibration.io.patterns import MAX_BITS, MAX_ELEMENTS
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.logs.losses import gains_of, names_link_loss, names_loss
from irsctl_units.arrays import Flags, Reals, States
from irsctl_units.decibels import amplitude_to_db, power_to_db
from irsctl_units.wording import counted

EXPORT_FORMAT, EXPORT_VERSION = "irsctl-export", 1
MAX_LOGGED_STATES = 2**28  # rows times elements
EXPORTED_SETTINGS = ("tuned_hz", "azimuth_deg")  # the columns of an export that change the channel
NOT_COMPARABLE = "taken with the carrier off, or in another room or set-up"
AMPLITUDE = "amplitude"  # the unit of a linear magnitude, such as |S21|

# Each unit's name once in decibels, the decibels to add, and whether it is linear.
_POWER_UNITS = {
    "dbm": ("dBm", 0.0, False),
    "dbw": ("dBm", 30.0, False),
    "dbfs": ("dBFS", 0.0, False),
    "dbuv": ("dBuV", 0.0, False),
    "db": ("dB", 0.0, False),
    "w": ("dBm", 30.0, True),
    "mw": ("dBm", 0.0, True),
    "uw": ("dBm", -30.0, True),
    "nw": ("dBm", -60.0, True),
    "pw": ("dBm", -90.0, True),
    "linear": ("dB", 0.0, True),
    AMPLITUDE: ("dB", 0.0, True),
}
_POWER_WORDS = {"power", "pwr", "pow", "prx", "rxpower", "rssi", "rsrp", "rss", "leistung"}
_AMPLITUDE_WORDS = {"s21", "s12", "mag", "magnitude", "abs", "amplitude"}
_VAGUE_POWER_WORDS = {"level", "p", "signal", *_AMPLITUDE_WORDS}
_OTHER_POWER_WORDS = {"tx", "transmit", "transmitted", "noise", "predicted", "std", "supply", "gain", "ref"}
REFLECTIONS = {"s11", "s22"}  # of the antennas, which a network analyser saves beside the link's S21
_LARGEST_DB = 300.0  # instruments write 9.91E37 for "no value"
_MOST_RECEIVED_DBM = 30.0  # a watt destroys a receiver's input


@dataclass(frozen=True)
class LoggedSurface:
    name: str
    shape: tuple[int, int]
    bits: int
    block: tuple[int, int] = (1, 1)  # the rows and columns of elements that its bench gangs

    def __post_init__(self) -> None:
        if min(self.shape) < 1 or self.size > MAX_ELEMENTS or not 1 <= self.bits <= MAX_BITS:
            raise ValueError(
                f"{self} is not possible. Give 1 to {MAX_ELEMENTS:,} elements of 1 to {MAX_BITS} bits."
            )
        if min(self.block) < 1 or np.any(np.mod(self.shape, self.block)):
            raise ValueError(f"a gang of {self.block} does not fill {self}. Export the run again.")

    def __str__(self) -> str:
        return f"{self.shape[0]} x {self.shape[1]} elements of {counted(self.bits, 'bit')}"

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]


@dataclass(frozen=True)
class LogOptions:
    """What the user says about a log, where the file does not."""

    shape: tuple[int, int] | None = None
    bits: int | None = None
    user: str | None = None  # whose readings, where there are several
    unit: str | None = None  # of powers whose heading names no known one
    pattern_column: str | None = None  # a heading, or a number counted from 1
    power_column: str | None = None
    where: tuple[str, ...] = ()  # such as "Rx Angle=30"
    skip_bad_rows: bool = False
    patterns: str | None = None  # the file of patterns, for a log that gives their numbers
    first_number: int | None = None  # of that file's first pattern, if it numbers none

    def __post_init__(self) -> None:
        if self.unit is not None and _typed_unit(self.unit) not in _POWER_UNITS:
            raise unknown("unit", self.unit, _POWER_UNITS)

    def surfaces(self, source: object, declared: Sequence[LoggedSurface]) -> tuple[LoggedSurface, ...]:
        """Return the surfaces that the file declares, which the user must not contradict, else the user's."""
        if not declared:
            if self.shape is None:
                raise ValueError(f"{source} does not give the surface's shape. Add it, as in --shape 16x16.")
            return (LoggedSurface("surface", self.shape, 1 if self.bits is None else self.bits),)
        if not any(self.shape in (None, each.shape) and self.bits in (None, each.bits) for each in declared):
            found = " and ".join(map(str, declared))
            raise ValueError(
                f"{source} was measured on {found}. Leave out --shape and --bits, or correct them."
            )
        return tuple(declared)


@dataclass(frozen=True, eq=False)
class Log:
    surfaces: tuple[LoggedSurface, ...]
    states: States  # (rows, N), row by row and one surface after the other
    power_db: Reals  # (rows,)
    unit: str
    dropped: int = 0
    notes: tuple[str, ...] = ()  # what was dropped or assumed, for the user
    simulated: bool = False
    phase_rad: Reals | None = None  # (rows,) of each reading, where the log gives it; NaN for a row without


def _typed_unit(text: str | None) -> str | None:
    return AMPLITUDE if (text or "").lower() == AMPLITUDE else unit_of(text or "")


def stored_unit(heading: Heading, written: str, typed: str | None) -> str:
    """Return a column's unit. A linear S21 or magnitude is an amplitude, whose square is the power."""
    is_amplitude = {*heading.words} & _AMPLITUDE_WORDS and not {*heading.words} & _POWER_WORDS
    return AMPLITUDE if is_amplitude and (written or _typed_unit(typed)) == "linear" else written


def is_loss(heading: Heading) -> bool:
    """Return whether a column holds losses. `Power after attenuator [dBm]` holds powers."""
    is_absolute = heading.unit in _POWER_UNITS and _POWER_UNITS[heading.unit][0] != "dB"
    return names_loss(heading) and not (
        is_absolute and {*heading.words} & (_POWER_WORDS | _VAGUE_POWER_WORDS)
    )


def names_phase(heading: Heading) -> bool:
    """Return whether a heading names a reading's phase, and not the angle of an antenna."""
    words = {*heading.words}
    is_angle = heading.unit in ("deg", "rad") or bool(words & {"ang", "angle"})
    return bool(words & {"phase", "arg"}) or (is_angle and bool(words & {"s21", "s12", *REFLECTIONS}))


def phases_in_radians(phases: Reals, unit: str) -> Reals:
    """Return phases in radians. With no unit, they are degrees if any exceeds a turn in radians."""
    return (
        np.radians(phases)
        if unit == "deg" or (unit != "rad" and np.any(np.abs(phases) > 6.3))
        else phases * 1.0
    )


def check_log_size(source: object, rows: int, elements: int) -> None:
    if rows * elements > MAX_LOGGED_STATES:
        raise ValueError(
            f"{source} has {rows:,} rows of {elements:,} elements, past the limit of {MAX_LOGGED_STATES:,} "
            f"states. Keep at most {MAX_LOGGED_STATES // elements:,} rows."
        )


def check_version(source: object, version: float) -> None:
    if not version <= EXPORT_VERSION:
        raise ValueError(f"{source} was exported in format {version:g}. Upgrade irsctl to read it.")


def power_candidates(headings: Sequence[Heading]) -> list[int]:
    """Return the headings most likely to be those of received powers, or else of the link's loss."""
    usable = {
        n: heading
        for n, heading in enumerate(headings)
        if not ({*heading.words} & _OTHER_POWER_WORDS or names_phase(heading))
    }
    usable = {n: h for n, h in usable.items() if not {*h.words} & REFLECTIONS} or usable
    losses = [
        n for n, h in usable.items() if is_loss(h) and names_link_loss(h) and h.unit in ("", *_POWER_UNITS)
    ]
    usable = {n: heading for n, heading in usable.items() if not is_loss(heading)}
    named = [n for n, heading in usable.items() if {*heading.words} & _POWER_WORDS]
    by_unit = [n for n, heading in usable.items() if heading.unit in _POWER_UNITS]
    vague = [n for n, heading in usable.items() if {*heading.words} & _VAGUE_POWER_WORDS]
    found = named or [n for n in by_unit if n in vague] or sorted((by_unit or vague) + losses)
    # The same power in two units is one candidate.
    first = {headings[n].words: headings[n] for n in reversed(found)}
    return [n for n in found if headings[n].unit == first[headings[n].words].unit]


def choose_user(names: Sequence[str], user: str | None, flags: str = "--user") -> int:
    """Return the index of `user` among `names`; it may be left out only where there is no choice."""
    if user is None and len(names) > 1:
        raise ValueError(f"there are readings of {', '.join(names[:20])}. Choose one with {flags}.")
    if user is not None and user not in names:
        raise unknown("user", user, names[:20])
    return 0 if user is None else names.index(user)


def powers_in_db(
    values: Reals, units: Sequence[str], given_unit: str | None, heading: Heading | None
) -> tuple[Reals, Flags, str, list[str]]:
    """Return the values as powers in decibels, which of them are readings at all, their unit, and notes.

    `units` has one entry for each row, or one for all. `heading` is None for one of our own exports.
    """
    loss = heading.text if heading and is_loss(heading) else None
    if loss and given_unit is None and 1 < np.median(np.abs(np.nan_to_num(values))) < _LARGEST_DB:
        given_unit = "dB"  # a link's loss as a ratio would be in the thousands at least
    is_number = np.isfinite(values)
    spelled = np.broadcast_to(np.asarray(units, dtype=object), values.shape)
    power_db, names = np.full(len(values), np.nan), set()
    for written in set(spelled[is_number]):
        rows = is_number & (spelled == written)
        unit = written if written in _POWER_UNITS else _typed_unit(given_unit)
        # Linear powers are positive, so negative numbers with no unit can only be decibels.
        if unit is None and (written or np.median(values[rows]) >= 0):
            cause = f"'{written}' is no known unit of power" if written else "the powers have no unit"
            raise ValueError(f"{cause}. Give it with --unit: dBm, dBFS, dB, W, mW, linear or amplitude.")
        name, offset_db, is_linear = _POWER_UNITS[unit or "db"]
        if is_linear and np.median(values[rows]) < 0:
            raise ValueError(
                "the powers are negative, but their unit is linear. Correct the heading or --unit."
            )
        with np.errstate(invalid="ignore", over="ignore"):
            linear_db = amplitude_to_db(values[rows]) if unit == AMPLITUDE else power_to_db(values[rows])
        power_db[rows] = offset_db + (linear_db if is_linear else values[rows])
        names.add(name)
    named = sorted(names - {"dB"})
    if len(named) > 1:
        raise ValueError(f"the powers mix {' and '.join(named)}. Convert them to one unit.")
    is_reading = np.abs(power_db) < _LARGEST_DB
    if loss:
        gain_db, note = gains_of(np.where(is_reading, power_db, np.nan), loss)
        return gain_db, is_reading, "dB", [note]
    unit, notes = named[0] if named else "dB", []
    # A column named as a power may count decibels from any reference, such as one step of a converter.
    is_doubtful = heading and (unit == "dBm" or not {*heading.words} & (_POWER_WORDS | _VAGUE_POWER_WORDS))
    if is_doubtful and np.sum(power_db[is_reading] > _MOST_RECEIVED_DBM) > is_reading.sum() / 2:
        notes.append(
            f"The readings are above {_MOST_RECEIVED_DBM:+.0f} {unit}, and the highest was taken for the "
            "best. If they are losses or lack their minus signs, head the column `loss [dB]`."
        )
    return power_db, is_reading, unit, notes


def burst_note(purposes: Sequence[str]) -> list[str]:
    """Return a note if some of an export's rows come from a burst."""
    return [
        "The run read the channel from a burst, with phases, but its rows hold only the powers. So the run's "
        "own model is better than this fit. `irsctl burst --out` saves a recording that keeps the phases."
    ] * ("burst" in purposes)


def dropped_note(reason: str, numbers: Sequence[int], counted_in: str = "line") -> str:
    first = ", ".join(map(str, numbers[:5])) + (", ..." if len(numbers) > 5 else "")
    return (
        f"Dropped {counted(len(numbers), 'row')} {reason} ({counted_in}{'s' * (len(numbers) > 1)} {first})."
    )
