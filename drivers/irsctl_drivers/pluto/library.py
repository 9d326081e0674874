"""Importing pyadi-iio, which needs a C library that no wheel ships."""

from importlib import import_module
from types import ModuleType

_INSTALL_LIBIIO = (
    "Debian and Ubuntu: sudo apt install libiio0. Windows: run the setup .exe of libiio 0.25, and macOS: "
    "its .pkg, from https://github.com/analogdevicesinc/libiio/releases"
)


def import_iio() -> tuple[ModuleType, ModuleType]:
    """The modules `iio` and `adi`, or an ImportError that gives the cure."""
    try:
        return import_module("iio"), import_module("adi")
    except ImportError as error:
        raise ImportError(
            f'The Pluto needs pyadi-iio ({error}). Run: pip install "irsctl[pluto]"\n'
            f"It needs libiio too. {_INSTALL_LIBIIO}"
        ) from error
    except (OSError, AttributeError, TypeError) as error:
        raise ImportError(
            f"The Pluto needs the libiio library, which is missing or does not match pylibiio ({error}).\n"
            f'{_INSTALL_LIBIIO}. Then run: pip install "pylibiio>=0.25,<1"'
        ) from error
