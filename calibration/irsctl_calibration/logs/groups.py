"""The elements that a log cannot tell apart, because they always switched together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.logs.log import LoggedSurface
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Flags, States

CONSTANT = -1  # the label of an element that never changed

_Numbers = NDArray[np.intp]


def label_equal(rows: States) -> _Numbers:
    """Return a number for each row, shared by equal rows and counted in the order they first appear."""
    labels: dict[bytes, int] = {}
    return np.array([labels.setdefault(row.tobytes(), len(labels)) for row in rows], dtype=np.intp)


def gang_leaders(surfaces: Sequence[LoggedSurface]) -> _Numbers:
    """Return, for each of the N elements, the first of those that are ganged with it."""
    leaders, start = [], 0
    for surface in surfaces:
        (down, across), numbers = surface.block, start + np.arange(surface.size).reshape(surface.shape)
        leaders.append(numbers[::down, ::across].repeat(down, axis=0).repeat(across, axis=1).ravel())
        start += surface.size
    return np.concatenate(leaders)


@dataclass(frozen=True, eq=False)
class Groups:
    """A group's state is that of its first element. No group spans two surfaces."""

    surfaces: tuple[LoggedSurface, ...]
    label: _Numbers  # (N,) each element's group, or CONSTANT
    first_row: States  # (N,)

    @classmethod
    def find(cls, states: States, surfaces: Sequence[LoggedSurface]) -> "Groups":
        """Return the groups in (M, N) patterns. 1-bit elements that are always opposite share one too."""
        label, start = np.full(states.shape[1], CONSTANT, dtype=np.intp), 0
        for surface in surfaces:
            own = states[:, start : start + surface.size]
            switching = np.flatnonzero(own.min(axis=0) != own.max(axis=0))
            histories = np.ascontiguousarray(own.T)[switching]
            if surface.bits == 1:
                histories ^= histories[:, :1].copy()
            label[start + switching] = label.max() + 1 + label_equal(histories)
            start += surface.size
        return cls(tuple(surfaces), label, states[0].copy())

    @cached_property
    def switching(self) -> Flags:
        return self.label != CONSTANT

    @cached_property
    def first_elements(self) -> _Numbers:
        """(K,) the first element of each group."""
        return np.flatnonzero(self.switching)[np.unique(self.label[self.switching], return_index=True)[1]]

    @property
    def count(self) -> int:
        return len(self.first_elements)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Groups on each surface."""
        ends = np.cumsum([0, *(surface.size for surface in self.surfaces)])
        return tuple(np.diff(np.searchsorted(self.first_elements, ends)).tolist())

    @property
    def kind(self) -> str:
        """ "element", "column", "row" or "mixed": what each group is, or is a union of."""
        if self.count == self.switching.sum():
            return "element"
        if len(self.surfaces) == 1:
            grid = self.label.reshape(self.surfaces[0].shape)
            for kind, lines in (("column", grid), ("row", grid.T)):
                if len(lines) > 1 and np.all(lines == lines[0]):
                    return kind
        return "mixed"

    @cached_property
    def _opposite(self) -> States:
        """(N,) 1 where an element is always in the other state than its group."""
        return (self.first_row != self.first_row[self.first_elements[self.label]]) * self.switching.astype(
            np.uint8
        )

    def pattern(self, states: States) -> States:
        """Return the (N,) pattern for (K,) states of the groups. A constant element stays as logged."""
        return np.where(self.switching, states[self.label] ^ self._opposite, self.first_row)

    def covers(self, states: States) -> Flags:
        """Return which of (M, N) patterns keep the groups together and the constant elements as logged."""
        expected = np.where(
            self.switching, states[:, self.first_elements[self.label]] ^ self._opposite, self.first_row
        )
        return np.all(states == expected, axis=1)

    def per_element(self, link: LinkModel) -> LinkModel:
        """Return a model of the groups as one of the elements, each with an equal share of the gain."""
        share = self.switching / np.bincount(self.label[self.switching])[self.label]
        gains = link.gains[self.label] * share * (1 - 2.0 * self._opposite)
        sizes = tuple(surface.size for surface in self.surfaces)
        wide = replace(link, gains=gains, sizes=sizes, spread=link.spread[self.label] * np.sqrt(share))
        shift = link.field(self.first_row[self.first_elements]) - wide.field(self.first_row)
        return replace(wide, direct=wide.direct + complex(shift))
