"""The bench file's `[room]` table, which describes the simulated room."""

from typing import Annotated, Literal

from pydantic import Field

from irsctl.config.schema import Level
from irsctl_calibration.cells.source import CellSpec
from irsctl_calibration.io.settings import Settings

_Share = Annotated[float, Field(ge=0, le=1)]


class RoomTable(Settings):
    seed: int = Field(0, ge=0)
    scattering: Literal["line-of-sight", "rich"] = "line-of-sight"
    echoes: int = Field(2, ge=0, le=100)
    echo_db: Level = -12
    diffuse_db: Level = -16
    direct: float = Field(8, ge=0, le=1e6)  # in amplitudes of one element
    snr_db: Level = 25
    jitter_db: float = Field(0.03, ge=0, le=20)
    settle_s: float = Field(0, ge=0, le=60)  # time constant
    drift_db_per_min: Level = 0
    dead: _Share = 0
    stuck: _Share = 0
    coupling: float = Field(0, ge=0, le=0.8)  # summed over the four nearest neighbours
    fading: _Share = 0
    doppler_hz: float | None = Field(None, ge=0, le=1e6)  # None: each reading fades independently
    read_s: float | None = Field(None, gt=0, le=60)  # the time that a read takes; None: the real time
    positions_m: dict[str, tuple[float, float, float]] = Field(default_factory=dict)
    speeds_m_s: dict[str, float] = Field(default_factory=dict)
    cell: CellSpec | None = None  # the real cell, where it is not the declared one
