"""A user's own search function, as one of the methods in a comparison."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import cast

import numpy as np

from irsctl.bench.recording import Recording
from irsctl.config.given_patterns import Pattern, checked_patterns
from irsctl.jobs.compare.own_modules import OwnModules
from irsctl.jobs.measurements import Measurement, Measurements
from irsctl.jobs.open_bench import Bench, Progress
from irsctl_calibration.io.settings import unknown
from irsctl_drivers.interfaces import DeviceError
from irsctl_units.arrays import Complexes, States

ARGUMENTS = ("bench", "measure", "shape", "bits", "target", "budget", "rng", "seed")
_SAME_ROOM = "every method must see the same room, so none may tune or turn the bench"
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class BudgetSpent(BaseException):
    """Ends a function that asks for a reading beyond its budget. Its `except Exception` lets this pass."""


class _TrialBench(Bench):
    """The bench for one repeat of one function. It counts readings from 0, and keeps the best pattern.

    As for the built-in methods, a ganged block is one element of its patterns.
    """

    def __init__(self, recording: Recording, target: str, budget: int) -> None:
        super().__init__(recording)
        self._target, self._budget, self._first = target, budget, recording.loop.readings
        self._best_db = -np.inf
        self.best: tuple[list[States], Complexes | None] | None = None

    @property
    def readings(self) -> int:
        return super().readings - self._first

    @property
    def shape(self) -> tuple[int, ...]:
        panels = self._layout.panels
        return (panels[0].rows, panels[0].columns) if len(panels) == 1 else (sum(p.size for p in panels),)

    def pattern(self) -> States:
        return self._layout.reduce(self._held()).reshape(self.shape)

    def measure(self, states: Pattern | None = None) -> Measurement:
        if self.readings >= self._budget:
            raise BudgetSpent
        return super().measure(states)

    def measure_many(self, patterns: Iterable[Pattern], progress: Progress | bool = False) -> Measurements:
        left = self._budget - self.readings
        wanted = list(islice(patterns, left + 1))
        measurements = super().measure_many(wanted[:left])
        if len(wanted) > left:
            raise BudgetSpent
        return measurements

    def tune(self, frequency_hz: float | str) -> None:
        raise ValueError(_SAME_ROOM)

    def turn(self, azimuth_deg: float) -> None:
        raise ValueError(_SAME_ROOM)

    def _measure(self, patterns: list[States]) -> Measurement:
        measurement = super()._measure(patterns)
        if measurement[self._target] > self._best_db:
            self._best_db, self.best = measurement[self._target], (patterns, self.precoder)
        return measurement


@dataclass(frozen=True)
class OwnResult:
    patterns: list[States]  # one per surface
    precoder: Complexes | None
    stopped: bool  # it asked for more than its budget


@dataclass(frozen=True)
class OwnMethod:
    """A function that takes any of `ARGUMENTS` by name, and returns its best pattern."""

    name: str  # as typed: FILE.py:FUNCTION or MODULE:FUNCTION
    function: Callable[..., object]
    modules: OwnModules | None = None  # None for an installed module

    @classmethod
    def load(cls, name: str) -> "OwnMethod":
        """Import the function, and check that it can be called."""
        source, _, function_name = name.rpartition(":")
        if source.endswith(".py") and not Path(source).is_file():
            raise ValueError(f"there is no file {source}. Check the path in --method {name}.")
        modules = OwnModules(Path(source)) if source.endswith(".py") else None
        with _running(name, modules):
            module = modules.load() if modules else import_module(source)
        function = getattr(module, function_name, None)
        if not callable(function):
            functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
            raise unknown(f"function in {source}", function_name, functions)
        if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
            raise ValueError(
                f"{name} does not run when called. Make it a plain function that returns a pattern."
            )
        method = cls(name, function, modules)
        method._arguments(dict.fromkeys(ARGUMENTS))
        return method

    @property
    def warning(self) -> str | None:
        if not (self.modules and self.modules.hidden):
            return None
        return (
            f"{self.name} cannot import its neighbours that are named like installed modules "
            f"({', '.join(self.modules.hidden)}): it gets the installed ones. Rename any that it needs."
        )

    def run(self, recording: Recording, target: str, budget: int, seed: int) -> OwnResult:
        """Call the function. If it returns nothing or overspends, take the best pattern that it read."""
        bench = _TrialBench(recording, target, budget)
        offered = {
            "bench": bench,
            "measure": lambda states: bench.measure(states)[target],
            "shape": bench.shape,
            "bits": bench.bits,
            "target": target,
            "budget": budget,
            "rng": np.random.default_rng(seed),
            "seed": seed,
        }
        returned, stopped = None, False
        with _running(self.name, self.modules), bench:
            try:
                returned = self.function(**self._arguments(offered))
            except BudgetSpent:
                stopped = True
        if returned is None and bench.best is None:
            raise ValueError(f"{self.name} measured nothing and returned nothing. Let it return its pattern.")
        if returned is None and bench.best:
            return OwnResult(*bench.best, stopped)
        try:
            states = getattr(returned, "states", returned)  # such as the result of `irsctl.optimize`
            return OwnResult(
                checked_patterns(recording.loop.layout, cast(Pattern, states)), bench.precoder, stopped
            )
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.name} must return one pattern, but {error}") from error

    def _arguments(self, offered: dict[str, object]) -> dict[str, object]:
        arguments = {}
        for name, parameter in inspect.signature(self.function).parameters.items():
            if name in offered and parameter.kind is not parameter.POSITIONAL_ONLY:
                arguments[name] = offered[name]
            elif parameter.default is parameter.empty and parameter.kind not in _VARIADIC:
                raise ValueError(
                    f"{self.name} takes the argument '{name}', which irsctl cannot give. Its arguments are "
                    f"given by name: take any of {', '.join(ARGUMENTS)}."
                )
        return arguments


@contextmanager
def _running(name: str, modules: OwnModules | None) -> Iterator[None]:
    """Run a user's code, with its printing kept off stdout, and say where in it an error arose."""
    try:
        with redirect_stdout(sys.stderr), modules.active() if modules else nullcontext():
            yield
    except DeviceError:
        raise
    except (Exception, SystemExit) as error:
        stem = Path(name.rpartition(":")[0]).name.removesuffix(".py").rpartition(".")[2]
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if Path(each.filename).stem == stem
        ]
        place = f" at line {frames[-1].lineno}" if frames else ""
        raise ValueError(
            f"{name} failed{place} with {type(error).__name__}: {str(error).rstrip('.')}. "
            "Mend it; --debug shows the traceback."
        ) from error
