"""What a strategy may know, what it asks for and what it is told.

A strategy is a generator: `seen = yield probe` asks for one pattern and is told its readings, and
the generator's return value is the outcome. It does no I/O, reads no clock and draws only from the
`numpy.random.Generator` it is given, so replaying a record into it rebuilds its state. It takes the
pattern and the purpose from `seen.probe`, since a record made by another release or on another machine
may differ from what it asked for.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from irsctl_calibration.model.coupling import Coupling
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Complexes, Flags, Reals, States

# "noise" is read with the carrier off, and "burst" while the boards play their cycle: neither is a reading
# of the probe's pattern.
Purpose = Literal["zeros", "random", "search", "check", "verify", "hold", "noise", "burst"]


@dataclass(frozen=True, eq=False)
class Panel:
    """One surface as a strategy sees it: ganged elements count as one, and row 0 is at the top."""

    rows: int
    columns: int
    cell: Complexes  # (2**bits,) declared reflection of each state; the real cell may differ
    pitch: tuple[float, float] = (0.5, 0.5)  # across and down, in wavelengths
    coupling: Coupling | None = None  # learned earlier, in any room

    @property
    def size(self) -> int:
        return self.rows * self.columns


@dataclass(frozen=True, eq=False)
class Rig:
    """A bench without its channel. Patterns are flat: row by row, one panel after the other."""

    panels: tuple[Panel, ...]
    users: int = 1  # receivers read for every probe
    antennas: int = 1
    frozen: Flags | None = None  # (N,) elements known to be dead or stuck
    controls_carrier: bool = False  # the bench can switch the carrier off, so "noise" probes are answered
    burst_slot_s: float | None = None  # the slot of a burst; None where "burst" probes cannot be answered
    coherent: bool = False  # readings carry a phase that holds from one to the next

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(panel.size for panel in self.panels)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @cached_property
    def levels(self) -> States:
        """(N,) number of states of each element. A column of `reflection` past it repeats modulo it."""
        return np.repeat([len(panel.cell) for panel in self.panels], self.sizes).astype(np.uint8)

    @cached_property
    def reflection(self) -> Complexes:
        """(N, S) declared reflection of each element in each state."""
        return reflection_table(tuple(panel.cell for panel in self.panels), self.sizes)

    def random_states(self, rng: np.random.Generator) -> States:
        return rng.integers(self.levels, dtype=np.uint8)


@dataclass(frozen=True)
class Goal:
    """What to optimise. Users are numbered as in `Observation.power_db`."""

    targets: tuple[int, ...] = (0,)
    nulls: tuple[int, ...] = ()
    weights: tuple[float, ...] | None = None  # one per target
    objective: Literal["sum-rate", "min-power"] = "sum-rate"  # how several targets are combined
    noise_db: tuple[float, ...] | None = None  # per user, for rates; None: as the readings show it


@dataclass(frozen=True, eq=False)
class Probe:
    """One pattern to measure. Each probe counts as one reading of the budget."""

    states: States  # (N,)
    purpose: Purpose = "search"  # "random" promises a uniform draw, "hold" a beam in service
    precoder: Complexes | None = None  # (antennas,), of norm at most 1; None with one antenna
    upcoming: tuple[States, ...] = ()  # patterns about to be shown repeatedly, for a board's table
    capture_s: float = 0.0  # how long a "burst" probe listens


@dataclass(frozen=True, eq=False)
class Observation:
    probe: Probe
    power_db: Reals  # (users,) always finite
    field: Complexes | None = None  # (users,) from coherent receivers, NaN for others; |field|^2 is power
    valid: bool = True  # False: the reading failed, and `power_db` only holds its place
    links: tuple[LinkModel | None, ...] = ()  # from a "burst" probe: each user's channel, or None if unheard
    # (users,) from the channels of one radio: the phase that they share is new at each reading.
    relative_field: Complexes | None = None


@dataclass(frozen=True, eq=False)
class Beam:
    """The outcome of a search. Arrays of powers are (users,), in each receiver's unit."""

    states: States
    power_db: Reals  # mean, in watts, of fresh readings of `states`
    zeros_db: Reals  # the all-zeros pattern; NaN if the budget left no room to measure it
    random_mean_db: Reals  # mean power of random patterns
    stop_reason: str
    predicted_db: Reals | None = None
    left_db: float | None = None  # how far `states` may be below the optimum: a bound for 9 runs in 10
    links: tuple[LinkModel, ...] = ()  # one per user, or none for a method that fits no model
    reused: bool = False  # saved models were confirmed and used
    notes: tuple[str, ...] = ()  # sentences for the user
    precoder: Complexes | None = None  # (antennas, targets)
    sinr_db: Reals | None = None  # (targets,) measured
    predicted_sinr_db: Reals | None = None
    power_error_db: Reals | None = None  # half-width of a 95% interval, as are all errors here
    gain_db: Reals | None = None  # NaN where it could not be measured
    gain_error_db: Reals | None = None
    sinr_error_db: Reals | None = None
    # Predicted rates: at the start, after the named method, and after the polish.
    solver_rates: tuple[float, float, float] | None = None
    fallbacks: tuple[str, ...] = ()
    least_depth_db: Reals | None = None  # of a null on the noise floor, under the random mean; else NaN


@dataclass(frozen=True, eq=False)
class Learned:
    """The outcome of a calibration, one entry per user."""

    links: tuple[LinkModel, ...]
    check_rms_db: Reals  # error on patterns that the fit had not seen
    random_mean_db: Reals
    notes: tuple[str, ...] = ()
    check_error_db: Reals | None = None  # half-width of a 95% interval around `check_rms_db`
    random_mean_error_db: Reals | None = None


Outcome = TypeVar("Outcome")
Search = Generator[Probe, Observation, Outcome]


def drive(search: Search[Outcome], observe: Callable[[Probe], Observation]) -> Outcome:
    """Run a strategy to its end, answering each probe with `observe`."""
    seen: Observation | None = None
    while True:
        try:
            probe = next(search) if seen is None else search.send(seen)
        except StopIteration as end:
            return end.value
        seen = observe(probe)
