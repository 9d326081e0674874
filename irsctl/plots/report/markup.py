"""HTML in which every string is escaped unless this module made it."""

import html
from collections.abc import Iterable, Sequence

_EMPTY_TAGS = ("img", "meta")


class Html(str):
    """Text that is markup already."""


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, /, *content: str, **attributes: str) -> Html:
    """`class_` gives the attribute `class`, and `http_equiv` gives `http-equiv`."""
    pairs = (
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"' for key, value in attributes.items()
    )
    opening = f"<{name}{''.join(pairs)}>"
    return Html(opening if name in _EMPTY_TAGS else f"{opening}{join(content)}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Html:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="scroll")


def definitions(pairs: Iterable[tuple[str, str]]) -> Html:
    return tag("dl", *(join([tag("dt", term), tag("dd", meaning)]) for term, meaning in pairs))
