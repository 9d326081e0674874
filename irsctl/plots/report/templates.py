"""The page's recurring pieces of HTML. MarkupSafe escapes every plain string that goes into one."""

from collections.abc import Iterable, Sequence

from markupsafe import Markup


def each(template: str, items: Iterable[str]) -> Markup:
    """Return `template` filled in with each item in turn."""
    return Markup().join(Markup(template).format(item) for item in items)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Markup:
    body = each("<tr>{}</tr>", (each("<td>{}</td>", row) for row in rows))
    return Markup(
        '<div class="scroll"><table class="{}"><thead><tr>{}</tr></thead><tbody>{}</tbody></table></div>'
    ).format(kind, each("<th>{}</th>", headings), body)


def definitions(pairs: Iterable[tuple[str, str]]) -> Markup:
    items = (Markup("<dt>{}</dt><dd>{}</dd>").format(*pair) for pair in pairs)
    return Markup("<dl>{}</dl>").format(Markup().join(items))
