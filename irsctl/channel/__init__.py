"""Array geometry, path loss and fading.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
