"""Which elements still respond to their control lines, as far as power readings can show it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_units.arrays import Flags


class Verdict(IntEnum):
    """An element that never changes adds a constant field, as the direct path does. So readings cannot
    tell a dead element from a stuck one, nor name the state that it is stuck in."""

    GOOD = 0
    TOO_WEAK = 1
    STUCK_BIT = 2  # some control bits change the reflection and others do not
    DEAD_OR_STUCK = 3

    @property
    def label(self) -> str:
        return ("good", "too weak to judge", "stuck bit", "dead or stuck")[self]


_MARKS = ".?bX"  # one per verdict, in saved files


@dataclass(frozen=True, eq=False)
class Health:
    """A verdict for each element. Elements run row by row, one surface after the other."""

    verdicts: NDArray[np.uint8]  # (N,) values of Verdict
    stuck_bits: NDArray[np.uint8]  # (N,) mask of the bits of the state number that have no effect
    readings: int  # taken to make the map

    @property
    def frozen(self) -> Flags:
        """(N,) elements that no pattern can change. One with a stuck bit is still of use."""
        return self.verdicts == Verdict.DEAD_OR_STUCK

    @property
    def faulty(self) -> Flags:
        """(N,) elements with a fault of any kind."""
        return self.frozen | (self.verdicts == Verdict.STUCK_BIT)

    def counts(self) -> dict[str, int]:
        """Return the number of elements with each verdict, by its label."""
        return {verdict.label: int(np.sum(self.verdicts == verdict)) for verdict in Verdict}

    def to_json(self) -> dict[str, Any]:
        return {
            "verdicts": "".join(_MARKS[verdict] for verdict in self.verdicts),
            "stuck_bits": self.stuck_bits.tolist(),
            "readings": self.readings,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Health":
        marks = saved["verdicts"]
        if set(marks) - set(_MARKS) or len(marks) != len(saved["stuck_bits"]):
            raise ValueError("the saved element map is damaged. Calibrate again to make a new one.")
        return cls(
            verdicts=np.array([_MARKS.index(mark) for mark in marks], np.uint8),
            stuck_bits=np.array(saved["stuck_bits"], np.uint8),
            readings=int(saved["readings"]),
        )
