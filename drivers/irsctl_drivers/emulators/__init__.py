"""Wire-level stand-ins for the real devices, faults included.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
