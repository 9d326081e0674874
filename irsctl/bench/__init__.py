"""Opening and locking devices, and the one loop that sets and reads them.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
