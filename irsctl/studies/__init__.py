"""Monte-Carlo studies.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
