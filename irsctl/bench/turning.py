"""Turning the table: its limits, waiting until it has arrived and settled, and noticing a stall."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real

from irsctl.bench.devices import ON_TURNED, Connection, Devices
from irsctl.bench.recovery import LastingFault, blaming
from irsctl.config.file import BenchFile
from irsctl.config.schema import PositionerTable
from irsctl_drivers.interfaces import DeviceError, Positioner, SetupError

_POLL_S = 0.02  # shorter notices the arrival sooner, and loads the table's controller
_SETTLE_S = 0.3  # unless the bench file says otherwise: longer lets a mast stop swaying, shorter scans faster
_WITHOUT_MOTOR = ("sim", "manual")  # these have settled by the time that `move` returns


def check_azimuth(bench: BenchFile, azimuth_deg: float) -> None:
    """Raise ValueError unless the bench has a positioner that may turn to `azimuth_deg`."""
    if bench.positioner is None:
        raise ValueError(
            'the bench has no turntable. Add a [positioner] table to its file, with driver = "rotctld", '
            '"visa", "manual" or "sim".'
        )
    if not isinstance(azimuth_deg, Real):
        raise ValueError(f"the azimuth is {azimuth_deg!r:.40}. Give a number of degrees.")
    low_deg, high_deg = bench.positioner.table.limits_deg
    if not low_deg <= azimuth_deg <= high_deg:
        raise ValueError(
            f"an azimuth of {azimuth_deg:g} degrees is outside the table's limits, {low_deg:g} to "
            f"{high_deg:g}. Keep within them, or change limits_deg under [positioner]."
        )


def check_turns(devices: Devices, azimuths_deg: Iterable[float] | None) -> None:
    """Raise SetupError, before anything moves, if the opened table says that it cannot make these turns."""
    if devices.positioner and azimuths_deg is not None:
        check = getattr(devices.positioner.driver, "check_reach", lambda azimuth_deg: None)
        try:
            for azimuth_deg in azimuths_deg:
                check(float(azimuth_deg))
        except SetupError as error:
            raise SetupError(f"[{devices.positioner.spec.place}] {error}") from error


class Turntable:
    """A positioner, and the angle at which it has to stand for a reading to count."""

    def __init__(self, devices: Devices, positioner: Connection[Positioner]) -> None:
        self.target_deg: float | None = None  # None until it is first turned, and after it was halted
        self._devices, self._positioner = devices, positioner
        self._table: PositionerTable = positioner.spec.table
        self._arrived = self._moved = False

    def aim(self, azimuth_deg: float) -> None:
        """Set the angle that `arrive` turns to."""
        if azimuth_deg != self.target_deg:
            self.target_deg, self._arrived = float(azimuth_deg), False

    def arrive(self) -> bool:
        """Return once the table has settled at its target, and say whether it had to turn."""
        if self.target_deg is None or self._arrived:
            return False
        self._moved = True
        with blaming(self._positioner):
            self._positioner.driver.move(self.target_deg)
            azimuth_deg = self._wait_for(self.target_deg)
        if on_turned := self._devices.shared.get(ON_TURNED):
            on_turned(azimuth_deg)
        self._arrived = True
        return True

    def confirm(self) -> None:
        """Report a fault unless the table still stands at its target."""
        if self.target_deg is None or not self._arrived:
            return
        with blaming(self._positioner):
            azimuth_deg = self.azimuth()
            if _apart_deg(azimuth_deg, self.target_deg) > self._table.tolerance_deg:
                self._arrived = False
                raise DeviceError(
                    f"the table went from {self.target_deg:g} to {azimuth_deg:g} degrees by itself. "
                    "Check its brake, and close any other program that turns it."
                )

    def azimuth(self) -> float:
        azimuth_deg = float(self._positioner.driver.azimuth())
        if not math.isfinite(azimuth_deg):
            raise DeviceError(f"the table gave its angle as {azimuth_deg}. Check its encoder and its driver.")
        return azimuth_deg

    def halt(self) -> None:
        """Stop the table if it was ever told to move. A turn that is cut short is not taken up again."""
        if not self._arrived:
            self.target_deg = None
        if self._moved:
            self._devices.halt()
            self._moved = False

    def _wait_for(self, target_deg: float) -> float:
        """Poll until the table has stayed within tolerance for the settling time; return its angle."""
        table = self._table
        settle_s = (
            _SETTLE_S * (table.driver not in _WITHOUT_MOTOR) if table.settle_s is None else table.settle_s
        )
        # A table may report 350 degrees for -10, or go the long way round: nearing by either measure counts.
        nearest_deg = [math.inf, math.inf]
        neared = time.perf_counter()
        inside: float | None = None  # since when it has been within tolerance
        while True:
            azimuth_deg, now = self.azimuth(), time.perf_counter()
            gaps_deg = _apart_deg(azimuth_deg, target_deg), abs(azimuth_deg - target_deg)
            for index, gap_deg in enumerate(gaps_deg):
                if gap_deg < nearest_deg[index] - table.tolerance_deg / 4:
                    nearest_deg[index], neared = gap_deg, now
            if gaps_deg[0] <= table.tolerance_deg:
                inside = now if inside is None else inside
                if now - inside >= settle_s:
                    return azimuth_deg
            elif now - neared > table.stall_s:
                with suppress(DeviceError):
                    self._positioner.driver.stop()
                raise LastingFault(
                    f"the table stalled at {azimuth_deg:g} degrees on its way to {target_deg:g}. Look for a "
                    "caught cable or an end stop. If it is slow or coarse, raise stall_s or tolerance_deg."
                )
            else:
                inside = None
            self._devices.controls.sleep(_POLL_S)


def _apart_deg(one_deg: float, other_deg: float) -> float:
    return round(abs((one_deg - other_deg + 180) % 360 - 180), 9)
