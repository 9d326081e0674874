"""The one place that decodes the text files and paths that users write."""

import codecs
import os
from pathlib import Path

TEXT_LIMIT_BYTES = 512 * 2**20

# UTF-32 comes first, as its little-endian mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def check_size(path: Path, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise ValueError(
            f"{path} holds more than the limit of {limit_bytes / 2**20:g} MiB. "
            "Check that it is the right file, or split it."
        )


def read_text(path: Path, limit_bytes: int = TEXT_LIMIT_BYTES) -> str:
    """Return a file's text with LF line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    size = path.stat().st_size
    check_size(path, size, limit_bytes)
    with path.open("rb") as stream:
        raw = stream.read(size or limit_bytes + 1)  # a pipe has no size
    check_size(path, len(raw), limit_bytes)
    if raw.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    text = _decode(raw, path).rstrip("\0\x1a")  # what a power cut, or DOS, leaves at the end
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Check the path, or save it as UTF-8 text.")
    text = text.replace("\ufeff", "")  # joined files have a mark in the middle too
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in every other byte of mostly ASCII text.
    even, odd = raw[0:4096:2], raw[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode(raw: bytes, path: Path) -> str:
    wide = _wide_encoding(raw)
    try:
        return raw.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise ValueError(f"{path} is damaged at byte {error.start}. Save it again as UTF-8.") from None
    # Keys and numbers are ASCII in every code page, so a wrong guess can only garble names and comments.
    return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def user_path(text: str, base: Path) -> Path:
    """Return the path that `text` names: relative to `base`, with `~` and either kind of separator."""
    spelled = text.strip().strip('"').replace("\\", "/")
    return base / os.path.expanduser(spelled)  # noqa: PTH111 - Path.expanduser raises for "~name.csv"
