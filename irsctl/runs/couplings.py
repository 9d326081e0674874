"""A panel's saved coupling. It outlives a calibration, since it does not depend on the room or the radios."""

import hashlib
import json
from pathlib import Path

from irsctl.runs.calibrations import Setup
from irsctl.runs.store import store_folder
from irsctl_calibration.io.atomic import save_text
from irsctl_calibration.model.coupling import Coupling

_OF_THE_PANEL = ("frequency", "set of surfaces", "wiring", "board")


def coupling_path(setup: Setup) -> Path:
    """Return the file for the coupling of a bench's panel."""
    key = hashlib.sha256(json.dumps([setup[name] for name in _OF_THE_PANEL]).encode()).hexdigest()[:12]
    return store_folder() / "calibrations" / "coupling" / f"{key}.json"


def save_coupling(setup: Setup, coupling: Coupling | None) -> Path | None:
    """Save the coupling and return its file, or with None forget the one that was saved."""
    path = coupling_path(setup)
    if coupling is None:
        path.unlink(missing_ok=True)
        return None
    path.parent.mkdir(parents=True, exist_ok=True)
    save_text(path, json.dumps(coupling.to_json(), allow_nan=False))
    return path


def find_coupling(setup: Setup, states: int) -> Coupling | None:
    """Return the saved coupling of a panel whose elements have so many states, if there is one."""
    path = coupling_path(setup)
    if not path.exists():
        return None
    try:
        return Coupling.from_json(json.loads(path.read_bytes()), states)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"the panel's saved coupling cannot be read ({error}). Delete {path}, and calibrate again."
        ) from None
