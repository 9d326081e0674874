"""Cell tables, the link model and its fit, element health, and users' files.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
