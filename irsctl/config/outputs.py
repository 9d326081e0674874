"""The check that every command makes, before its work, of the files that it will write."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from irsctl.runs.reader import RECORD
from irsctl.runs.store import store_folder
from irsctl_calibration.io.outputs import WrittenFiles, check_output
from irsctl_calibration.io.text import read_text, user_path

PathLike = str | os.PathLike[str]

_QUOTED = re.compile(r""""([^"\n]+)"|'([^'\n]+)'""")
_MAX_BENCH_BYTES = 2**20


def check_outputs(
    *paths: Path | None,
    inputs: Iterable[PathLike | None] = (),
    bench: PathLike | None = None,
    default_name: bool = False,
) -> None:
    """Raise ValueError if one of `paths` cannot be written, or would replace a file that must be kept.

    Kept are `inputs`, the file `bench` and ./bench.toml with the files that they name, and all run records
    and saved calibrations. An input that is a folder stands for the run record in it. With `default_name`,
    for names that the user did not type, any file is kept that `mark_written` has not seen as it now is.
    """
    sources = [Path(source) for source in inputs if source is not None]
    for path in filter(None, paths):
        check_output(path, _kept_files(sources, bench))
        if path.resolve().name == RECORD and path.exists():
            raise ValueError(f"cannot save {path}: it is a run's record. Give the output another name.")
        if default_name:
            _written().check_replaceable(path)


def mark_written(*paths: Path | None) -> None:
    """Note that irsctl has just saved `paths`, so that a default name may replace them while unchanged."""
    for path in filter(None, paths):
        _written().add(path)


def _written() -> WrittenFiles:
    return WrittenFiles(store_folder() / "written")


def _kept_files(sources: list[Path], bench: PathLike | None) -> Iterator[Path]:
    for source in sources:
        yield from (source, source / RECORD)
    for file in {Path("bench.toml"), Path(bench or "bench.toml")}:
        yield file
        yield from _named_files(file.resolve())
    yield from store_folder().glob(f"*/{RECORD}")
    yield from store_folder().glob("calibrations/*")


def _named_files(bench: Path) -> Iterator[Path]:
    """Yield every quoted string of a bench file as a path.

    This covers the keys of plug-ins too, and a bench file with a mistake in it.
    """
    with suppress(OSError, ValueError):
        for match in _QUOTED.finditer(read_text(bench, _MAX_BENCH_BYTES)):
            yield user_path(match[1] or match[2], bench.parent)
