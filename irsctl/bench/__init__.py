"""The bench file, connecting, the loop that touches devices, and the simulated room.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
