"""The run record and saved calibrations.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
