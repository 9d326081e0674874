"""Three of our packages have common names, which a user's own script or folder may take first."""

import sys
from importlib.util import find_spec
from pathlib import Path

_OURS = {"calibration": "link.py", "drivers": "interfaces.py", "firmware_proto": "framing.py"}


def refuse_shadows() -> None:
    for name, marker in _OURS.items():
        module = sys.modules.get(name)
        spec = module.__spec__ if module else find_spec(name)
        origin = Path(spec.origin) if spec and spec.origin else None
        if origin and not (origin.name == "__init__.py" and origin.with_name(marker).is_file()):
            culprit = origin.parent if origin.name == "__init__.py" else origin
            raise ImportError(
                f"{culprit} hides irsctl's own package '{name}'. Rename it, for example to my_{name}."
            )
