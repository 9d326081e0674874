"""TOML as people type it."""

import json
import re
import tomllib
from typing import Any

_STRING = re.compile(r'"(?:[^"\n\\]|\\.)*"')
_WINDOWS_PATH = re.compile(r'"(?:[A-Za-z]:\\.*|\\\\\.\\\w+|[^;?]*\\[^\\;?]*\.\w{1,4})"')
_WORD_PROCESSOR = str.maketrans({"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u00a0": " ", "\u2212": "-"})


def _keep_backslashes(match: re.Match[str]) -> str:
    """In "cells\\new.s1p" typed with one backslash, TOML would see a line break."""
    text = match[0]
    escaped_properly = "\\" not in text.replace("\\\\", "")
    return text if escaped_properly or not _WINDOWS_PATH.fullmatch(text) else text.replace("\\", "\\\\")


def _parse(text: str) -> dict[str, Any]:
    return tomllib.loads(_STRING.sub(_keep_backslashes, text))


def parse_toml(text: str) -> dict[str, Any]:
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


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)  # JSON's scalars are also TOML's


def format_toml(tables: dict[str, Any]) -> str:
    """A bench file's text, from what `parse_toml` gives."""
    sections = {"": {key: value for key, value in tables.items() if not isinstance(value, dict)}}
    for group, table in tables.items():
        if group in ("surfaces", "users"):
            sections |= {f"\n[{group}.{_key(name)}]\n": keys for name, keys in table.items()}
        elif isinstance(table, dict):
            sections[f"\n[{group}]\n"] = table
    return "".join(
        header + "".join(f"{_key(key)} = {_value(value)}\n" for key, value in keys.items())
        for header, keys in sections.items()
    )
