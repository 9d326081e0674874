"""The tables of a bench file. A device's other keys belong to its driver."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat

from irsctl.config.wiring import GangSpec, WiringSpec
from irsctl_calibration.cells.source import CellSpec
from irsctl_calibration.io.settings import Settings
from irsctl_units.frequency import parse_frequency

MAX_ELEMENTS = 16_384
_LOWEST_HZ, _HIGHEST_HZ = 1e6, 1e13

Level = Annotated[float, Field(ge=-200, le=200)]


def checked_frequency(value: float | str) -> float:
    """Return a frequency in Hz that a bench file could have, from a number or from text with a unit."""
    frequency_hz = parse_frequency(value)
    if not _LOWEST_HZ <= frequency_hz <= _HIGHEST_HZ:
        raise ValueError(f"a frequency of {frequency_hz:g} Hz is out of range. Give 1 MHz to 10 THz.")
    return frequency_hz


def _both_ways(pitch: Any) -> Any:
    return [pitch, pitch] if isinstance(pitch, int | float) else pitch


class DeviceTable(Settings):
    driver: str


class SurfaceTable(DeviceTable):
    rows: int = Field(ge=1, le=MAX_ELEMENTS, strict=True)
    columns: int = Field(ge=1, le=MAX_ELEMENTS, strict=True)
    bits: int = Field(1, ge=1, le=3, strict=True)
    pitch_m: Annotated[tuple[PositiveFloat, PositiveFloat] | None, BeforeValidator(_both_ways)] = None
    settle_s: float | None = Field(None, ge=0, le=60)
    cell: CellSpec | None = None
    wiring: WiringSpec | None = None
    gang: GangSpec | None = None


class UserTable(DeviceTable):
    lag: int | None = Field(None, ge=0, le=100)
    averages: int | None = Field(None, ge=1, le=10_000)
    noise_db: Level | None = None


def _ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError(f"{list(limits)} leaves no room to turn. Give the lower limit first.")
    return limits


class PositionerTable(DeviceTable):
    limits_deg: Annotated[tuple[float, float], AfterValidator(_ascending)] = (-360.0, 360.0)
    tolerance_deg: float = Field(0.2, gt=0, le=45)  # how near the table must be to have arrived
    settle_s: float | None = Field(None, ge=0, le=600)  # the wait after it has arrived
    stall_s: float = Field(5, gt=0, le=3600)  # how long it may come no nearer


class TopTable(Settings):
    version: int = Field(1, ge=1, le=1)
    frequency_hz: Annotated[float, BeforeValidator(parse_frequency), Field(ge=_LOWEST_HZ, le=_HIGHEST_HZ)]
    emulated: bool = False  # the real drivers reach emulators, so the readings are no measurements
    patience_s: float = Field(15, ge=0, le=86_400)
    bursts: bool = Field(True, strict=True)  # false: never use them, even if the devices can
    burst_slot_s: float | None = Field(None, ge=20e-6, le=0.03)
    surfaces: dict[str, dict[str, Any]] = Field(min_length=1, max_length=16)
    users: dict[str, dict[str, Any]] = Field(min_length=1, max_length=64)
    transmitter: dict[str, Any] | None = None
    positioner: dict[str, Any] | None = None
    room: dict[str, Any] = Field(default_factory=dict)
