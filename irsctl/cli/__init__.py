"""The command line: parse, call the API, print.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
