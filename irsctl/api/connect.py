"""Opening a bench for a user's own program."""

import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from irsctl.bench.devices import Devices, build_devices, opened
from irsctl.bench.recording import Recording, RunCallbacks, new_recording, start_line
from irsctl.bench.signals import exiting_on_termination, interrupt_main_thread
from irsctl.config.file import BenchPath, load_bench
from irsctl.jobs.open_bench import Bench, Lifetime
from irsctl_drivers.interfaces import DeviceError

_CALL_PATIENCE_S = 1.5  # for a call in progress to notice a stop, before it is interrupted

_open: dict[Lifetime, Devices] = {}


def connect(bench: BenchPath = None, *, users: str | Sequence[str] = (), live: bool = False) -> Bench:
    """Open a bench as one recorded run, and return it. Use it in a `with` block, or call its `close`.

    `bench` is a bench file; else ./bench.toml; else the built-in simulated bench. `users` names the receivers
    to read, all by default. `live` plots the readings as they come.

    A Bench of this program that still has the same file or devices open is closed first, so a notebook's cell
    can be run again. One that is never closed is closed when it is dropped, or when the program ends.
    """
    file = load_bench(bench, turntable=True)
    devices = build_devices(
        file, [users] if isinstance(users, str) else list(users) or file.user_names, turn=True
    )
    for earlier, theirs in list(_open.items()):
        if theirs.bench.path == file.path or theirs.addresses & devices.addresses:
            with suppress(DeviceError):  # its record says so; opening shows whether the fault lasts
                earlier.close()
    lifetime = Lifetime()
    stack = lifetime.stack
    try:
        with lifetime.lock:
            _open[lifetime] = devices
            stack.callback(_open.pop, lifetime)
            stack.enter_context(exiting_on_termination())
            stack.enter_context(opened(devices, "connect", partial(_force_stop, lifetime), grace_s=0))
            devices.require_all()
            start = start_line(devices, "connect", {})
            recording = stack.enter_context(new_recording(devices, start, _callbacks(live)))
            stack.enter_context(_concluding(recording))
    except BaseException as error:
        lifetime.close(error)
        raise
    recording.warns = True
    connected = Bench(recording, lifetime)
    weakref.finalize(connected, _close_in, os.getpid(), recording, lifetime)
    return connected


def _callbacks(live: bool) -> RunCallbacks:
    if not live:
        return RunCallbacks()
    from irsctl.plots.live.view import live_view

    return RunCallbacks(watch=partial(live_view, say=print))


@contextmanager
def _concluding(recording: Recording) -> Iterator[None]:
    yield
    recording.conclude({})


def _close_in(process: int, recording: Recording, lifetime: Lifetime) -> None:
    if os.getpid() == process:  # a forked child must not close its parent's devices
        Bench(recording, lifetime).close()


def _force_stop(lifetime: Lifetime) -> None:
    """Close the bench from another thread, since the user's program may be busy elsewhere, or idle."""
    if lifetime.lock.acquire(timeout=_CALL_PATIENCE_S):
        lifetime.lock.release()
    elif lifetime.in_main_thread:
        interrupt_main_thread()
    with suppress(DeviceError):  # it is in the record, and whoever asked for the stop tries again
        lifetime.close(KeyboardInterrupt())
