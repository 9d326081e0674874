"""Choosing the cell to look at: from files, a name or impedances, or from a bench file's surface."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irsctl.config.file import load_bench
from irsctl.config.validation import validated
from irsctl_calibration.cells.cell import Cell
from irsctl_calibration.cells.examples import EXAMPLES
from irsctl_calibration.cells.source import IDEAL, CellSpec, build_cell
from irsctl_calibration.io.settings import unknown


@dataclass(frozen=True)
class ChosenCell:
    cell: Cell
    frequency_hz: float | None  # where it is meant to work
    source: str  # where its values come from, if the user did not give them


def _chosen(spec: CellSpec, bits: int, base: Path) -> ChosenCell:
    example = EXAMPLES.get(spec.example or "")
    cell = build_cell(spec, bits, base)
    return ChosenCell(cell, example.frequency_hz, example.source) if example else ChosenCell(cell, None, "")


def given_cell(sources: Sequence[str], bits: int = 1, **keys: Any) -> ChosenCell:
    """Return the cell of a name, a table or one file for each state. `keys` are those of a `cell` table."""
    if len(sources) == 1:
        is_name = not Path(sources[0]).is_file() and not {*sources[0]} & {*"./\\"}
        keys["example" if is_name else "table"] = sources[0]
    elif sources:
        keys["touchstone"] = sources
    return _chosen(validated(CellSpec, keys), bits, Path())


def bench_cell(path: Path | None, surface: str | None) -> ChosenCell:
    """Return the cell of one surface of a bench, at the bench's frequency."""
    bench = load_bench(path)
    tables = {spec.name: spec.table for spec in bench.surfaces}
    if surface is None and len(tables) > 1:
        raise ValueError(f"the bench has the surfaces {', '.join(tables)}. Choose one with --surface.")
    name = surface or next(iter(tables))
    if name not in tables:
        raise unknown("surface", name, tables)
    chosen = _chosen(tables[name].cell or CellSpec(example=IDEAL), tables[name].bits, bench.folder)
    source = f"Surface {name} of {bench.path.name if bench.path else 'the built-in simulated bench'}."
    return ChosenCell(chosen.cell, bench.frequency_hz, f"{source} {chosen.source}".strip())
