"""The angles that a Hamlib rotator reaches, from what rotctld declares and what its back end does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from irsctl_drivers.positioners.angles import parse_angle

Range = tuple[float, float]

_UNKNOWN: Range = (-math.inf, math.inf)
# These back ends accept an azimuth outside the range given here, and send one that is a whole turn away.
_UNWRAPPED: dict[int, Range] = {
    **dict.fromkeys((401, 402, 403, 404, 406), (0.0, 359.4)),  # Rotor-EZ and its kin send 0 for 360
    **dict.fromkeys(range(601, 700), (0.0, math.inf)),  # every GS-232 is sent 355 for -5
    801: (0.0, math.inf),  # and so is the HD 1780
}


@dataclass(frozen=True)
class Rotator:
    """The ranges are in the angles of rotctld's commands."""

    model: int | None = None
    azimuths_deg: Range = _UNKNOWN
    elevations_deg: Range = _UNKNOWN


def described_rotator(state: Mapping[str, str], caps: Mapping[str, str], zero_deg: float) -> Rotator:
    """Return the rotator that the lines of dump_state and dump_caps describe, or raise ValueError."""

    def ends(lines: Mapping[str, str], *keys: str) -> Range:
        low_deg, high_deg = (parse_angle(lines.get(key, "")) for key in keys)
        return low_deg, high_deg

    model = int(state.get("Rotor Model", ""))
    low_deg, high_deg = ends(state, "Minimum Azimuth", "Maximum Azimuth")
    # rotctld adds its --set-azoffset to each azimuth, and also to the range that it declares.
    built_deg = ends(caps, "Min Azimuth", "Max Azimuth") if caps else (low_deg, high_deg)
    offset_deg = (
        low_deg - built_deg[0] if math.isclose(high_deg - low_deg, built_deg[1] - built_deg[0]) else 0
    )
    unwrapped_deg = _UNWRAPPED.get(model, _UNKNOWN)
    low_deg = max(low_deg - offset_deg, unwrapped_deg[0])
    high_deg = min(high_deg - offset_deg, unwrapped_deg[1])
    if state.get("South Zero") == "1":  # it adds 180 to an azimuth below 180, and takes 180 from any other
        if zero_deg + offset_deg < 180:
            low_deg, high_deg = low_deg - 180, min(high_deg - 180, 179.999)
        else:
            low_deg, high_deg = max(low_deg + 180, 180), high_deg + 180
    elevations_deg = ends(state, "Minimum Elevation", "Maximum Elevation")
    return Rotator(model, (low_deg - offset_deg, high_deg - offset_deg), elevations_deg)
