"""The lines of a run record, as values and as JSON."""

import json
import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from irsctl_calibration.io.patterns import pattern_from_hex
from irsctl_calibration.model.link import from_pairs
from irsctl_units.arrays import Complexes, States

FORMAT, VERSION = "irsctl-run", 2

REFERENCE = "reference"  # the purpose of a scan's repeated readings of one point

Status = Literal["finished", "failed", "aborted"]
EventKind = Literal["fault", "recovered", "note", "resumed", "restart"]


@dataclass(frozen=True)
class SurfaceInfo:
    name: str
    rows: int
    columns: int
    bits: int
    pitch_m: list[float]  # across, down
    block: list[int]  # rows and columns ganged into one control; link models have one gain per control

    def grid(self, text: str) -> States:
        """Return the (rows, columns) pattern that `text` gives in hex."""
        return pattern_from_hex(text, self.rows * self.columns, self.bits).reshape(self.rows, self.columns)


@dataclass(frozen=True)
class Start:
    """The first line: all that is needed to understand the run, and to continue it."""

    command: str
    arguments: dict[str, Any]  # as the Python call took them; `targets` and `nulls` are lists of names
    seed: int
    started: str  # ISO 8601, UTC
    simulated: bool
    frequency_hz: float
    surfaces: list[SurfaceInfo]
    users: list[str]  # the receivers read, in the order of every list of powers
    units: list[str]
    bench_path: str | None  # None for the built-in bench
    bench_text: str
    devices: dict[str, dict[str, str]]  # identities, by the device's place in the bench file
    versions: dict[str, str]
    known: dict[str, Any] | None = None  # the saved calibration that the run began with
    baseline_db: list[float] | None = None  # mean power of random patterns, if known beforehand
    format: str = FORMAT
    version: int = VERSION
    tables: dict[str, Any] | None = None  # by surface: a digest of its `wiring`, and its `cell`


@dataclass(frozen=True)
class Burst:
    """What the receivers heard while the boards played their cycle."""

    slot_s: float
    capture_s: float
    links: list[dict[str, Any] | None]  # per user: `LinkModel.to_json`, or None if the burst was not heard
    # The patterns of the cycle, each as in `Measured.patterns`. In the file: null if as in the burst before.
    patterns: list[list[str]] | None
    power_db: list[list[float] | None]  # per user: the mean power of each of those patterns, or None


@dataclass(frozen=True)
class Measured:
    """One pattern and every user's reading of it."""

    time_s: float  # since the start, not counting the time between an interruption and its resume
    purpose: str
    patterns: list[str]  # hex, one per surface, every element, as seen from the front
    power_db: list[float]
    field: list[list[float] | None] | None = None  # [real, imaginary] from each coherent receiver
    precoder: list[list[float]] | None = None
    azimuth_deg: float | None = None  # the angle asked of the positioner, once it has been turned
    tuned_hz: float | None = None  # the frequency asked of the devices, once they have been retuned
    point: int | None = None  # in a scan: which point this is, or for a reference how many came before it
    burst: Burst | None = None
    relative_phase: bool = False  # the fields share a phase that is new at each reading

    @property
    def shows_pattern(self) -> bool:
        """Whether `power_db` is a reading of `patterns`, and not of the noise or of a burst."""
        return self.purpose not in ("noise", "burst")

    @property
    def weights(self) -> Complexes | None:
        return None if self.precoder is None else from_pairs(self.precoder)


@dataclass(frozen=True)
class Event:
    """Something that happened between readings. After a `restart`, earlier readings no longer count."""

    time_s: float
    kind: EventKind
    message: str
    device: str = ""


@dataclass(frozen=True)
class Result:
    time_s: float
    summary: dict[str, Any]  # what the command prints with --json
    models: dict[str, Any] = field(default_factory=dict)  # by user


@dataclass(frozen=True)
class End:
    time_s: float
    status: Status
    error: str = ""


Entry = Start | Measured | Event | Result | End
_TYPES: dict[str, type] = {"start": Start, "reading": Measured, "event": Event, "result": Result, "end": End}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_KEYS = {kind: frozenset(part.name for part in fields(kind)) for kind in _NAMES}


def encode(entry: Entry) -> bytes:
    values = vars(entry)
    if isinstance(entry, Measured):
        values = {key: value for key, value in values.items() if value is not None and value is not False}
    line = {"type": _NAMES[type(entry)], **values}
    return json.dumps(line, separators=(",", ":"), allow_nan=False, default=vars).encode() + b"\n"


def decode(line: bytes) -> Entry | None:
    """Return the entry on a line, or None if the line is torn or blank."""
    try:
        values = json.loads(line)
        kind = _TYPES[values["type"]]
    except (ValueError, KeyError, TypeError):
        return None
    if kind is Start and values.get("version", math.inf) > VERSION:
        raise ValueError(
            f"the run was recorded in format {values.get('version')}. Upgrade irsctl to read it."
        )
    try:
        if kind is Start:
            values["surfaces"] = [SurfaceInfo(**surface) for surface in values["surfaces"]]
        elif values.get("burst"):
            values["burst"] = Burst(**values["burst"])
        return kind(**{key: value for key, value in values.items() if key in _KEYS[kind]})
    except (KeyError, TypeError):
        return None
