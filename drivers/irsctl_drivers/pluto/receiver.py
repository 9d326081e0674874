"""One receive channel of a Pluto, as a meter of one tone and a recorder of bursts."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from irsctl_drivers.interfaces import Capture, DeviceError, Identity, Reading, Shared
from irsctl_drivers.pluto.radio import shared_radio
from irsctl_drivers.pluto.receive_path import PathSettings, ReceivePath
from irsctl_units.decibels import db_to_amplitude

_Result = TypeVar("_Result")


class _SharedResults:
    """Hands each receiver the same n-th measurement for as long as a `block` is open."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_blocks = 0
        self._results: defaultdict[object, list[Any]] = defaultdict(list)
        self._taken: Counter[tuple[object, object]] = Counter()

    @contextmanager
    def block(self) -> Iterator[None]:
        self._open_blocks += 1
        try:
            yield
        finally:
            self._open_blocks -= 1
            if not self._open_blocks:
                self._results.clear()
                self._taken.clear()

    def take(self, receiver: object, kind: object, measure: Callable[[], _Result]) -> _Result:
        with self._lock:
            if not self._open_blocks:
                return measure()
            results, taken = self._results[kind], self._taken[receiver, kind]
            if taken == len(results):
                results.append(measure())
            self._taken[receiver, kind] += 1
            return results[taken]


class PlutoReceiver:
    """Reads the power of the tone within `search_hz` of `frequency_hz`.

    Readings are dBFS at one reference gain, `gain_db` or else 30 dB, whatever gain is in use; with
    `offset_db` added they are dBm. The gain never exceeds `gain_db`; without it, it is automatic.
    When both channels of a unit are in use, each reading has a field, whose phase is against channel 0.
    """

    emulator = "irsctl_drivers.emulators.iiod:PlutoEmulator"

    def __init__(
        self,
        *,
        uri: str,
        frequency_hz: float,
        channel: int = 0,
        gain_db: float | None = None,
        offset_db: float | None = None,
        samples: int = 4096,
        search_hz: float | None = None,
        timeout_s: float = 1.0,
        shared: Shared | None = None,
    ) -> None:
        settings = PathSettings(gain_db, samples, search_hz)
        _check(settings, channel, offset_db)
        self._radio = shared_radio(uri, timeout_s, shared)
        self._path: ReceivePath
        self._results: _SharedResults
        new = ReceivePath(self._radio, frequency_hz, settings), _SharedResults()
        self._path, self._results = new if shared is None else shared.setdefault(f"{uri} receivers", new)
        if self._path.settings != settings:
            raise ValueError(
                f"The users of the Pluto at {uri} are read from the same samples. "
                "Give them the same gain_db, samples and search_hz."
            )
        self._path.channels = sorted({*self._path.channels, channel})
        self._channel, self._offset_db = channel, offset_db

    @property
    def address(self) -> str:
        return self._radio.uri

    @property
    def unit(self) -> str:
        return "dBFS" if self._offset_db is None else "dBm"

    def open(self) -> Identity:
        identity = self._radio.acquire(self)
        self._path.set_up()
        channel = {"channel": str(self._channel)} if self._channel else {}
        return identity | channel | {"reference_gain_db": f"{self._path.reference_db:g}"}

    def close(self) -> None:
        self._radio.drop_buffer()
        self._radio.release(self)

    def retune(self, frequency_hz: float) -> float:
        self._require_open()
        return self._path.retune(frequency_hz)

    def simultaneous(self) -> AbstractContextManager[None]:
        return self._results.block()

    def flush(self) -> None:
        self._radio.drop_buffer()

    def read(self) -> Reading:
        return self._calibrated(self._take("tone", lambda: self._path.read(carrier_on=True)))

    def read_noise(self) -> Reading:
        return self._calibrated(self._take("noise", lambda: self._path.read(carrier_on=False)))

    def capture(self, duration_s: float) -> Capture:
        capture = self._take(("capture", duration_s), lambda: self._path.capture(duration_s))
        if not self._offset_db:
            return capture
        scale = db_to_amplitude(self._offset_db)
        full_scale = capture.full_scale and capture.full_scale * scale
        return replace(capture, samples=capture.samples * scale, full_scale=full_scale)

    def _take(self, kind: object, measure: Callable[[], list[_Result]]) -> _Result:
        """Return this channel's part of a measurement of all channels."""
        self._require_open()
        return self._results.take(self, kind, measure)[self._path.channels.index(self._channel)]

    def _calibrated(self, reading: Reading) -> Reading:
        if not self._offset_db:
            return reading
        field = reading.field and reading.field * db_to_amplitude(self._offset_db)
        return replace(reading, power_db=reading.power_db + self._offset_db, field=field)

    def _require_open(self) -> None:
        if not self._radio.held_by(self):
            raise DeviceError(f"The Pluto at {self.address} is not open. Open it before reading.")


def _check(settings: PathSettings, channel: int, offset_db: float | None) -> None:
    gain_db, samples, search_hz = settings.gain_db, settings.samples, settings.search_hz
    if channel not in (0, 1):
        raise ValueError(
            f"A Pluto has no channel = {channel}. Give 0, or 1 for RX2 of a unit in AD9361 mode."
        )
    if gain_db is not None and not -10 <= gain_db <= 73:
        raise ValueError(
            f"gain_db = {gain_db:g} is outside every Pluto's range. Give -10 to 73 dB "
            "(less in some bands), or leave it out for automatic gain."
        )
    if offset_db is not None and not abs(offset_db) <= 200:
        raise ValueError(f"offset_db = {offset_db:g} is out of range. Give dBm minus dBFS, within 200 dB.")
    if not 1024 <= samples <= 2**20 or samples % 4:
        raise ValueError(f"samples = {samples} cannot be captured. Give a multiple of 4, 1024 to {2**20}.")
    if search_hz is not None and not 20e3 <= search_hz <= 500e3:
        raise ValueError(f"search_hz = {search_hz:g} is out of range. Give 20e3 to 500e3, or leave it out.")
