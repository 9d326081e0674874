"""Optional dependencies, imported when first used."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an ImportError that gives the command to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module} ({error}). Run: pip install "irsctl[{extra}]"'
        ) from error
