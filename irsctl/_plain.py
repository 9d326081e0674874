"""Results as JSON can hold them."""

import math
from pathlib import PurePath
from typing import Any


def plain(value: Any) -> Any:
    """Return `value` as strict JSON types, with NaN and infinity as null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
