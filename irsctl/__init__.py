"""Find the best pattern for a reflecting surface in the fewest readings.

The names in `__all__` are the whole public interface. Every module below this one is private.
"""

from importlib import import_module
from typing import Any

from irsctl._shadowing import refuse_shadows
from irsctl._version import __version__

# Each name is imported when first used, so that `irsctl --help` loads no heavy library.
_HOMES = {
    "optimize": "irsctl.search.optimize",
    "beam": "irsctl.bench.api",
    "calibrate": "irsctl.bench.api",
    "Reading": "drivers.interfaces",
    "DeviceError": "drivers.interfaces",
    "SetupError": "drivers.interfaces",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'irsctl' has no attribute '{name}'")
    refuse_shadows()
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
