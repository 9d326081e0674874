"""Plug-in drivers whose every call can be seen and scripted."""

import time

import irsctl
from irsctl_drivers import catalog


def register(mocker, kind, driver):
    """Make `driver` available to bench files as driver = "fake"."""
    mocker.patch.dict(catalog._BUILT_IN[kind], fake=f"{driver.__module__}:{driver.__name__}")
    mocker.patch.object(driver, "calls", [], create=True)
    return driver


class _Fake:
    address = ""

    def open(self):
        self.calls.append("open")
        return {}

    def close(self):
        self.calls.append("close")


class Table(_Fake):
    """Reports the angles of `path(target)` one after the other, and then stays at the last."""

    def __init__(self):
        self.ahead = [0.0]

    @staticmethod
    def path(target):
        return [target]

    def move(self, azimuth_deg):
        self.calls.append(azimuth_deg)
        self.ahead = list(self.path(azimuth_deg))

    def azimuth(self):
        azimuth_deg = self.ahead.pop(0) if len(self.ahead) > 1 else self.ahead[0]
        type(self).latest = azimuth_deg, time.perf_counter()
        return azimuth_deg

    def stop(self):
        self.calls.append("stop")


class FixedMeter(_Fake):
    """Cannot retune. It reads its own frequency in GHz."""

    unit = "dB"

    def __init__(self, *, frequency_hz: float):
        if frequency_hz > 6e9:
            raise ValueError("it reaches only 6 GHz.")
        self.frequency_hz = frequency_hz

    def read(self):
        return irsctl.Reading(self.frequency_hz / 1e9)


class TunableMeter(FixedMeter):
    """Forgets a retuning when it is opened again."""

    error_hz = 0.0

    def __init__(self, *, frequency_hz: float):
        super().__init__(frequency_hz=frequency_hz)
        self.built_for_hz = frequency_hz

    def open(self):
        self.frequency_hz = self.built_for_hz
        return super().open()

    def retune(self, frequency_hz):
        if frequency_hz > 6e9:
            raise irsctl.SetupError("it reaches only 6 GHz.")
        self.calls.append(frequency_hz)
        self.frequency_hz = frequency_hz
        return frequency_hz + self.error_hz
