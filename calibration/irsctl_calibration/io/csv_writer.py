"""Writing CSV in which text stays text, in a spreadsheet too."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from irsctl_calibration.io.atomic import replacing

# A spreadsheet runs a cell that starts with one of these. A leading apostrophe stops it.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.startswith(_GUARDED) or value.lstrip().startswith(_GUARDED) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def unguarded(cell: str) -> str:
    """Return the text that `write_csv` was given for `cell`."""
    return cell[1:] if cell.startswith("'") and _cell(cell[1:]) == cell else cell


def write_csv(path: Path, header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> None:
    """Save a table as UTF-8. NaN and None become empty cells."""
    with replacing(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        try:
            writer = csv.writer(text)
            if header is not None:
                if not all(name.isascii() for name in header):
                    text.write("\ufeff")  # without it Excel assumes a Windows code page
                writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in rows)
        finally:
            text.detach()
