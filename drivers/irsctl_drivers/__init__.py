"""Device interfaces, real drivers and wire-level emulators.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
