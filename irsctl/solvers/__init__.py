"""Solvers for a known channel.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
