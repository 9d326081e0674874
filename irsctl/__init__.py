"""Find the best pattern for a reflecting surface in the fewest readings."""

from irsctl._version import __version__

__all__ = ["__version__"]
