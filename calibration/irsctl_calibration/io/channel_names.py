"""Which of a channel file's arrays is which, from the names that published codes give them."""

import re
from collections.abc import Iterable

from irsctl_calibration.io.array_files import field_name
from irsctl_calibration.io.settings import listed

_TRANSMITTER, _SURFACE, _USER = "(?:bs|tx|ap|b|a|s)", "(?:ris|irs|r|i)", "(?:ue|users?|rx|u|d)"


def _between(one: str, other: str) -> str:
    """Return the pattern of names such as `H_bs_ris` or `h_r2b`, which give a link's two ends."""
    return f"(?:h|a|g|cir|cfr|chan|channel)(?:{one}(?:2|to)?{other}|{other}(?:2|to)?{one})"


# For each quantity, patterns of names in lower case and without underscores, the surest first.
_NAMES = {
    "G": (f"ht|h1|hti|hit|{_between(_TRANSMITTER, _SURFACE)}",),
    "Hr": ("hr", f"h2|hri|hir|{_between(_SURFACE, _USER)}"),
    "Hd": ("hd", f"d|h0|hsiso|[ha]?direct|hdir|{_between(_TRANSMITTER, _USER)}"),
    "weights": ("weights", "omega", "weight"),
    "power": ("power", "(?:power|pt|ptx|pmax|ptot|ptotal|txpower|transmitpower)(?:dbm|dbw|db|w)?|pdb[mw]"),
    "noise": (
        "noise",
        "(?:noise|sigma2|sigma2n|sigman2|sigmasq|noisepower|noisevar|n0|no|pn)(?:dbm|dbw|db|w)?",
    ),
}
ROLES = tuple(_NAMES)
LIKELY_POWERS = ("p", "ps", "p0", "pbs")  # these may also be counts, so they are offered and never assumed


def plain_name(name: str) -> str:
    return field_name(name).lower().replace("_", "")


def _matching(names: Iterable[str], pattern: str, role: str) -> str | None:
    found = [name for name in names if re.fullmatch(pattern, plain_name(name))]
    exact = [name for name in found if name.upper() == pattern.upper() and name[0].isupper()]
    if len(found) > 1 and role not in found and len(exact) != 1:
        raise ValueError(f"{listed(found)} may each be {role}. Choose one, as in --use {role}={found[0]}.")
    return role if role in found else next(iter(exact or found), None)


def named(names: Iterable[str], role: str) -> str | None:
    """Return the name that stands for `role`, if there is one."""
    known = list(names)
    return next(filter(None, (_matching(known, pattern, role) for pattern in _NAMES[role])), None)


def hop_names(names: Iterable[str], first: str | None, second: str | None) -> list[tuple[str, str]]:
    """Return the pairs of arrays that may be the hop to the surface and the hop from it.

    `first` and `second` are the user's choices. A bare G or H is either hop: SimRIS has H to the surface and
    G from it, and most papers have G to the surface.
    """
    free = [name for name in names if name not in (first, second)]
    second = second or named(free, "Hr")
    if first is None and second is not None and "G" in free:
        first = "G"
    first = first or named(free, "G")
    if first and second:
        return [(first, second)]
    g = _matching(free, "g", "Hr" if first else "G")
    if second:
        first = g or _matching(free, "h", "G")
        return [(first, second)] if first else []
    h = _matching(free, "h", "Hr")
    if first:
        second = g or h
        return [(first, second)] if second else []
    return [(g, h), (h, g)] if g and h else []
