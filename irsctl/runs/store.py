"""Where runs are kept, and finding one."""

import os
import re
from pathlib import Path

from irsctl.runs.reader import RECORD, Run, read_run, read_start

_RUN_NAME = re.compile(r"(\d+)-\w+")


def store_folder() -> Path:
    return Path(os.environ.get("IRSCTL_RUNS") or "irsctl-runs").absolute()


def _numbered() -> list[tuple[int, Path]]:
    root = store_folder()
    matches = ((_RUN_NAME.fullmatch(path.name), path) for path in (root.iterdir() if root.is_dir() else ()))
    return sorted((int(match[1]), path) for match, path in matches if match)


def new_run_folder(command: str) -> Path:
    """Create a new folder, such as 0007-beam. No two runs get the same, since creating is atomic."""
    number = max((number for number, _ in _numbered()), default=0)
    while True:
        number += 1
        folder = store_folder() / f"{number:04d}-{command}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if not store_folder().is_dir():
                raise ValueError(f"{store_folder()} is a file. Set IRSCTL_RUNS to a folder.") from None
        else:
            return folder


def run_folders(bench: Path | None = None) -> list[Path]:
    """Runs that have a start line, oldest first; only those made with `bench`, if it is given."""
    folders = []
    for _, folder in _numbered():
        try:
            start = read_start(folder)
        except (ValueError, OSError):
            continue
        if bench is None or start.bench_path == str(bench.resolve()):
            folders.append(folder)
    return folders


def find_run(name: str | os.PathLike[str] | None = None, bench: Path | None = None) -> Path:
    """Return the folder of a run given by path, name or number; the latest if `name` is None."""
    if name is None:
        folders = run_folders(bench)
        if not folders:
            raise ValueError(
                f"there is no run in {store_folder()}. Make one with `irsctl beam --target USER`."
            )
        return folders[-1]
    path = Path(name)
    candidates = [path.parent if path.name == RECORD else path, store_folder() / path]
    if str(name).isdecimal():
        candidates += [folder for number, folder in _numbered() if number == int(str(name))]
    for folder in candidates:
        if (folder / RECORD).is_file():
            return folder.absolute()
    raise ValueError(f"there is no run '{name}' in {store_folder()}. `irsctl runs` lists them.")


def load_run(name: str | os.PathLike[str] | None = None, bench: Path | None = None) -> Run:
    """Read a run given by path, name or number; the latest if `name` is None."""
    return read_run(find_run(name, bench))
