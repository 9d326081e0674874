"""Setting a bench's devices, and keeping track of what they are set to. The loop adds the readings."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from irsctl.bench.devices import ANY_FAULT, Devices
from irsctl.bench.recovery import Recovery, blaming
from irsctl.bench.signals import uninterrupted
from irsctl.bench.turning import Turntable, check_azimuth
from irsctl.runs.entries import Event, EventKind
from irsctl.runs.writer import Recorder
from irsctl_drivers.interfaces import DeviceError, PatternTable, SetupError, Tunable
from irsctl_units.arrays import Complexes, States


class BenchState:
    """The patterns, carrier, frequency and azimuth of a bench. Each change is retried after a fault.

    The carrier goes off, and the table stops, when the `with` block ends.
    """

    def __init__(self, devices: Devices, recorder: Recorder | None = None) -> None:
        self.devices, self.layout, self.controls = devices, devices.bench.layout, devices.controls
        self.recovery = Recovery(self.log, self.controls, devices.bench.patience_s)
        self.table = Turntable(devices, devices.positioner) if devices.positioner else None
        self.tuned_hz: float | None = None  # None until the first retuning
        self._recorder = recorder
        self._held: list[States | None] = [None] * len(devices.surfaces)
        self._carrier: tuple[complex, ...] | None = None  # the precoder in force; () for the default one
        self._transmitted = self._unsettled = self._mistuned = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self.rest(error)

    def rest(self, error: BaseException | None = None) -> None:
        """Stop the table and switch the carrier off. A later reading switches it on again.

        If that fails, it is noted on `error`, the exception under way; without one it is raised.
        """
        failures = []
        with uninterrupted():
            for step in (self.table and self.table.halt, self._transmitted and self.silence):
                try:
                    if step:
                        step()
                except ANY_FAULT as failure:
                    failures.append(str(failure))
        if failures and error is None:
            raise DeviceError("\n".join(failures))
        if failures and error is not None:
            error.add_note("\n".join(failures))

    def silence(self) -> None:
        """Switch the carrier off, whoever switched it on."""
        self._carrier = None
        self.devices.silence()
        self._transmitted = False

    def leave(self, patterns: Sequence[States]) -> None:
        """Make sure that the boards hold `patterns`, without a reading."""

        def attempt(again: bool) -> None:
            self._write(patterns, again)
            self._confirm_boards()

        self.recovery.persist(attempt)

    def transmit(self, precoder: Complexes | None = None) -> None:
        """Switch the carrier on, without a reading."""

        def attempt(again: bool) -> None:
            self._retune()
            self._set_carrier(precoder, again)

        self.recovery.persist(attempt)

    def turn(self, azimuth_deg: float) -> None:
        """Turn the table, and return once it has arrived and settled."""
        check_azimuth(self.devices.bench, azimuth_deg)
        assert self.table is not None, "the positioner was not opened"
        table = self.table
        table.aim(azimuth_deg)
        try:
            self.recovery.persist(lambda _again: table.arrive(), refusals_last=True)
        except Exception:
            with suppress(DeviceError):  # the end of the run tries again, and tells
                table.halt()
            raise

    def tune(self, frequency_hz: float) -> None:
        """Retune the transmitter and every receiver. If one refuses, all stay at the old frequency."""
        transmitter, before_hz = self.devices.transmitter, self.tuned_hz
        if frequency_hz == (before_hz or self.layout.frequency_hz):
            self.tuned_hz = frequency_hz
            return
        if transmitter and not (
            isinstance(transmitter.driver, Tunable) or transmitter.spec.takes("frequency_hz")
        ):
            raise ValueError(
                "the transmitter's driver has one fixed frequency. Give it a method `retune`, or the "
                "argument frequency_hz."
            )
        self.tuned_hz, self._mistuned = frequency_hz, True
        try:
            self.recovery.persist(lambda _again: self._retune(), refusals_last=True)
        except BaseException as error:
            self.tuned_hz = before_hz  # at the latest, the next reading goes back there
            if isinstance(error, ValueError | SetupError):
                self.recovery.persist(lambda _again: self._retune())
            raise

    def read_back(self) -> list[States]:
        """Return the pattern that each board holds."""

        def attempt(_again: bool) -> list[States]:
            patterns = []
            for surface, mounted in zip(self.devices.surfaces, self.layout.surfaces, strict=True):
                with blaming(surface):
                    patterns.append(mounted.wiring.from_wire(surface.driver.read_back()))
            return patterns

        return self.recovery.persist(attempt)

    def preload(self, controls: Sequence[States]) -> None:
        """Offer patterns to each board that has a table for them."""
        by_surface = list(zip(*(self.layout.expand(states) for states in controls), strict=True))

        def attempt(_again: bool) -> None:
            for surface, mounted, patterns in zip(
                self.devices.surfaces, self.layout.surfaces, by_surface, strict=True
            ):
                if isinstance(surface.driver, PatternTable):
                    with blaming(surface):
                        surface.driver.preload([mounted.wiring.to_wire(pattern) for pattern in patterns])

        self.recovery.persist(attempt)

    def reconnect(self) -> None:
        """Close and open every device. After an interrupt, one may still owe the reply to an old request."""
        self._held, self._carrier = [None] * len(self._held), None
        for device in reversed(self.devices.all):  # all first, since some share a connection
            device.close()
        for device in self.devices.all:
            self.recovery.reconnect(device)

    @property
    def transmitting(self) -> bool:
        return self._carrier is not None

    @property
    def azimuth_deg(self) -> float | None:
        """The angle that the table was turned to; None before the first turn, or after one was cut short."""
        return self.table.target_deg if self.table else None

    def log(self, kind: EventKind, message: str, device: str = "") -> None:
        if self._recorder:
            self._recorder.append(Event(self._recorder.time_s, kind, message, device))

    def _prepare(self, patterns: Sequence[States], precoder: Complexes | None, again: bool) -> None:
        """Bring every device to the state that a reading needs. `again` trusts nothing set before."""
        self._retune()
        if self.table:
            self.table.arrive()
        self._set_carrier(precoder, again)
        self._write(patterns, again)

    def _retune(self) -> None:
        if self._mistuned:
            self._carrier = None  # a transmitter that is opened anew starts with its carrier off
            for radio in self.devices.radios:
                with blaming(radio):
                    radio.tune(self.tuned_hz or self.layout.frequency_hz)
            self._mistuned = False

    def _set_carrier(self, precoder: Complexes | None, again: bool) -> None:
        transmitter, wanted = self.devices.transmitter, () if precoder is None else tuple(precoder)
        if transmitter and (again or wanted != self._carrier):
            self._carrier, self._transmitted, self._unsettled = None, True, True
            with blaming(transmitter):
                transmitter.driver.start(precoder)
            self._carrier = wanted

    def _write(self, patterns: Sequence[States], again: bool) -> None:
        for index, (surface, pattern) in enumerate(zip(self.devices.surfaces, patterns, strict=True)):
            held = self._held[index]
            if again or held is None or not np.array_equal(held, pattern):
                self._held[index], self._unsettled = None, True
                with blaming(surface):
                    surface.driver.write(self.layout.surfaces[index].wiring.to_wire(pattern))
                self._held[index] = pattern.copy()

    def _confirm_boards(self) -> None:
        for surface in self.devices.surfaces:
            with blaming(surface):
                surface.driver.confirm()

    def _confirm(self) -> None:
        self._confirm_boards()
        if self.devices.transmitter and self._carrier is not None:
            with blaming(self.devices.transmitter):
                self.devices.transmitter.driver.confirm()
        if self.table:
            self.table.confirm()
