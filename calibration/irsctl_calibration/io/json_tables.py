"""JSON and JSON Lines files as tables of text, like those that `tables` reads from CSV."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from irsctl_calibration.io.headings import Heading
from irsctl_calibration.io.tables import MAX_ROWS, Table
from irsctl_calibration.io.text import read_text

JSON_LIMIT_BYTES = 64 * 2**20
MAX_JSON_CELLS = 20_000_000

_Record = dict[str, Any]


def is_json_file(path: Path) -> bool:
    return path.suffix.lower() in (".json", ".jsonl", ".ndjson")


def read_json_table(path: Path, is_main: Callable[[Heading], bool]) -> Table:
    """Return a file's records as rows. `is_main` knows the key of the column that every record has.

    The file may hold a list of records or of values, a mapping from labels to either, or a list for each
    column, and any of these may stand under a key of an outer object.
    """
    try:
        records = [
            _flat(record) for record in _records(_parse(path), lambda key: is_main(Heading.parse(key)))
        ]
    except RecursionError:
        raise ValueError(f"{path} nests too deeply to be a table. Save a list of records.") from None
    keys = list(dict.fromkeys(key for record in records for key in record))
    if not keys:
        raise ValueError(f'{path} holds no records. Write a list such as [{{"id": 1, "pattern": "0xFF00"}}].')
    if len(records) > MAX_ROWS or len(records) * len(keys) > MAX_JSON_CELLS:
        raise ValueError(
            f"{path} is past the limit of {MAX_ROWS:,} records or {MAX_JSON_CELLS:,} cells. Split it."
        )
    rows = [[record.get(key, "") for key in keys] for record in records]
    return Table(path, tuple(map(Heading.parse, keys)), 1, rows, list(range(1, len(rows) + 1)), "", "record")


def _parse(path: Path) -> Any:
    text, decoder, values = read_text(path, JSON_LIMIT_BYTES).rstrip(), json.JSONDecoder(), []
    end = 0
    while end < len(text):
        while text[end].isspace():
            end += 1
        try:
            value, end = decoder.raw_decode(text, end)
        except ValueError as error:
            raise ValueError(f"{path} is not valid JSON ({error}). Correct it, or save it again.") from None
        values.append(value)
    return values[0] if len(values) == 1 else values


def _records(value: Any, is_main: Callable[[str], bool]) -> list[_Record]:
    if not isinstance(value, dict):
        return [_record(item) for item in (value if isinstance(value, list) else [value])]
    main = next((value[key] for key in value if is_main(key)), None)
    if isinstance(main, str):
        return [value]
    if isinstance(main, list) and main and not isinstance(main[0], dict):
        columns = {key: own for key, own in value.items() if isinstance(own, list) and len(own) == len(main)}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    lists = [
        own for own in value.values() if isinstance(own, list) and own and isinstance(own[0], dict | str)
    ]
    if isinstance(main, dict | list) or len(lists) == 1:
        return _records(lists[0] if main is None else main, is_main)
    return [{"label": key} | _record(item) for key, item in value.items()]


def _record(item: Any) -> _Record:
    if isinstance(item, list) and any(isinstance(part, str) for part in item):
        return {f"value {n}": part for n, part in enumerate(item, 1)}
    return item if isinstance(item, dict) else {"value": item}


def _flat(record: _Record, prefix: str = "") -> dict[str, str]:
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, f"{prefix}{key}.")
        elif value is not None:
            cells[prefix + key] = value.strip() if isinstance(value, str) else json.dumps(value)
    return cells
