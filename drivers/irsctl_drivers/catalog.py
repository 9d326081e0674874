"""Drivers by the name that a bench file gives them: the built-in ones, and other packages'."""

import sys
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from irsctl_drivers.emulators.site import Emulator

_BUILT_IN = {
    "surface": {
        "irsctl": "irsctl_drivers.boards.irsctl_board:IrsctlBoard",
        "opensourceris": "irsctl_drivers.boards.opensourceris:OpenSourceRis",
    },
    "receiver": {
        "pluto": "irsctl_drivers.pluto.receiver:PlutoReceiver",
        "visa": "irsctl_drivers.visa.receiver:VisaReceiver",
    },
    "transmitter": {
        "pluto": "irsctl_drivers.pluto.transmitter:PlutoTransmitter",
        "visa": "irsctl_drivers.visa.transmitter:VisaTransmitter",
    },
    "positioner": {
        "manual": "irsctl_drivers.positioners.manual:ManualPositioner",
        "rotctld": "irsctl_drivers.positioners.rotctld:Rotctld",
        "visa": "irsctl_drivers.positioners.visa:VisaPositioner",
    },
}
KINDS = tuple(_BUILT_IN)


def driver_names(kind: str) -> list[str]:
    """List the drivers for a "surface", "receiver", "transmitter" or "positioner", importing none."""
    return sorted(_entries(kind))


def driver_class(kind: str, name: str) -> type:
    """Import the driver called `name`."""
    entries = _entries(kind)
    if name not in entries:
        guess = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, entries, n=1))
        raise ValueError(
            f"There is no {kind} driver {name!r}.{guess} "
            f"Choose from {', '.join(sorted(entries))}, or install the plug-in that provides it."
        )
    entry = entries[name]
    try:
        driver = entry.load()
    except Exception as error:  # importing another package can raise anything
        raise ImportError(
            f"The {kind} driver {name!r} ({entry.value}) did not load: {error}. Reinstall its package."
        ) from error
    if not isinstance(driver, type):
        raise ImportError(f"The {kind} driver {name!r} is no class. Correct its entry point, {entry.value}.")
    return driver


def emulators_of(kind: str) -> dict[str, type["Emulator"]]:
    """Import the emulator of each driver that names one. A plug-in that fails to load is left out."""
    emulators = {}
    for name in driver_names(kind):
        with suppress(ImportError, AttributeError):
            emulators[name] = resolve_name(driver_class(kind, name).emulator)  # type: ignore[attr-defined]
    return emulators


@lru_cache(maxsize=len(KINDS))
def _installed(group: str, _folders: object) -> EntryPoints:
    """Return a group's entry points. The search is slow, so it is repeated only when `_folders` change."""
    return entry_points(group=group)


def _entries(kind: str) -> dict[str, EntryPoint]:
    if kind not in _BUILT_IN:
        raise ValueError(f"There is no kind of driver {kind!r}. Choose from {', '.join(_BUILT_IN)}.")
    group = f"irsctl.{kind}s"
    folders = tuple((path, path.stat().st_mtime_ns) for path in map(Path, sys.path) if path.exists())
    plug_ins = {entry.name: entry for entry in _installed(group, folders)}
    # Built-in names win, so that installing a package never changes what a bench file means.
    return plug_ins | {name: EntryPoint(name, value, group) for name, value in _BUILT_IN[kind].items()}
