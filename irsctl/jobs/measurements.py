"""What `Bench.measure` and `Bench.measure_many` return."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from irsctl.runs.entries import Measured
from irsctl_calibration.io.settings import unknown
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.frequency import format_frequency
from irsctl_units.wording import counted, level

_Value = TypeVar("_Value")


class _ByUser(Mapping[str, _Value]):
    def __init__(self, units: dict[str, str]) -> None:
        self.units = units  # "dBm", "dBFS" or "dB" for each user, in the bench file's order

    def __iter__(self) -> Iterator[str]:
        return iter(self.units)

    def __len__(self) -> int:
        return len(self.units)

    def _index(self, user: str) -> int:
        if user not in self.units:
            raise KeyError(str(unknown("user", str(user), self.units)))
        return list(self.units).index(user)


class Measurement(_ByUser[float]):
    """One pattern's readings: `measurement["user2"]` is that user's power in dB."""

    def __init__(self, units: dict[str, str], measured: Measured, frequency_hz: float) -> None:
        super().__init__(units)
        self._measured = measured
        self.frequency_hz = frequency_hz
        self.azimuth_deg = measured.azimuth_deg  # None unless the table was turned
        self.time_s = measured.time_s  # since the run began
        self.relative_phase = measured.relative_phase  # only differences between users' phases then hold

    def __getitem__(self, user: str) -> float:
        return self._measured.power_db[self._index(user)]

    @property
    def power_db(self) -> Reals:
        """(users,) the powers, in the bench file's order."""
        return np.array(self._measured.power_db)

    @property
    def field(self) -> dict[str, complex]:
        """The complex field of each user with a coherent receiver; its squared magnitude is the power."""
        fields = zip(self.units, self._measured.field or (), strict=False)
        return {user: complex(*pair) for user, pair in fields if pair}

    def __repr__(self) -> str:
        fields = self.field
        parts = [
            f"{user} {level(self[user], unit, '.2f')}"
            + (f" at {level(np.angle(fields[user], deg=True), 'deg')}" if user in fields else "")
            for user, unit in self.units.items()
        ]
        setting = format_frequency(self.frequency_hz)
        if self.azimuth_deg is not None:
            setting += f", azimuth {self.azimuth_deg:g} deg"
        if self.relative_phase:
            setting += ", relative phases"
        if not self._measured.shows_pattern:
            setting += ", carrier off"
        return f"<Measurement at {setting}: {', '.join(parts)}>"


class Measurements(_ByUser[Reals]):
    """Many patterns' readings: `measurements["user2"]` is that user's (patterns,) powers in dB."""

    def __init__(self, units: dict[str, str], each: Sequence[Measurement]) -> None:
        super().__init__(units)
        self.each = list(each)  # one Measurement for each pattern
        self.power_db: Reals = np.array([one.power_db for one in each]).reshape(len(each), len(units))

    def __getitem__(self, user: str) -> Reals:
        return self.power_db[:, self._index(user)]

    @property
    def field(self) -> dict[str, Complexes]:
        """The (patterns,) complex fields of each user with a coherent receiver."""
        fields = [one.field for one in self.each]
        coherent = [user for user in self.units if any(user in one for one in fields)]
        return {user: np.array([one.get(user, complex("nan")) for one in fields]) for user in coherent}

    def __repr__(self) -> str:
        parts = [
            f"\n  {user}: {self[user].min():z.2f} to {level(self[user].max(), unit, '.2f')}, "
            f"strongest at index {self[user].argmax()}"
            for user, unit in self.units.items()
            if self.each
        ]
        return f"<Measurements of {counted(len(self.each), 'pattern')}{''.join(parts)}>"
