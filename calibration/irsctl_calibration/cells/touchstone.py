"""Touchstone files, tidied so that scikit-rf reads them as instruments and people save them."""

import io
import re
import warnings
from pathlib import Path

from irsctl_calibration.cells.cell import Trace
from irsctl_calibration.cells.traces import checked_trace, choose_trace
from irsctl_calibration.io.headings import is_number, quantity
from irsctl_units.frequency import HERTZ

_SUFFIX = re.compile(r"\.(s[1-9]p|ts)", re.IGNORECASE)
_OPTION_LINE = re.compile(r"^[ \t]*#\s*[kmg]?hz\s+[syz]\s+(?:db|ma|ri)\b", re.IGNORECASE | re.MULTILINE)


def is_touchstone(path: Path, text: str = "") -> bool:
    """Return whether the file's name, or an option line in its text, marks it as Touchstone."""
    return _SUFFIX.fullmatch(path.suffix) is not None or _OPTION_LINE.search(text) is not None


def _option_line(line: str, where: str) -> str:
    """Return the line in the order that scikit-rf expects; the standard allows any order, and omissions."""
    words = line[1:].lower().split()
    at = words.index("r") if "r" in words else len(words)
    resistance = "".join(words[at + 1 : at + 2]) or "50"
    rest = {*words[:at], *words[at + 2 :]}
    fields = {"ghz": {*HERTZ}, "s": {*"syzgh"}, "ma": {"ma", "db", "ri"}}
    if rest.difference(*fields.values()):
        raise ValueError(f"{where}: this is no Touchstone option line. Write it like '# GHz S DB R 50'.")
    return " ".join(
        ["#", *(min(rest & known, default=usual) for usual, known in fields.items()), "r", resistance]
    )


def _plain_touchstone(text: str, path: Path) -> str:
    """Return only the options and numbers, with decimal points. A bad line is refused by its number."""
    options = _OPTION_LINE.search(text)
    start = 0 if options is None or "[version]" in text.lower() else text.count("\n", 0, options.end())
    has_points = any("." in line and line.lstrip()[:1].isdigit() for line in text.split("\n")[start:])
    plain = []
    for number, written in enumerate(text.split("\n")[start:], start=start + 1):
        where = f"{path}, line {number}"
        line = re.sub(
            r'[;"]', " ", written.partition("!")[0].replace(",", " " if has_points else ".")
        ).strip()
        if line.startswith("#"):
            line = _option_line(line, where)
        elif line and not line.startswith("["):
            words = line.split()
            if not all(map(is_number, words)) or (path.suffix.lower() == ".s1p" and len(words) != 3):
                raise ValueError(
                    f"{where}: {written[:40]!r} is no row of Touchstone data. Correct or delete it."
                )
            line = " ".join(repr(quantity(word)[0]) for word in words)
        plain.append(line)
    return "\n".join(line for line in plain if line) + "\n"


def read_touchstone(text: str, path: Path, parameter: str | None) -> Trace:
    """Return one S-parameter of a Touchstone file; `parameter` is needed if it has several ports."""
    # skrf.Network would first try to unpickle the file.
    from skrf.io.touchstone import Touchstone

    plain = _plain_touchstone(text, path)
    if "#" not in plain:  # the standard's default, GHz and MA, would misread most files that lost the line
        raise ValueError(f"{path} has no option line. Add one above the data, like '# GHz S DB R 50'.")
    stream = io.StringIO(plain)
    stream.name = path.name if is_touchstone(path) else "trace.s1p"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frequency_hz, scattering = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # the parser raises many types on damaged input
        raise ValueError(f"{path} is not a whole Touchstone file ({error}). Export it again.") from error
    ports = range(1, scattering.shape[-1] + 1)
    names = [f"S{to}{source}" for to in ports for source in ports]
    chosen = choose_trace(path, names, parameter) if len(names) > 1 else 0
    return checked_trace(path, frequency_hz, scattering.reshape(-1, len(names))[:, chosen])
