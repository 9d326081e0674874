"""Checks that keep a command's output from replacing a file of the user's."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from irsctl_calibration.io.atomic import LockedFileError, check_destination, save_text


def same_file(first: Path, second: Path) -> bool:
    """Return whether two paths name one file, through symbolic links, hard links or letter case."""
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raise ValueError if `path` is one of `inputs`, or cannot be written."""
    check_destination(path)
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot save {path}: its folder is read-only. Give a name in another folder.")
    if not path.is_file():
        return
    for source in inputs:
        if same_file(path, source):
            alias = "" if path.absolute() == source.absolute() else f"the same file as {source}, "
            raise ValueError(f"cannot save {path}: it is {alias}an input. Give the output another name.")
    try:
        path.open("r+b").close()
    except PermissionError:
        raise LockedFileError(path) from None


@dataclass(frozen=True)
class WrittenFiles:
    """A folder of checksums, one for each file that irsctl saved under a name of its own choice."""

    folder: Path

    def add(self, path: Path) -> None:
        """Store the checksum of `path`. If that fails, the file will merely count as the user's."""
        with suppress(OSError, ValueError):
            self.folder.mkdir(parents=True, exist_ok=True)
            save_text(self._entry(path), _checksum(path))

    def check_replaceable(self, path: Path) -> None:
        """Raise ValueError if `path` exists and is not, byte for byte, what irsctl saved there."""
        if not os.path.lexists(path):
            return
        with suppress(OSError):
            if not path.is_symlink() and self._entry(path).read_bytes() == _checksum(path).encode():
                return
        raise ValueError(
            f"{path} exists, and irsctl did not write it, or it was changed since. "
            "Move it away, or choose the output's name with --out."
        )

    def _entry(self, path: Path) -> Path:
        return self.folder / hashlib.sha256(os.fsencode(os.path.normcase(path.resolve()))).hexdigest()[:32]


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
