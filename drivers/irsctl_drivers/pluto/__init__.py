"""The ADALM-Pluto as a tone receiver and a tone transmitter, through pyadi-iio.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
