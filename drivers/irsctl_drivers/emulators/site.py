"""How an emulator takes the place of one device of a bench.

A driver class names its emulator, as in `emulator = "package.module:Class"`. That class is an `Emulator`.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

from irsctl_drivers.emulators.faults import Faults
from irsctl_units.arrays import Complexes, Reals, States


class World(Protocol):
    """The simulated room, as emulators use it. Amplitudes are in sqrt(mW)."""

    antennas: int

    def latch(self, surface: str, wire_states: States) -> None: ...
    def play(self, surface: str, wire_patterns: States, slot_s: float, duration_s: float) -> None: ...
    def radiate(self, amplitudes: Complexes) -> None: ...
    def tune(self, frequency_hz: float) -> None: ...
    def turn(self, azimuth_deg: float) -> None: ...
    def field(self, user: str) -> complex: ...
    def fields(self, user: str, times_s: Reals, into_burst_s: float | None = None) -> Complexes: ...
    def noise_mw(self, user: str) -> float: ...


@dataclass
class Carrier:
    """The one tone in the room. Whichever emulator transmits sets it, and every receiver hears it."""

    room: World
    frequency_hz: float

    def tune(self, frequency_hz: float) -> bool:
        """Move the tone. Returns False, with a warning, if the room cannot be simulated there."""
        try:
            self.room.tune(frequency_hz)
        except ValueError as error:  # a cell's table ends, and no device has a reply that says so
            self.room.tune(self.frequency_hz)
            warnings.warn(f"Nothing is received at this frequency: {error}", stacklevel=1)
            return False
        self.frequency_hz = frequency_hz
        return True

    def transmit(self, frequency_hz: float, amplitudes: Complexes) -> None:
        heard = bool(amplitudes.any()) and self.tune(frequency_hz)
        self.room.radiate(amplitudes[: self.room.antennas] * heard)


@dataclass(frozen=True, eq=False)
class Site:
    """One table of the bench file, and what its emulator is connected to."""

    kind: str  # "surface", "receiver", "transmitter" or "positioner"
    name: str  # of the surface or the user
    keys: dict[str, Any]  # the table, in which the emulator puts its own address
    room: World
    carrier: Carrier
    faults: Faults
    stack: ExitStack  # stops the emulator when the emulation ends
    shared: dict[str, Any]  # one per bench, for emulators that serve several tables
    seed: int = 0
    outage_s: float | None = None  # how long a device stays away; None for as long as a real one does
    real_time: bool = False  # take as long as the real wire and the real converter do
    changes: Callable[[], int] = field(default=lambda: 0)  # counts those of the patterns and of the carrier

    def outages(self, *names: str) -> dict[str, Any]:
        """Return keyword arguments that set each named duration to `outage_s`, if that is given."""
        return {} if self.outage_s is None else dict.fromkeys(names, self.outage_s)

    def checked_antennas(self, most: int) -> int:
        """Return the number of transmit antennas, or raise ValueError if this driver has fewer."""
        if self.room.antennas > most:
            driver, antennas = self.keys["driver"], self.room.antennas
            raise ValueError(f"a {driver} transmitter cannot have {antennas} antennas. Give it fewer.")
        return self.room.antennas


class Emulator(Protocol):
    FAULTS: ClassVar[dict[str, str]]  # what each of its faults does, by name

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        """Start an emulator on `site.stack`, and point `site.keys` at it."""
