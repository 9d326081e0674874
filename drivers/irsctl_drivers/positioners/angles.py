"""Checking the angles that a bench file gives and that a turntable reports."""

from irsctl_drivers.visa.replies import parse_number

_LARGEST_DEG = 1080.0  # three turns; a larger number is a count of motor steps, or a garbled reply
_UNITS = ("degrees", "degree", "deg", "dg")


def check_angle(key: str, angle_deg: float) -> float:
    """Return `angle_deg`, or raise a ValueError that names `key`."""
    if not abs(angle_deg) <= _LARGEST_DEG:
        raise ValueError(
            f"{key} = {angle_deg:g} is out of range. Give degrees, within {_LARGEST_DEG:g} of 0."
        )
    return angle_deg


def apart_deg(one_deg: float, other_deg: float) -> float:
    """Return the angle between two directions, from 0 to 180 degrees."""
    return round(abs((one_deg - other_deg + 180) % 360 - 180), 9)


def parse_angle(text: str) -> float:
    """Return the degrees in a reply such as "45.0" or "-7.5 DEG", or raise ValueError."""
    number = text.strip().lower()
    for unit in _UNITS:
        number = number.removesuffix(unit)
    angle_deg = parse_number(number)
    if abs(angle_deg) > _LARGEST_DEG:
        raise ValueError("that is no angle in degrees")
    return angle_deg
