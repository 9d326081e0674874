"""Waits as on Windows, where a blocked call does not see Ctrl-C."""

import _thread
import threading
from contextlib import suppress

import pytest

from irsctl_drivers.interfaces import DeviceError
from irsctl_drivers.waiting import interruptibly
from tests.drivers.visa.test_visa import Rig


@pytest.fixture(autouse=True)
def _windows(monkeypatch):
    monkeypatch.setattr("irsctl_drivers.waiting._SIGNALS_END_WAITS", False)


def test_ctrl_c_ends_a_call_that_no_signal_wakes():
    release, returned = threading.Event(), []

    def block():
        with suppress(KeyboardInterrupt):  # as on Windows, the call itself is deaf to it
            _thread.interrupt_main()
            returned.append(release.wait(20))

    with pytest.raises(KeyboardInterrupt):
        interruptibly(block)
    assert not returned
    release.set()


def test_replies_and_time_outs_come_through_the_waiting_thread():
    with Rig() as rig:
        receiver = rig.open(timeout_s=0.7)
        rig.assert_reads(receiver, -40)
        rig.faults.inject("scpi-late-reply")
        with pytest.raises(DeviceError, match="timeout_s"):
            receiver.read()
        rig.assert_reads(receiver, -70)
