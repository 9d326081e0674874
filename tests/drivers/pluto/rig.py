"""An emulated Pluto in a room that the test sets by hand."""

import contextlib
import math

import numpy as np
import pytest

from irsctl_drivers.emulators.front_end import FULL_SCALE_DBM
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.pluto.receiver import PlutoReceiver
from irsctl_drivers.pluto.transmitter import PlutoTransmitter

FREQUENCY_HZ = 3.5e9
NULL = -math.inf


class Rig(contextlib.ExitStack):
    def __init__(self, frequency_hz=FREQUENCY_HZ, **settings):
        super().__init__()
        self.level_dbm = -60.0
        self.radiated = []
        settings = {"carrier_hz": frequency_hz, "restart_s": 0.0} | settings
        self.pluto = self.enter_context(
            PlutoEmulator(
                lambda _: 10 ** (self.level_dbm / 20), lambda *tone: self.radiated.append(tone), **settings
            )
        )
        self.faults = self.pluto.faults
        self._common = {"uri": self.pluto.uri, "frequency_hz": frequency_hz, "shared": {}, "timeout_s": 60}

    def receiver(self, **keys):
        """Not yet open, and calibrated so that it reads the room's level in dBm."""
        offset_db = FULL_SCALE_DBM - keys.get("gain_db", 30)
        return self._closing(PlutoReceiver(**self._common | {"offset_db": offset_db} | keys))

    def transmitter(self, **keys):
        return self._closing(PlutoTransmitter(**self._common | keys))

    def read(self, receiver, level_dbm):
        self.level_dbm = level_dbm
        return receiver.read()

    def assert_reads(self, receiver, *levels_dbm):
        read_dbm = [self.read(receiver, level).power_db for level in levels_dbm]
        assert read_dbm == pytest.approx(levels_dbm, abs=0.3)

    @property
    def on_air(self):
        return bool(np.any(self.pluto.chip.radiated()[1]))

    def _closing(self, device):
        self.callback(device.close)
        return device


def opened(device):
    device.open()
    return device
