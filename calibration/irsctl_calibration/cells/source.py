"""The bench file's `cell` key, and the cell that it describes."""

import cmath
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from irsctl_calibration.cells.cell import FREE_SPACE_OHM, Cell, ideal_reflection, reflection_from_impedance
from irsctl_calibration.cells.circuit import PinCircuit
from irsctl_calibration.cells.examples import EXAMPLES
from irsctl_calibration.cells.files import cell_from_table, cell_from_traces
from irsctl_calibration.cells.traces import FileOptions
from irsctl_calibration.io.headings import unit_of
from irsctl_calibration.io.settings import Settings, unknown
from irsctl_calibration.io.text import user_path
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_amplitude
from irsctl_units.frequency import format_frequency

IDEAL = "ideal"
MAX_STATES = 256

_SOURCES = ("example", "table", "touchstone", "impedances_ohm", "phase_deg", "circuit")
_SPELLINGS = {
    **dict.fromkeys(("files", "traces", "states"), "touchstone"),
    **dict.fromkeys(("metal_plate", "plate"), "reference"),
    **dict.fromkeys(("impedances", "impedance", "impedance_ohm"), "impedances_ohm"),
    "file": "table",
    "phases_deg": "phase_deg",
    "z0": "z0_ohm",
    "magnitudes": "magnitude",
    "magnitudes_db": "magnitude_db",
}


def parse_impedance(given: object) -> complex:
    """Return an impedance in ohms from a number, `[R, X]`, `"2+30j"` or `"2 - j30"`."""
    try:
        if isinstance(given, list | tuple):
            resistance, reactance = given
            impedance = complex(resistance, reactance)
        else:
            text = "".join(str(given).lower().split()).removesuffix("ohm").replace(",", ".")
            before, j, after = text.replace("i", "j").partition("j")
            impedance = complex(before + after + j)
    except (TypeError, ValueError):
        impedance = cmath.nan
    if not cmath.isfinite(impedance):
        raise ValueError(f'{str(given)[:40]!r} is not an impedance. Write ohms as "2+30j" or [2, 30].')
    return impedance


class CellSpec(Settings):
    """A name, a table file, a list of one file for each state, or a table of these keys."""

    example: str | None = None
    table: str | None = None
    touchstone: tuple[str, ...] | None = None  # one file for each state; CSV traces will do
    reference: str | None = None  # the same measurement of a metal plate
    parameter: str | None = None  # which trace, where a file holds several
    units: tuple[str, ...] = ()  # of columns whose headings name none
    where: tuple[str, ...] = ()  # fixes swept variables, as in "theta=0"
    variations: tuple[str, ...] = ()  # the values of the swept variables for each state, as in "C=0.3pF"
    impedances_ohm: tuple[tuple[float, float], ...] | None = None
    phase_deg: tuple[float, ...] | None = None
    magnitude: tuple[NonNegativeFloat, ...] | None = None
    magnitude_db: tuple[float, ...] | None = None
    circuit: PinCircuit | None = None
    z0_ohm: PositiveFloat = FREE_SPACE_OHM

    @model_validator(mode="before")
    @classmethod
    def _from_shorthand(cls, given: Any) -> Any:
        if isinstance(given, str):
            return {"table" if {*given} & {*"./\\"} else "example": given}
        if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
            return {"table": given[0]} if len(given) == 1 else {"touchstone": given}
        if not isinstance(given, Mapping):
            raise ValueError(
                "give a name, a file, a list of files, or a table such as {phase_deg = [0, 180]}."
            )
        keys = {_SPELLINGS.get(key, key): value for key, value in given.items()}
        if len(keys) < len(given):
            raise ValueError(f"two of {', '.join(given)} mean the same. Keep one.")
        if {"off", "on"} <= keys.keys() and "touchstone" not in keys:
            keys["touchstone"] = [keys.pop("off"), keys.pop("on")]
        if "circuit" not in keys and (parts := [key for key in keys if key in PinCircuit.model_fields]):
            keys["circuit"] = {key: keys.pop(key) for key in parts}
        return keys

    @field_validator("example")
    @classmethod
    def _check_example(cls, name: str | None) -> str | None:
        if name is not None and name.lower() not in (IDEAL, *EXAMPLES):
            raise unknown("cell", name, (IDEAL, *EXAMPLES))
        return name and name.lower()

    @field_validator("units")
    @classmethod
    def _check_units(cls, units: tuple[str, ...]) -> tuple[str, ...]:
        known = ("hz", "khz", "mhz", "ghz", "db", "linear", "deg", "rad")
        for unit in units:
            if unit_of(unit) not in known:
                raise unknown("unit", unit, known)
        return units

    @field_validator("impedances_ohm", mode="before")
    @classmethod
    def _parse_impedances(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple):
            return given
        impedances = [parse_impedance(item) for item in given]
        if any(impedance.real < 0 for impedance in impedances):
            raise ValueError("a resistance is negative. Write each impedance as resistance, then reactance.")
        return [(impedance.real, impedance.imag) for impedance in impedances]

    @model_validator(mode="after")
    def _check_sources(self) -> "CellSpec":
        sources = [key for key in _SOURCES if getattr(self, key) is not None]
        if len(sources) != 1:
            raise ValueError(f"give exactly one of {', '.join(sources or _SOURCES)}.")
        if self.reference is not None and self.touchstone is None:
            raise ValueError("a metal-plate reference goes with one file for each state. Give those files.")
        if any("=" not in text for text in (*self.where, *self.variations)):
            raise ValueError('give swept variables as NAME=VALUE, as in "theta=0".')
        if self.touchstone is not None and not 2 <= len(self.touchstone) <= MAX_STATES:
            raise ValueError(f"give one file for each state, 2 to {MAX_STATES} of them.")
        magnitudes = [given for given in (self.magnitude, self.magnitude_db) if given is not None]
        if len(magnitudes) > 1 or any(len(given) != len(self.phase_deg or ()) for given in magnitudes):
            raise ValueError("give magnitude or magnitude_db, with one entry for each of phase_deg.")
        if max(self.magnitude or (0,)) > 100 or max(self.magnitude_db or (0,)) > 40:
            raise ValueError("a magnitude is above 40 dB. A passive cell has at most 1, or 0 dB.")
        return self


