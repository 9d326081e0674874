"""Analysers, power meters and signal generators, through pyvisa.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
