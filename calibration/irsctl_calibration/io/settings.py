"""Validation of the tables that users write, with errors that name the cure."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator


def listed(items: Sequence[object], most: int = 12) -> str:
    """Return the first `most` items, separated by commas, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item)[:100] for item in items[:most]) + more


def unknown(what: str, name: str, known: Iterable[str]) -> ValueError:
    """Return the error for a `name` that is not among `known`; it offers the nearest one."""
    choices = list(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return ValueError(f"unknown {what} '{name}'. {hint}Known: {', '.join(choices) or 'none'}.")


class Settings(BaseModel):
    """A frozen table of settings that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_key(cls, table: Any) -> Any:
        if isinstance(table, Mapping):
            for key in table:
                if key not in cls.model_fields:
                    raise unknown("key", key, cls.model_fields)
        return table
