"""Saving a file so that a crash leaves either the old one or the new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


class LockedFileError(ValueError, OSError):
    """The system refuses to replace a file. On Windows, a spreadsheet that shows it is the usual cause."""

    def __str__(self) -> str:
        return (
            f"cannot save {self.args[0]}: it is open in another program, such as Excel, or it is read-only. "
            "Close it there, or give another name."
        )


def check_destination(path: Path) -> None:
    """Raise ValueError unless `path` could be a file in a folder that exists."""
    if not path.parent.is_dir():
        raise ValueError(f"cannot save {path}: there is no folder {path.parent}. Create it first.")
    if path.is_dir():
        raise ValueError(f"cannot save {path}: it is a folder. Give a file name.")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a binary stream whose content replaces `path` once the block ends without an error."""
    check_destination(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            partial.replace(path)
        except PermissionError:
            raise LockedFileError(path) from None
    finally:
        partial.unlink(missing_ok=True)


def save_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode("utf-8"))
