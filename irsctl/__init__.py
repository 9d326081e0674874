"""Find the best pattern for a reflecting surface in the fewest readings.

The names in `__all__` are the whole public interface. Every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from irsctl._shadowing import refuse_shadows
from irsctl._version import __version__

# Each name is imported when first used, so that `irsctl --help` loads no heavy library.
_NAMES = {
    "irsctl.search.optimize": ("optimize",),
    "irsctl.bench.api": ("beam", "calibrate"),
    "irsctl.solvers.sum_rate": ("solve",),
    "irsctl.solvers.two_timescale": ("solve_two_timescale",),
    "irsctl.channel.geometry": ("array_gain", "linear_response", "planar_response"),
    "irsctl.channel.path_loss": ("cascaded_path_gain", "path_gain"),
    "irsctl.channel.multipath": ("saleh_valenzuela",),
    "irsctl.channel.fading": ("jakes_correlation", "rician_pairs"),
    "irsctl.channel.cascade": ("channel_eigenvalues", "channel_rank", "effective_channel", "join_surfaces"),
    "drivers.interfaces": ("DeviceError", "Reading", "SetupError"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = ["__version__", *_HOMES]

if TYPE_CHECKING:  # for editors and type checkers, which do not run __getattr__
    from drivers.interfaces import DeviceError, Reading, SetupError
    from irsctl.bench.api import beam, calibrate
    from irsctl.channel.cascade import channel_eigenvalues, channel_rank, effective_channel, join_surfaces
    from irsctl.channel.fading import jakes_correlation, rician_pairs
    from irsctl.channel.geometry import array_gain, linear_response, planar_response
    from irsctl.channel.multipath import saleh_valenzuela
    from irsctl.channel.path_loss import cascaded_path_gain, path_gain
    from irsctl.search.optimize import optimize
    from irsctl.solvers.sum_rate import solve
    from irsctl.solvers.two_timescale import solve_two_timescale


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'irsctl' has no attribute '{name}'")
    refuse_shadows()
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
