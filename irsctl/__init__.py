"""Find the best pattern for a reflecting surface in the fewest readings.

The names in `__all__` are the whole public interface. Every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from irsctl._version import __version__

# Each name is imported when first used, so that `irsctl --help` loads no heavy library.
_NAMES = {
    "irsctl.api.optimize": ("optimize",),
    "irsctl.api.bursts": ("burst_patterns", "read_burst"),
    "irsctl.api.connect": ("connect",),
    "irsctl.api.commands": ("beam", "calibrate"),
    "irsctl.solvers.slot.sum_rate": ("solve",),
    "irsctl.solvers.frame.two_timescale": ("solve_two_timescale",),
    "irsctl.channel.geometry": ("array_gain", "linear_response", "planar_response"),
    "irsctl.channel.path_loss": ("cascaded_path_gain", "path_gain"),
    "irsctl.channel.multipath": ("saleh_valenzuela",),
    "irsctl.channel.fading": ("jakes_correlation", "rician_pairs"),
    "irsctl.channel.cascade": ("channel_eigenvalues", "channel_rank", "effective_channel", "join_surfaces"),
    "irsctl_drivers.interfaces": ("Capture", "DeviceError", "Reading", "SetupError"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = ["__version__", *_HOMES]

if TYPE_CHECKING:  # for editors and type checkers, which do not run __getattr__
    from irsctl.api.bursts import burst_patterns, read_burst
    from irsctl.api.commands import beam, calibrate
    from irsctl.api.connect import connect
    from irsctl.api.optimize import optimize
    from irsctl.channel.cascade import channel_eigenvalues, channel_rank, effective_channel, join_surfaces
    from irsctl.channel.fading import jakes_correlation, rician_pairs
    from irsctl.channel.geometry import array_gain, linear_response, planar_response
    from irsctl.channel.multipath import saleh_valenzuela
    from irsctl.channel.path_loss import cascaded_path_gain, path_gain
    from irsctl.solvers.frame.two_timescale import solve_two_timescale
    from irsctl.solvers.slot.sum_rate import solve
    from irsctl_drivers.interfaces import Capture, DeviceError, Reading, SetupError


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'irsctl' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
