"""The words that the window, the terminal view and the report have in common."""

from irsctl.runs.entries import Event, Start


def printable(text: object) -> str:
    """`text` on one line, with no character that a terminal or an XML parser would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def role(start: Start, user: str) -> str:
    """`target`, `null`, or nothing for a user who is only read."""
    if user in (start.arguments.get("nulls") or ()):
        return "null"
    return "target" if user in (start.arguments.get("targets") or ()) else ""


def user_caption(start: Start, user: str) -> str:
    return printable(user) + (f" ({part})" if (part := role(start, user)) else "")


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 120 else f"{minutes // 60} h {minutes % 60} min"


def event_caption(event: Event) -> str:
    device = f" of {event.device}" if event.device and event.kind == "fault" else ""
    return printable(f"{event.kind}{device} at {duration(event.time_s)}: {event.message}")
