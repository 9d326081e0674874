"""How a command lets the user follow a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from irsctl.bench.recording import RunCallbacks
from irsctl.cli._console import progress, tell


@contextmanager
def following(live: bool, editable: bool = False, total: int | None = None) -> Iterator[RunCallbacks]:
    """Yield a live view, or else a count of the readings, of `total` if that is not the run's budget."""
    if live:
        from irsctl.plots.live.view import live_view

        yield RunCallbacks(watch=partial(live_view, say=tell, editable=editable))
    else:
        with progress("readings") as update:
            yield RunCallbacks(progress=lambda done, budget: update(done, total or budget))
