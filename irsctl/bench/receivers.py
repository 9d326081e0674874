"""Reading a bench's receivers: discarding stale reads, averaging, and keeping track of their notes."""

import math
import time
from collections.abc import Sequence

from irsctl.bench.devices import Connection
from irsctl.bench.recovery import Log, blaming
from irsctl_drivers.interfaces import (
    NO_TONE,
    TONE_IN_DOUBT,
    DeviceError,
    Flushable,
    NoiseMeter,
    Reading,
    Receiver,
    simultaneously,
)
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, mean_db

# One read of noise scatters by 100%, and the mean of 64 by 0.5 dB. A slow receiver stops sooner.
_MOST_NOISE_READS, _FEWEST_NOISE_READS, _NOISE_TIME_S = 64, 8, 0.5
_LIMIT_DB = 1000  # beyond it a number is an instrument's code, such as 9.9E37, and no power


def mean_reading(reads: Sequence[Reading]) -> Reading:
    """Return the mean in watts. Coherent reads are averaged as fields, which also averages the noise away."""
    if len(reads) == 1:
        return reads[0]
    fields = [read.field for read in reads if read.field is not None]
    field = sum(fields, 0j) / len(reads)
    power_db = float(mean_db([read.power_db for read in reads]))
    notes = (TONE_IN_DOUBT,) if any(TONE_IN_DOUBT in read.notes for read in reads) else ()
    if not field or len(fields) < len(reads):
        return Reading(power_db, notes=notes)
    if reads[0].relative_phase:  # the noise has turned the phase that the others are measured against
        field *= db_to_amplitude(power_db) / abs(field)
        return Reading(power_db, field, notes=notes, relative_phase=True)
    return Reading(float(amplitude_to_db(field)), field, notes=notes)


class Receivers:
    """The receivers of a run. Lists have one entry for each.

    If `repeatable`, the number of reads never depends on how long they take.
    """

    def __init__(
        self, connections: Sequence[Connection[Receiver]], log: Log, repeatable: bool = False
    ) -> None:
        self._noise_time_s = math.inf if repeatable else _NOISE_TIME_S
        self.silent = [0] * len(connections)  # for how many patterns running each has found no tone
        self._connections, self._log = connections, log
        self._notes = [frozenset[str]()] * len(connections)

    def read(self, lags: Sequence[int], averages: Sequence[int] | None = None) -> list[Reading]:
        """Read each receiver: discard its `lags` stale reads, then average its `averages` reads."""
        readings = []
        with simultaneously(each.driver for each in self._connections):
            for index, lag in enumerate(lags):
                reads = [self._read(index) for _ in range(lag + (averages[index] if averages else 1))]
                readings.append(mean_reading(reads[lag:]))
        return readings

    def read_noise(self, lags: Sequence[int]) -> list[Reading]:
        """Return each receiver's mean power over many reads. The carrier is off, so no tone is expected."""
        readings = []
        for index, lag in enumerate(lags):
            deadline = time.perf_counter() + self._noise_time_s
            levels_db: list[float] = []
            while len(levels_db) - lag < (
                _MOST_NOISE_READS if time.perf_counter() < deadline else _FEWEST_NOISE_READS
            ):
                levels_db.append(self._read(index, carrier_off=True).power_db)
            readings.append(Reading(float(mean_db(levels_db[lag:]))))
        return readings

    @property
    def flushable(self) -> bool:
        """Whether `flush` makes every receiver's next read a fresh one."""
        return all(isinstance(each.driver, Flushable) for each in self._connections)

    def flush(self) -> None:
        """Discard whatever the receivers have queued."""
        for receiver in self._connections:
            if isinstance(receiver.driver, Flushable):
                with blaming(receiver):
                    receiver.driver.flush()

    def count_silence(self) -> None:
        """Update `silent` from the latest reads. Call it once for each pattern."""
        counts = zip(self.silent, self._notes, strict=True)
        self.silent = [count + 1 if NO_TONE in notes else 0 for count, notes in counts]

    def _read(self, index: int, carrier_off: bool = False) -> Reading:
        """Read one receiver once, and record its notes when they first appear."""
        receiver = self._connections[index]
        driver = receiver.driver
        with blaming(receiver):
            read = driver.read_noise() if carrier_off and isinstance(driver, NoiseMeter) else driver.read()
            if not abs(read.power_db) < _LIMIT_DB:  # also true of NaN
                raise DeviceError(
                    f"the reading {read.power_db} is no power in dB. Check the instrument's range."
                )
        notes = [note for note in read.notes if not (carrier_off and note == NO_TONE)]
        for note in notes:
            if note not in self._notes[index]:
                self._log("note", note, receiver.spec.place)
        self._notes[index] = frozenset(notes)
        return read
