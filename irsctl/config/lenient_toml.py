"""Reading TOML as people type it, with Windows paths and a word processor's quotes."""

import re
import tomllib
from typing import Any

_STRING = re.compile(r'"(?:[^"\n\\]|\\.)*"')
_WINDOWS_PATH = re.compile(r'"(?:[A-Za-z]:\\.*|\\\\\.\\\w+|[^;?]*\\[^\\;?]*\.\w{1,4})"')
_WORD_PROCESSOR = str.maketrans({"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u00a0": " ", "\u2212": "-"})


def _keep_backslashes(match: re.Match[str]) -> str:
    """Double the backslashes of a Windows path: in "cells\\new.s1p" TOML would see a line break."""
    text = match[0]
    escaped_properly = "\\" not in text.replace("\\\\", "")
    return text if escaped_properly or not _WINDOWS_PATH.fullmatch(text) else text.replace("\\", "\\\\")


def _parse(text: str) -> dict[str, Any]:
    return tomllib.loads(_STRING.sub(_keep_backslashes, text))


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables in `text`, or raise a ValueError that quotes the faulty line."""
    try:
        return _parse(text)
    except tomllib.TOMLDecodeError:
        text = text.translate(_WORD_PROCESSOR)
    try:
        return _parse(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        raise ValueError(
            f"not valid TOML: {error}: {line}\n"
            'Put text in quotes, as in frequency_hz = "5.5 GHz", use a decimal point, and give each key once.'
        ) from None
