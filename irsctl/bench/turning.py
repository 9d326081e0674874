"""Turning the table: its limits, waiting until it has settled, and noticing a stall or a wrong turn."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Real

from irsctl.bench.devices import ON_TURNED, Connection, Devices
from irsctl.bench.recovery import LastingFault, blaming
from irsctl.config.file import BenchFile
from irsctl.config.schema import PositionerTable
from irsctl_drivers.interfaces import DeviceError, Positioner, Ranged, SetupError
from irsctl_drivers.positioners.angles import apart_deg

_POLL_S = 0.02  # shorter notices the arrival sooner, and loads the table's controller
_SETTLE_S = 0.3  # unless the bench file says otherwise: longer lets a mast stop swaying, shorter scans faster
_WITHOUT_MOTOR = ("sim", "manual")  # these have settled by the time that `move` returns
_ASTRAY_DEG = 5.0  # more than a mast overshoots or a coarse sensor flickers, and less than strains a cable
_COARSEST_STEP_DEG, _FINEST_STEP_DEG = 4, 0.5  # of the rotators that turn or report in steps
_SLOWEST_DEG_S = 1.0  # a table is taken to turn at least so fast, until it is seen to be slower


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
    if devices.positioner and isinstance(devices.positioner.driver, Ranged) and azimuths_deg is not None:
        try:
            for azimuth_deg in azimuths_deg:
                devices.positioner.driver.check_reach(float(azimuth_deg))
        except SetupError as error:
            raise SetupError(f"[{devices.positioner.spec.place}] {error}") from error


class _Approach:
    """Follows one turn by the gap to its target's direction, since a table may report 350 degrees for -10.

    The gap only falls, except in a turn of over 180 degrees, in which it first rises.
    """

    def __init__(self, target_deg: float, from_deg: float | None, tolerance_deg: float) -> None:
        self._target_deg, self._from_deg, self._tolerance_deg = target_deg, from_deg, tolerance_deg
        self._may_rise: bool | None = None  # None until the first report
        self._widest_deg, self._nearest_deg = -math.inf, math.inf  # the nearest since the widest
        self._reports_astray = 0

    @property
    def astray(self) -> bool:
        """Whether the table is moving away from its target. One report alone may be garbled."""
        return self._reports_astray > 1

    def advanced(self, azimuth_deg: float) -> bool:
        """Take in a reported angle, and return whether it shows progress."""
        gap_deg, least_deg = apart_deg(azimuth_deg, self._target_deg), self._tolerance_deg / 4
        margin_deg = _ASTRAY_DEG + self._tolerance_deg
        if self._may_rise is None:
            self._may_rise = self._may_be_long(azimuth_deg)
        elif self._nearest_deg < self._widest_deg - margin_deg:
            self._may_rise = False
        if self._may_rise and gap_deg > self._widest_deg + least_deg:
            self._widest_deg = self._nearest_deg = gap_deg
            return True
        self._reports_astray = self._reports_astray + 1 if gap_deg > self._nearest_deg + margin_deg else 0
        if gap_deg < self._nearest_deg - least_deg:
            self._nearest_deg = gap_deg
            return True
        return False

    def _may_be_long(self, azimuth_deg: float) -> bool:
        """A report leaves the count of whole turns in doubt, unless the last target settles it."""
        near_deg = self._from_deg or 0.0
        unwrapped_deg = near_deg + (azimuth_deg - near_deg + 180) % 360 - 180
        origins_deg = [unwrapped_deg, azimuth_deg] if self._from_deg is None else [unwrapped_deg]
        return any(abs(self._target_deg - origin_deg) >= 180 for origin_deg in origins_deg)


class _Steps:
    """What the reported angles show of a table that turns, or reports, in steps."""

    def __init__(self) -> None:
        self._last_deg: float | None = None
        self._smallest_deg = math.inf  # of the changes
        self._fine = False

    def see(self, azimuth_deg: float) -> None:
        if self._last_deg is not None and (change_deg := apart_deg(azimuth_deg, self._last_deg)):
            self._smallest_deg = min(self._smallest_deg, round(change_deg, 3))
            self._fine |= bool(round(change_deg, 3) % _FINEST_STEP_DEG)
        self._last_deg = azimuth_deg

    @property
    def size_deg(self) -> float:
        """Zero for a table without steps. Whole degrees are the commonest, and are assumed at first."""
        if self._fine:
            return 0.0
        if self._smallest_deg <= _COARSEST_STEP_DEG:
            return self._smallest_deg
        # A quick table takes several steps between two reports.
        return _COARSEST_STEP_DEG if self._smallest_deg % _COARSEST_STEP_DEG == 0 else 1.0

    def explain(self, gap_deg: float) -> bool:
        """Return whether a table at rest may be `gap_deg` from its target. One that truncates 9.99 says 9."""
        return gap_deg < self.size_deg or (gap_deg == self.size_deg <= 1 and self._smallest_deg < math.inf)


class Turntable:
    """A positioner, and the angle at which it has to stand for a reading to count."""

    def __init__(self, devices: Devices, positioner: Connection[Positioner]) -> None:
        self.target_deg: float | None = None  # None until it is first turned, and after it was halted
        self.on_note: Callable[[str], None] = lambda message: None
        self._devices, self._positioner = devices, positioner
        self._table: PositionerTable = positioner.spec.table
        self._arrived = self._moved = False
        self._approach: _Approach | None = None  # of the turn under way; it outlasts a fault
        self._steps = _Steps()
        self._stands_deg = 0.0  # the target, or the step that the table came to rest on
        self._slowest_s = 0.0  # the longest that any progress has taken
        self._noted_deg = 0.0  # the largest step that the user was told of
        if not positioner.fault:
            with suppress(Exception):  # where it starts from only helps to show its steps
                self.azimuth()

    def aim(self, azimuth_deg: float) -> None:
        """Set the angle that `arrive` turns to, or raise SetupError and keep the old one."""
        check_turns(self._devices, [azimuth_deg])
        if azimuth_deg != self.target_deg:
            self._set_off(float(azimuth_deg), self.target_deg if self._arrived else None)

    def arrive(self) -> bool:
        """Return once the table has settled at its target, and say whether it had to turn."""
        if (target_deg := self.target_deg) is None or self._arrived:
            return False
        assert self._approach is not None
        self._moved = True
        with blaming(self._positioner):
            self._positioner.driver.move(target_deg)
            azimuth_deg = self._wait_for(target_deg, self._approach)
        if self._approach.astray:
            self.halt()
            # Blamed on no device, so that the table is not sent off again.
            raise DeviceError(
                f"[{self._positioner.spec.place}] the table moved away from {target_deg:g} degrees, and was "
                f"stopped at about {azimuth_deg:g}. Check its cables. It may be going the long way round to "
                "avoid its end stop: mount the surface in mid-range, and set zero_deg and limits_deg to "
                "suit. Otherwise check the sense of its motor, and close any other program that turns it."
            )
        if on_turned := self._devices.shared.get(ON_TURNED):
            on_turned(azimuth_deg)
        self._arrived, self._stands_deg = True, target_deg
        if apart_deg(azimuth_deg, target_deg) > self._table.tolerance_deg:
            self._stands_deg = azimuth_deg
            if (step_deg := self._steps.size_deg) > self._noted_deg:
                self._noted_deg = step_deg
                self.on_note(
                    f"The table reports {azimuth_deg:g} degrees when sent to {target_deg:g}, as it moves in "
                    f"steps of {step_deg:g}. The recorded azimuths are those asked for, and may be off "
                    "by a step."
                )
        return True

    def confirm(self) -> None:
        """Report a fault unless the table still stands at its target."""
        if self.target_deg is None or not self._arrived:
            return
        with blaming(self._positioner):
            azimuth_deg = self.azimuth()
            gap_deg = min(apart_deg(azimuth_deg, each) for each in (self.target_deg, self._stands_deg))
            if gap_deg > self._table.tolerance_deg:
                self._set_off(self.target_deg, None)
                raise DeviceError(
                    f"the table went from {self.target_deg:g} to {azimuth_deg:g} degrees by itself. "
                    "Check its brake, and close any other program that turns it."
                )

    def azimuth(self) -> float:
        azimuth_deg = float(self._positioner.driver.azimuth())
        if not math.isfinite(azimuth_deg):
            raise DeviceError(f"the table gave its angle as {azimuth_deg}. Check its encoder and its driver.")
        self._steps.see(azimuth_deg)
        return azimuth_deg

    def halt(self) -> None:
        """Stop the table if it was ever told to move. A turn that is cut short is not taken up again."""
        if not self._arrived:
            self.target_deg = None
        if self._moved:
            self._devices.halt()
            self._moved = False

    def _set_off(self, target_deg: float, from_deg: float | None) -> None:
        self.target_deg, self._arrived = target_deg, False
        self._approach = _Approach(target_deg, from_deg, self._table.tolerance_deg)

    def _wait_for(self, target_deg: float, approach: _Approach) -> float:
        """Poll until the table has settled, or has gone astray; return its angle."""
        table, steps = self._table, self._steps
        settle_s = (
            _SETTLE_S * (table.driver not in _WITHOUT_MOTOR) if table.settle_s is None else table.settle_s
        )
        may_step = "tolerance_deg" not in table.model_fields_set  # the user's own tolerance is kept to
        neared = time.perf_counter()
        inside: float | None = None  # since when it has been within tolerance
        while True:
            azimuth_deg, now = self.azimuth(), time.perf_counter()
            if approach.advanced(azimuth_deg):
                neared, self._slowest_s = now, max(self._slowest_s, now - neared)
            if approach.astray:
                return azimuth_deg
            gap_deg = apart_deg(azimuth_deg, target_deg)
            if gap_deg <= table.tolerance_deg:
                inside = now if inside is None else inside
                if now - inside >= settle_s:
                    return azimuth_deg
            elif may_step and steps.explain(gap_deg):
                inside, next_step_s = None, max(steps.size_deg / _SLOWEST_DEG_S, 2 * self._slowest_s)
                if now - neared > min(next_step_s, table.stall_s) + settle_s:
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