def _from_files(spec: CellSpec, base: Path) -> Cell:
    options = FileOptions(spec.parameter, spec.units, spec.z0_ohm, spec.where, spec.variations)
    try:
        if spec.table is None:
            reference = None if spec.reference is None else user_path(spec.reference, base)
            return cell_from_traces([user_path(n, base) for n in spec.touchstone or ()], reference, options)
        return cell_from_table(user_path(spec.table, base), options)
    except OSError as error:
        raise ValueError(
            f"cannot read the cell file {error.filename}: {error.strerror}. Check the path."
        ) from error


def _build(spec: CellSpec, bits: int, base: Path) -> Cell:
    if spec.example == IDEAL:
        return Cell.constant(IDEAL, ideal_reflection(2**bits), spec.z0_ohm)
    if spec.example is not None:
        return EXAMPLES[spec.example].cell
    if spec.circuit is not None:
        return spec.circuit.cell("from its circuit", spec.z0_ohm)
    if spec.impedances_ohm is not None:
        reflection = reflection_from_impedance([complex(*z) for z in spec.impedances_ohm], spec.z0_ohm)
        return Cell.constant("from its impedances", reflection, spec.z0_ohm)
    if spec.phase_deg is not None:
        magnitude = np.array(spec.magnitude or db_to_amplitude(np.array(spec.magnitude_db or 0)))
        return Cell.constant(
            "from its phases", magnitude * np.exp(1j * np.radians(spec.phase_deg)), spec.z0_ohm
        )
    return _from_files(spec, base)


def build_cell(spec: CellSpec, bits: int = 1, base: Path = Path()) -> Cell:
    """Return the cell that `spec` describes. Files are relative to `base`; the ideal cell needs `bits`."""
    cell = _build(spec, bits, base)
    if not 2 <= cell.states <= MAX_STATES:
        raise ValueError(f"the cell {cell.name} has {cell.states} state(s). Give 2 to {MAX_STATES}.")
    return cell


def cell_table(spec: CellSpec | str | None, bits: int, frequency_hz: float, base: Path = Path()) -> Complexes:
    """Return the (2**bits,) reflection of each state of a surface's cell."""
    cell = build_cell(CellSpec.model_validate(spec or IDEAL), bits, base)
    if cell.states != 2**bits:
        raise ValueError(
            f"the cell {cell.name} has {cell.states} states, but {bits} bit(s) need {2**bits}. "
            'Correct the cell or the bits, or choose states from a sweep with variations = ["C=1", "C=2"].'
        )
    reflection = cell.reflection(frequency_hz)
    if np.allclose(reflection, reflection[0], rtol=1e-6, atol=0):
        raise ValueError(
            f"all states of the cell {cell.name} reflect alike at {format_frequency(frequency_hz)}. "
            "Give each state its own values."
        )
    return reflection
