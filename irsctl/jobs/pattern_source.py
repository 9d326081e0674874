"""The patterns that a user may name: "zeros", hex, a file, or an earlier run's result."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from irsctl.config.layout import Layout, Mounted
from irsctl.runs.reader import read_run
from irsctl.runs.store import find_run, run_folders
from irsctl_calibration.io.patterns import read_pattern
from irsctl_calibration.io.settings import unknown
from irsctl_units.arrays import States


def chosen_surfaces(layout: Layout, name: str | None) -> Sequence[Mounted]:
    by_name = {surface.name: surface for surface in layout.surfaces}
    if name is not None and name not in by_name:
        raise unknown("surface", name, by_name)
    return layout.surfaces if name is None else [by_name[name]]


def one_surface(layout: Layout, name: str | None) -> Mounted:
    surface, *others = chosen_surfaces(layout, name)
    if others:
        names = ", ".join(each.name for each in layout.surfaces)
        raise ValueError(f"the bench has several surfaces. Give --surface with one of: {names}.")
    return surface


def _of_run(folder: Path, surfaces: Sequence[Mounted]) -> dict[str, States]:
    result = read_run(folder).result
    saved = result.summary.get("states", {}) if result else {}
    if not saved:
        raise ValueError(f"run {folder.name} ended with no pattern. Name a finished `beam` run.")
    for surface in surfaces:
        if (
            np.shape(saved.get(surface.name, [])) != surface.shape
            or np.max(saved[surface.name]) >> surface.bits
        ):
            raise ValueError(
                f"run {folder.name} has no pattern that fits '{surface.name}'. Use that run's bench file."
            )
    return {surface.name: np.array(saved[surface.name], dtype=np.uint8) for surface in surfaces}


def named_patterns(source: str, layout: Layout, surface_name: str | None = None) -> dict[str, States]:
    """Patterns by surface. Only "zeros" and a run stand for several surfaces at once."""
    surfaces = chosen_surfaces(layout, surface_name)
    if source == "zeros":
        return {surface.name: np.zeros(surface.shape, dtype=np.uint8) for surface in surfaces}
    if os.path.isdir(source) or source in (folder.name for folder in run_folders()):  # noqa: PTH112 - long hex is no error
        return _of_run(find_run(source), surfaces)
    surface = one_surface(layout, surface_name)
    pattern = read_pattern(source, surface.shape, surface.bits)
    surface.wiring.reduce(pattern)  # refuses a pattern that splits a ganged block
    return {surface.name: pattern}
