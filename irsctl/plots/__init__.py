"""The live window, figures and the run report.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
