"""Turntables: through Hamlib's rotctld, through VISA, or turned by hand.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
