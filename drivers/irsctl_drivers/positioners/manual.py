"""A table that the operator turns by hand."""

import sys

from irsctl_drivers.interfaces import Identity, SetupError


class ManualPositioner:
    """Asks at the terminal for each angle, and takes the operator's word for it."""

    address = ""  # there is no device to lock

    def __init__(self) -> None:
        self._azimuth_deg: float | None = None  # None until the operator has confirmed an angle

    def open(self) -> Identity:
        return {"model": "turned by hand"}

    def close(self) -> None:
        """Nothing is held."""

    def move(self, azimuth_deg: float) -> None:
        if azimuth_deg == self._azimuth_deg:
            return
        self._azimuth_deg = None
        # On stderr, since stdout may be carrying JSON.
        print(f"\nTurn the table to {azimuth_deg:zg} degrees, step back, and press Enter.", file=sys.stderr)
        try:
            input()
        except (EOFError, OSError, RuntimeError) as error:
            raise SetupError(
                f"Nobody confirmed the turn to {azimuth_deg:zg} degrees, as there is no input to read. "
                "Run this in a terminal, or give [positioner] a driver that turns the table."
            ) from error
        self._azimuth_deg = azimuth_deg

    def azimuth(self) -> float:
        return self._azimuth_deg or 0.0

    def stop(self) -> None:
        """Nothing moves by itself."""
