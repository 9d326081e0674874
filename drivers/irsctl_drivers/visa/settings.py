"""Noticing that someone has changed an instrument's settings, and putting them back."""

import contextlib
from collections.abc import Sequence

from irsctl_drivers.visa.connection import Connection, NoReply
from irsctl_drivers.visa.replies import parse_number

_MOST_SILENCES = 2  # each query that gets no answer costs a time-out when the instrument is first opened


class Settings:
    """The settings on which a reading depends, by their queries, and the values that they must keep.

    All are read in one message if the instrument allows. That begins with a query that it is known to
    answer, so that a setting that it lacks shortens the reply, and costs no time-out.
    """

    def __init__(self, connection: Connection) -> None:
        self.expected: dict[str, str] = {}
        self.notes: list[str] = []
        self._connection = connection
        self._first = ""  # the query that begins the message; empty if each must be sent alone

    def find(self, queries: Sequence[str], answered: str) -> None:
        """Expect the present value of each of `queries` that the instrument answers. Errors stay queued."""
        self._first = answered if answered and queries and len(self._try(answered, answered)) == 2 else ""
        if answered and queries and not self._first:
            self._connection.open()  # it may have answered in two lines
        silent: list[str] = []
        found: dict[str, str] = {}
        for query in queries:
            if len(silent) < _MOST_SILENCES:
                replies = self._try(self._first, query) if self._first else self._try(query)
                if not replies:
                    silent.append(query)
                elif len(replies) == 1 + bool(self._first):
                    found[query] = replies[-1]
        self.expected = found
        if unwatched := [query for query in queries if query not in found] if silent else []:
            self.notes = [f"{silent[0]} gets no answer, so a change of {' '.join(unwatched)} goes unnoticed"]

    def read(self, also: str = "") -> dict[str, str]:
        """Return the reply to each query, and to `also`."""
        alone = [also] if also and also != self._first else []
        if not self._first:
            return {query: self._connection.ask(query, str) for query in (*alone, *self.expected)}
        queries = [self._first, *self.expected]

        def parse(reply: str) -> dict[str, str]:
            if len(values := _split(reply)) != len(queries):
                raise ValueError("that is not one value for each query; it may be in another mode")
            return dict(zip(queries, values, strict=True))

        replies = self._connection.ask(_join(queries), parse)
        return replies | {query: self._connection.ask(query, str) for query in alone}

    def changed(self, replies: dict[str, str]) -> list[str]:
        """Return the queries whose replies are not the expected ones."""
        return [query for query, value in self.expected.items() if not _same(replies[query], value)]

    def accept(self, only: str | None = None) -> None:
        """Expect the present values from now on: all of them, or that of one query."""
        if queries := [query for query in self.expected if only in (None, query)]:
            replies = self.read()
            self.expected |= {query: replies[query] for query in queries}

    def restore(self) -> None:
        """Set each changed value back, as far as the instrument takes it. Errors stay queued."""
        tried: set[str] = set()
        # One at a time, since others may be coupled to it, as the attenuation is to the reference level.
        while self.expected and (left := [each for each in self.changed(self.read()) if each not in tried]):
            tried.add(query := left[0])
            if query.endswith("?"):
                self._connection.send(f"{query[:-1]} {self.expected[query]}")

    def _try(self, *queries: str) -> list[str]:
        try:
            return self._connection.ask(_join(queries), _split)
        except NoReply:
            self._connection.open()
            return []


def _join(queries: Sequence[str]) -> str:
    """After a semicolon, only a header that begins with a colon starts from the root."""
    rooted = [query if query.startswith((":", "*")) else f":{query}" for query in queries[1:]]
    return ";".join([queries[0], *rooted])


def _split(reply: str) -> list[str]:
    return [value.strip("\0 ") for value in reply.removesuffix(";").split(";")]


def _same(one: str, other: str) -> bool:
    with contextlib.suppress(ValueError):
        return parse_number(one) == parse_number(other)
    return one == other
