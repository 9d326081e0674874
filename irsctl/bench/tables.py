"""The tables of a bench file. A device's other keys belong to its driver."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat

from calibration.cell_source import CellSpec
from calibration.settings import Settings
from calibration.units import parse_frequency
from irsctl.bench.wiring import GangSpec, WiringSpec

MAX_ELEMENTS = 16_384

_Share = Annotated[float, Field(ge=0, le=1)]
_Level = Annotated[float, Field(ge=-200, le=200)]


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
    noise_db: _Level | None = None


class RoomTable(Settings):
    seed: int = Field(0, ge=0)
    scattering: Literal["line-of-sight", "rich"] = "line-of-sight"
    echoes: int = Field(2, ge=0, le=100)
    echo_db: _Level = -12
    diffuse_db: _Level = -16
    direct: float = Field(8, ge=0, le=1e6)  # in amplitudes of one element
    snr_db: _Level = 25
    jitter_db: float = Field(0.03, ge=0, le=20)
    settle_s: float = Field(0, ge=0, le=60)  # time constant
    drift_db_per_min: _Level = 0
    dead: _Share = 0
    stuck: _Share = 0
    fading: _Share = 0
    doppler_hz: float | None = Field(None, ge=0, le=1e6)  # None: each reading fades independently
    positions_m: dict[str, tuple[float, float, float]] = Field(default_factory=dict)
    speeds_m_s: dict[str, float] = Field(default_factory=dict)
    cell: CellSpec | None = None  # the real cell, where it is not the declared one


class TopTable(Settings):
    version: int = Field(1, ge=1, le=1)
    frequency_hz: Annotated[float, BeforeValidator(parse_frequency), Field(ge=1e6, le=1e13)]
    emulated: bool = False  # the real drivers reach emulators, so the readings are no measurements
    patience_s: float = Field(15, ge=0, le=86_400)
    surfaces: dict[str, dict[str, Any]] = Field(min_length=1, max_length=16)
    users: dict[str, dict[str, Any]] = Field(min_length=1, max_length=64)
    transmitter: dict[str, Any] | None = None
    room: dict[str, Any] = Field(default_factory=dict)
