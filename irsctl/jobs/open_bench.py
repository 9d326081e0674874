"""The bench as an object, for a user's own program, for `serve` and for `compare`."""

import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from irsctl.bench.recording import Recording
from irsctl.bench.signals import errors_under_way, in_main_thread
from irsctl.config.given_patterns import Pattern, checked_patterns
from irsctl.config.schema import checked_frequency
from irsctl.jobs.measurements import Measurement, Measurements
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_units.arrays import Complexes, States
from irsctl_units.frequency import format_frequency
from irsctl_units.wording import counted

Progress = Callable[[int, int | None], None]

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


class Lifetime:
    """What closing a Bench lets go of. It stands apart, so that a dropped Bench can still be closed."""

    def __init__(self) -> None:
        self.stack = ExitStack()
        self.lock = threading.RLock()  # held while a call uses the devices
        self.in_main_thread = False  # where the latest call was made
        self.closed = False
        self._older_errors = errors_under_way()

    @property
    def error(self) -> BaseException | None:
        """What is ending the user's program, for one that has no `with` block to be told by."""
        return next((each for each in errors_under_way() if each not in self._older_errors), None)

    def close(self, error: BaseException | None = None) -> None:
        """End the run: as finished, or with the status that `error` gives."""
        with self.lock:
            self.closed = True
            self.stack.__exit__(type(error) if error else None, error, error.__traceback__ if error else None)


