"""The patterns that a user may name: "zeros", hex, a file, a codebook, or an earlier run's result."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from irsctl.config.layout import Layout, Mounted
from irsctl.runs.reader import RECORD, read_run
from irsctl.runs.store import find_run, run_folders
from irsctl_calibration.io.array_files import is_array_file
from irsctl_calibration.io.patterns import hex_length, read_pattern
from irsctl_calibration.io.settings import listed, unknown
from irsctl_calibration.logs.codebooks import Codebook, read_codebook
from irsctl_calibration.logs.log import LoggedSurface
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


def _is_file(source: str) -> bool:
    return os.path.isfile(source)  # noqa: PTH113 - Path.is_file raises for a name as long as a pattern


def _is_run(source: str, surfaces: Sequence[Mounted]) -> bool:
    """Return whether `source` is a run's folder, record, name or number, and so not a pattern in hex."""
    if source.isdecimal() and not _is_file(source):
        return (
            all(len(source) != hex_length(s.shape[0] * s.shape[1], s.bits) for s in surfaces)
            and len(source) < 8
        )
    is_folder = os.path.isdir(source)  # noqa: PTH112
    return is_folder or Path(source).name == RECORD or source in (folder.name for folder in run_folders())


def _of_all_surfaces(source: str, surfaces: Sequence[Mounted]) -> dict[str, States] | None:
    """Return the patterns of "zeros" or of a run, which stand for several surfaces at once; else None."""
    if source == "zeros":
        return {surface.name: np.zeros(surface.shape, dtype=np.uint8) for surface in surfaces}
    return _of_run(find_run(source), surfaces) if _is_run(source, surfaces) else None


def _codebook(source: str, surface: Mounted) -> Codebook:
    if _is_file(source):
        return read_codebook(Path(source), LoggedSurface(surface.name, surface.shape, surface.bits))
    return Codebook(source, read_pattern(source, surface.shape, surface.bits).reshape(1, -1))


def _wired(states: States, surface: Mounted) -> States:
    """Return (rows, columns) states, after checking that they split no ganged block."""
    pattern = states.reshape(surface.shape)
    surface.wiring.reduce(pattern)
    return pattern


def chosen_pattern(
    source: str, layout: Layout, surface_name: str | None = None, pick: str | None = None
) -> tuple[dict[str, States], str | None]:
    """Return one pattern for each surface, and its label if `pick` chose it from a list."""
    if pick is not None and not _is_file(source):
        raise ValueError(f"--pick chooses from a file of patterns, and there is no file {source[:80]}.")
    if whole := _of_all_surfaces(source, chosen_surfaces(layout, surface_name)):
        return whole, None
    surface = one_surface(layout, surface_name)
    best = None
    if pick is None and is_array_file(Path(source)):
        with suppress(ValueError):  # an exported run holds its best pattern beside all the others
            best = read_pattern(source, surface.shape, surface.bits)
    book = _codebook(source, surface) if best is None else Codebook(source, best.reshape(1, -1))
    if pick is None and len(book) > 1:
        raise ValueError(
            f"{source} holds {len(book):,} patterns: {listed([repr(text) for text in book.labels()], 4)}. "
            f"Choose one by its number or label, as in `irsctl apply {source} --pick {book.numbers()[0]}`, "
            f"or measure them all with `irsctl scan {source}`."
        )
    row = 0 if pick is None else book.pick(pick)
    return {surface.name: _wired(book.states[row], surface)}, None if pick is None else book.labels()[row]


def named_patterns(source: str, layout: Layout, surface_name: str | None = None) -> dict[str, States]:
    """Return one pattern for each surface. Only "zeros" and a run stand for several surfaces at once."""
    return chosen_pattern(source, layout, surface_name)[0]


def named_pattern_list(
    source: str, layout: Layout, surface_name: str | None = None
) -> tuple[dict[str, States], list[str]]:
    """Return (M, rows, columns) patterns for each surface, and their M labels."""
    if whole := _of_all_surfaces(source, chosen_surfaces(layout, surface_name)):
        return {name: states[None] for name, states in whole.items()}, [Path(source).name]
    surface = one_surface(layout, surface_name)
    book = _codebook(source, surface)
    labels = book.labels() if len(book) > 1 or book.columns else [Path(source).name]
    for states, label in zip(book.states, labels, strict=True):
        try:
            _wired(states, surface)
        except ValueError as error:
            raise ValueError(f"pattern {label}: {error}") from None
    return {surface.name: book.states.reshape(-1, *surface.shape)}, labels
