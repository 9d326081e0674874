"""An instrument's commands: a profile from profiles.toml, with the user's own laid over it."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.resources import files
from typing import Any, Literal, get_args

Reply = Literal["dbm", "db", "watts", "complex"]

_MAX_COMMAND_LENGTH = 1000
_MAX_SETUP_COMMANDS = 200
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
# A user's command that sets one of these can be asked back, and the instrument does not change it by itself.
_WATCHED = re.compile(r"\b(FREQ|UNIT|BAND|BWID|SWE\w*:(POIN|TYPE)|DET|OFFS|ATT|RLEV|AVER)", re.IGNORECASE)
_ONE_SETTING = re.compile(r"(?!.*(?:MARK|ONCE))([\w:]+) +[^;]+", re.IGNORECASE)
SWEEP_QUERIES = ("SENS1:SWE:TYPE?", "SENS1:SWE:POIN?", "SENS1:FREQ:STAR?", "SENS1:FREQ:STOP?")  # of a VNA


@dataclass(frozen=True)
class Profile:
    """An empty command is not sent."""

    setup: Sequence[str] = ()  # once per connection; a refusal is an error
    optional: Sequence[str] = ()  # sent next; a refusal is a note
    user_setup: Sequence[str] = ()  # sent last, so that they win; a refusal is an error
    frequency_query: str = ""  # some instruments clamp a frequency without a word
    watch: Sequence[str] = ()  # queries of the other settings that a reading depends on
    identity_query: str = "*IDN?"
    done_query: str = "*OPC?"
    busy_mask: int = 0  # if not 0, done_query reads a status register, in which these bits mean busy
    error_query: str = "SYST:ERR?"
    on: str = ""  # the RF output
    off: str = ""
    state_query: str = ""

    trigger: str = ""  # starts one measurement
    sweep_time_query: str = ""  # for firmware whose done_query may answer before the trace is ready
    peak: str = ""  # moves the marker, between the sweep and the query
    query: str = ""
    reply: Reply = "dbm"

    level: str = ""
    level_query: str = ""

    given: frozenset[str] = frozenset()  # the keys that the user set


def profile_names(kind: str) -> list[str]:
    return sorted(_tables(kind))


def load_profile(
    kind: str,
    name: str | None,
    setup: Sequence[str],
    own: Mapping[str, str | None],
    watch: Sequence[str] | None = None,
) -> Profile:
    """Return the profile `name`, or an empty one, with its commands replaced by those given in `own`."""
    tables = _tables(kind)
    if name is not None and name not in tables:
        guess = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, tables, n=1))
        raise ValueError(f"There is no {kind} profile {name!r}.{guess} Choose from {', '.join(tables)}.")
    check_setup(setup)
    given = {key: text for key, text in own.items() if text is not None}
    if given.get("reply", "dbm") not in get_args(Reply):
        raise ValueError(f"reply = {given['reply']!r} is unknown. Choose from {', '.join(get_args(Reply))}.")
    for key, text in given.items():
        check_command(key, text, ("frequency_hz", "power_dbm") if key == "level" else ("frequency_hz",))
    commands: dict[str, Any] = {**(tables[name] if name else {}), **given}
    if "done_query" in given:
        commands.pop("busy_mask", None)
    if watch is None:
        watch = [
            *commands.get("watch", ()),
            *filter(_WATCHED.search, map(query_of, setup)),
            *(SWEEP_QUERIES if commands.get("reply") == "complex" else ()),
            *filter(None, [query_of(given.get("level", ""))]),
        ]
    elif isinstance(watch, str) or not all(query.count("?") == 1 and ";" not in query for query in watch):
        raise ValueError('watch must be a list of single queries, such as ["UNIT:POW?"].')
    for query in watch:
        check_command("a watched query", query, placeholders=())
    commands["watch"] = tuple(dict.fromkeys(watch))
    return Profile(**commands, user_setup=tuple(setup), given=frozenset(given))


def query_of(command: str) -> str:
    """Return the query that reads back what `command` sets; empty unless it is one lasting setting."""
    setting = _ONE_SETTING.fullmatch(command.strip())
    return f"{setting[1]}?" if setting else ""


def fill(command: str, **values: float) -> str:
    """Put numbers in place of {frequency_hz} and the like. All other text stays as it is."""
    for name, value in values.items():
        command = command.replace(f"{{{name}}}", f"{value:z.13g}")
    return command


def _tables(kind: str) -> dict[str, dict[str, Any]]:
    text = files("irsctl_drivers.visa").joinpath("profiles.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)[kind]


def check_setup(setup: Sequence[str], placeholders: Sequence[str] = ("frequency_hz",)) -> None:
    """Raise ValueError unless `setup` is a list of commands that can be sent."""
    if isinstance(setup, str) or len(setup) > _MAX_SETUP_COMMANDS:
        raise ValueError(f'setup must be a list of at most {_MAX_SETUP_COMMANDS} commands, such as ["*RST"].')
    for command in setup:
        check_command("setup", command, placeholders)


def check_command(key: str, text: str, placeholders: Sequence[str] = ("frequency_hz",)) -> None:
    """Refuse what would put replies out of step with queries, or reach the instrument garbled."""
    shown = f"{key} = {text[:60]!r}"
    if not (text.isascii() and text.isprintable()) or len(text) > _MAX_COMMAND_LENGTH:
        raise ValueError(f"{shown} cannot be sent. Give one line of ASCII, {_MAX_COMMAND_LENGTH} at most.")
    bare = _QUOTED.sub("", text)
    if "'" in bare or '"' in bare:
        raise ValueError(f"{shown} has an open quote. Close it.")
    if key.endswith("query") and bare.count("?") > 1:
        raise ValueError(f"{shown} must ask one question. Give one query, such as 'FETCH?'.")
    if not key.endswith("query") and "?" in bare:
        raise ValueError(f"{shown} asks a question whose reply nothing would read. Remove the query.")
    for name in re.findall(r"\{(\w*(?::[^{}]*)?)\}", bare):
        if name not in placeholders:
            cure = " or ".join(f"{{{each}}}" for each in placeholders) or "a number"
            raise ValueError(f"{shown} has the unknown {{{name}}}. Use {cure}.")