def _using_devices(
    method: Callable[Concatenate["Bench", _Arguments], _Value],
) -> Callable[Concatenate["Bench", _Arguments], _Value]:
    """Let one call at a time use the devices, and leave them safe and usable if it is cut short."""

    @wraps(method)
    def guarded(bench: "Bench", /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        loop = bench._loop
        with bench._lifetime.lock:
            if bench._lifetime.closed:
                if loop.controls.stop_reason:
                    raise DeviceError(f"{loop.controls.stop_reason} Call irsctl.connect again.")
                raise ValueError("this bench is closed. Call irsctl.connect again.")
            bench._lifetime.in_main_thread = in_main_thread()
            try:
                if bench._cut_short:
                    loop.reconnect()
                    bench._cut_short = False
                return method(bench, *arguments, **keywords)
            except (ValueError, TypeError, SetupError):  # refused, so nothing has changed
                raise
            except BaseException as error:
                bench._cut_short = True
                loop.rest(error)
                raise

    return guarded


class Bench:
    """The devices of a bench file, as one recorded run. `irsctl.connect` makes it.

    Every reading is settled, confirmed and recorded, and device faults are recovered from. The carrier comes
    on with the first reading. It goes off, and the table stops, when a call is interrupted or fails, and when
    the bench is closed.
    """

    def __init__(self, recording: Recording, lifetime: Lifetime | None = None) -> None:
        self._recording, self._loop, self._lifetime = recording, recording.loop, lifetime or Lifetime()
        self._devices, self._layout = recording.loop.devices, recording.loop.layout
        self._units = dict(zip(self._devices.users, self._devices.units, strict=True))
        self._precoder: Complexes | None = None
        self._carrier_wanted = True
        self._cut_short = False

    def __enter__(self) -> "Bench":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._lifetime.close(error)

    def close(self) -> None:
        """Switch the carrier off, stop the table, free the devices and end the record. The pattern stays."""
        error = self._lifetime.error
        try:
            if error:  # first, since a failure here would only be a note on an error that may be handled
                self.reset()
        finally:
            self._lifetime.close(error)

    def __repr__(self) -> str:
        surfaces = ", ".join(
            f"{each.name} {each.shape[0]}x{each.shape[1]} of {counted(each.bits, 'bit')}"
            for each in self._layout.surfaces
        )
        return (
            f"<Bench{' (simulated)' * self.simulated}: {surfaces}; {', '.join(self.users)}; "
            f"{format_frequency(self.frequency_hz)}; {counted(self.readings, 'reading')} in {self.run.name}"
            f"{'; closed' * self._lifetime.closed}>"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns) of a pattern. With several surfaces it is (elements,), one after the other."""
        shapes = list(self.surfaces.values())
        return shapes[0] if len(shapes) == 1 else (sum(rows * columns for rows, columns in shapes),)

    @property
    def bits(self) -> int:
        """States run from 0 to 2**bits - 1. With several surfaces, the fewest bits that any has."""
        return min(surface.bits for surface in self._layout.surfaces)

    @property
    def surfaces(self) -> dict[str, tuple[int, int]]:
        """(rows, columns) of each surface, by name."""
        return {surface.name: surface.shape for surface in self._layout.surfaces}

    @property
    def cells(self) -> dict[str, Complexes]:
        """Each surface's declared reflection in each state, at the present frequency."""
        layout = self._devices.bench.layout_at(self.frequency_hz)
        return {surface.name: surface.cell for surface in layout.surfaces}

    @property
    def users(self) -> list[str]:
        return list(self._units)

    @property
    def units(self) -> dict[str, str]:
        """Each user's unit of power: "dBm", "dBFS" or "dB"."""
        return dict(self._units)

    @property
    def antennas(self) -> int:
        return self._devices.antennas

    @property
    def simulated(self) -> bool:
        return self._devices.bench.simulated

    @property
    def run(self) -> Path:
        """The run's folder, which `irsctl report` and `irsctl export` read."""
        return self._recording.recorder.folder

    @property
    def readings(self) -> int:
        return self._loop.readings

    @property
    def notes(self) -> list[str]:
        """What the bench has had to warn of, and what was given to `note`."""
        return list(self._recording.notes)

    @property
    def frequency_hz(self) -> float:
        return self._loop.tuned_hz or self._layout.frequency_hz

    @property
    def azimuth_deg(self) -> float | None:
        """The angle that the table was turned to; None before the first turn, or after one was cut short."""
        return self._loop.azimuth_deg

    @property
    def precoder(self) -> Complexes | None:
        """(antennas,) weights of the transmitter; None for its default."""
        return None if self._precoder is None else self._precoder.copy()

    @property
    def carrier(self) -> bool | None:
        """Whether the carrier is on now; None if the bench has no transmitter of its own."""
        return self._loop.transmitting if self._devices.transmitter else None

    @_using_devices
    def measure(self, states: Pattern | None = None) -> Measurement:
        """Set a pattern, or keep the one on the boards, and read every user.

        `states` is an array of `shape`, a flat row, hex text, or a mapping from surface names to those.
        """
        return self._measure(
            self._loop.read_back() if states is None else checked_patterns(self._layout, states)
        )

    @_using_devices
    def measure_many(self, patterns: Iterable[Pattern], progress: Progress | bool = False) -> Measurements:
        """Measure each of `patterns`, after checking them all.

        `progress` is True for a bar with the time left, or a function that takes (done, total). If the call
        is cut short, the exception has the readings so far as its attribute `measurements`.
        """
        if isinstance(patterns, str | Mapping) or not isinstance(patterns, Iterable):
            raise ValueError("measure_many takes a list or an array of patterns. For one, call measure.")
        checked, done = [checked_patterns(self._layout, pattern) for pattern in patterns], []
        with ExitStack() as stack:
            update = _progress_bar(stack, len(checked)) if progress is True else progress
            try:
                for each in checked:
                    done.append(self._measure(each))
                    if update:
                        update(len(done), len(checked))
            except BaseException as error:
                vars(error)["measurements"] = Measurements(self._units, done)
                raise
        return Measurements(self._units, done)

    @_using_devices
    def apply(self, states: Pattern) -> None:
        """Put a pattern on the boards, without a reading."""
        self._loop.leave(checked_patterns(self._layout, states))

    def pattern(self) -> States:
        """Return the states that the boards hold, as an array of `shape`."""
        return np.concatenate([each.ravel() for each in self._held()]).reshape(self.shape)

    @_using_devices
    def _held(self) -> list[States]:
        return self._loop.read_back()

    @_using_devices
    def tune(self, frequency_hz: float | str) -> None:
        """Retune the transmitter and every receiver, to 3.6e9 or "3.6 GHz", and check what they read back."""
        was_on = self._loop.transmitting
        try:
            self._loop.tune(checked_frequency(frequency_hz))
        except (ValueError, SetupError):
            self._transmit_if(was_on)
            raise
        self._transmit_if(was_on)

    @_using_devices
    def turn(self, azimuth_deg: float) -> None:
        """Turn the table, and return once it has arrived and settled."""
        self._loop.turn(azimuth_deg)

    @_using_devices
    def set_precoder(self, weights: ArrayLike | None) -> None:
        """Give the transmit antennas complex weights of norm 1 or less; None restores the default."""
        self._require_transmitter("precoder")
        self._precoder = None if weights is None else _checked_weights(weights, self.antennas)
        self._transmit_if(self._loop.transmitting)

    @_using_devices
    def set_carrier(self, on: bool) -> None:
        """Switch the carrier on or off. While it is off, `measure` reads each receiver's noise."""
        self._require_transmitter("carrier")
        if on not in (True, False):
            raise ValueError(f"the carrier cannot be {on!r:.40}. Give True or False.")
        self._carrier_wanted = bool(on)
        if on:
            self._loop.transmit(self._precoder)
        else:
            self._loop.silence()

    def reset(self) -> None:
        """Switch the carrier off until the next reading, stop the table and restore the default precoder."""
        with self._lifetime.lock:
            self._precoder, self._carrier_wanted = None, True
            if not self._lifetime.closed:
                self._loop.rest()

    @_using_devices
    def note(self, message: str) -> None:
        """Write a remark into the record, such as "door opened"."""
        self._recording.note(str(message))

    def _measure(self, patterns: list[States]) -> Measurement:
        if self._carrier_wanted:
            self._recording.learn_timing()
            measured = self._loop.measure(patterns, "user", self._precoder)
        else:
            measured = self._loop.measure_noise(patterns)
        return Measurement(self._units, measured, self.frequency_hz)

    def _transmit_if(self, on: bool) -> None:
        if on:
            self._loop.transmit(self._precoder)

    def _require_transmitter(self, setting: str) -> None:
        if self._devices.transmitter is None:
            raise ValueError(f"this bench does not control the {setting}. Add a [transmitter] to its file.")


def _checked_weights(weights: ArrayLike, antennas: int) -> Complexes:
    try:
        values = np.array(weights, dtype=complex).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0, dtype=complex)
    if len(values) != antennas or not np.isfinite(values).all():
        raise ValueError(
            f"the transmitter has {counted(antennas, 'antenna')}. Give one complex weight for each."
        )
    norm = float(np.linalg.norm(values))
    if not 0 < norm <= 1 + 1e-4:  # weights that were typed with four digits pass
        raise ValueError(f"the precoder's norm is {norm:.4g}. Scale it to above 0 and at most 1.")
    return values / max(norm, 1.0)


def _progress_bar(stack: ExitStack, total: int) -> Progress:
    from rich.console import Console
    from rich.progress import Progress as Bars

    bars = stack.enter_context(Bars(console=Console(stderr=True)))
    task = bars.add_task("patterns", total=total)
    return lambda done, _total: bars.update(task, completed=done)
