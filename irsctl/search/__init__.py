"""Strategies for an unknown channel: they ask for patterns and are told readings.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
