"""Running a strategy on a bench, from its start or from a record."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, cast

from irsctl.bench.devices import Devices, connected
from irsctl.bench.fingerprint import bench_setup, receiver_setups
from irsctl.bench.loop import Loop, observation
from irsctl.bench.recording import Recording, RunCallbacks, Summary, new_recording, start_line
from irsctl.bench.timing import NO_TONE_PROBLEM
from irsctl.config.file import BenchFile
from irsctl.runs.calibrations import Calibration, find_calibration
from irsctl.runs.couplings import find_coupling
from irsctl.runs.entries import Measured
from irsctl.runs.replay import Replay
from irsctl.search.protocol import Observation, Probe, Purpose, Rig, Search
from irsctl_calibration.health.element_map import Health
from irsctl_calibration.model.link import pairs
from irsctl_drivers.interfaces import DeviceError

MAX_BUDGET = 1_000_000


@dataclass(frozen=True)
class Job(ABC):
    """A command's arguments. They go in the record, from which `resume` makes the same job again."""

    command: ClassVar[str]
    resumable: ClassVar[bool] = True

    budget: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.budget is not None and not (
            isinstance(self.budget, Integral) and 1 <= self.budget <= MAX_BUDGET
        ):
            raise ValueError(
                f"the budget is {self.budget}. Give a whole number of readings from 1 to {MAX_BUDGET:,}."
            )
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise ValueError(f"the seed is {self.seed}. Give a whole number, 0 or more.")

    @property
    def uses_calibration(self) -> bool:
        return False

    @abstractmethod
    def users(self, bench: BenchFile) -> list[str]:
        """Return the receivers to read."""

    @abstractmethod
    def search(self, devices: Devices, known: Calibration | None) -> Search[Any]:
        """Return the strategy. Its first step raises ValueError if the arguments do not suit the bench."""

    @abstractmethod
    def perform(self, recording: Recording, known: Calibration | None, replay: Sequence[Measured]) -> Summary:
        """Run the strategy, answering it from `replay` while that lasts, and record the result."""


def rig_of(devices: Devices, known: Calibration | None = None, *, coupled: bool = True) -> Rig:
    """Return the bench as a strategy sees it: if `coupled`, with the saved coupling of a lone panel."""
    panels = devices.bench.layout.panels
    if coupled and len(panels) == devices.antennas == 1:
        panels = (replace(panels[0], coupling=find_coupling(bench_setup(devices), len(panels[0].cell))),)
    frozen = Health.from_json(known.elements).frozen if known and known.elements else None
    return Rig(
        panels,
        len(devices.receivers),
        devices.antennas,
        frozen,
        controls_carrier=devices.transmitter is not None,
        burst_slot_s=Loop(devices).burst_support.slot_s,
        coherent=all(getattr(each.driver, "coherent", False) for each in devices.receivers),
    )


def averaged_powers(loop: Loop) -> list[int]:
    """Return how many powers each user's reading is the mean of. They steady its noise, but do not lower it.

    A coherent receiver's reads are averaged as fields, and so make one power.
    """
    pairs = zip(loop.devices.receivers, loop.timing.averages, strict=True)
    return [1 if getattr(each.driver, "coherent", False) else count for each, count in pairs]


def answering(loop: Loop, replay: Sequence[Measured]) -> Callable[[Probe], Observation]:
    """Answer probes from `replay`, then by measuring."""
    layout, recorded = loop.layout, Replay(replay)

    def recall(probe: Probe) -> Measured | None:
        precoder = None if probe.precoder is None else pairs(probe.precoder)
        return recorded.take(probe.purpose, layout.to_hex(layout.expand(probe.states)), precoder)

    def observe(probe: Probe) -> Observation:
        if recorded and (measured := recall(probe)):
            states, purpose = (
                layout.reduce(layout.from_hex(measured.patterns)),
                cast(Purpose, measured.purpose),
            )
            return observation(
                replace(probe, states=states, purpose=purpose, precoder=measured.weights), measured
            )
        seen = loop.observe(probe)
        if len(silent := loop.without_tone()) == len(loop.devices.users):
            raise DeviceError(f"{', '.join(silent)}: {NO_TONE_PROBLEM}")
        return seen

    return observe


@contextmanager
def saying_what_is_kept(recording: Recording, resumable: bool) -> Iterator[None]:
    """Add to an error that ends the run where its readings are, and how to go on."""
    try:
        yield
    except (DeviceError, OSError, KeyboardInterrupt) as error:
        if recording.loop.readings:
            cure = f" Continue with `irsctl resume {recording.recorder.folder.name}`." if resumable else ""
            error.add_note(
                f"{recording.loop.readings} readings are saved in {recording.recorder.folder}.{cure}"
            )
        raise


def run_job(job: Job, bench: BenchFile, callbacks: RunCallbacks) -> Summary:
    with connected(bench, job.command, job.users(bench)) as devices:
        devices.require_all()
        known, unused = None, None
        if job.uses_calibration:
            known, unused = find_calibration(bench_setup(devices), receiver_setups(devices))
        next(job.search(devices, known))  # so that bad arguments fail before a run is begun
        start = start_line(devices, job.command, asdict(job), known)
        with (
            new_recording(devices, start, callbacks) as recording,
            saying_what_is_kept(recording, job.resumable),
        ):
            if unused:
                recording.note(unused)
            support = recording.loop.burst_support
            if support.worth_noting and job.budget is None and getattr(job, "method", "auto") == "auto":
                recording.note(support.reason)
            return job.perform(recording, known, ())
