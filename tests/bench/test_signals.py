"""Windows is played by mocks of kernel32, since the tests do not run there."""

import ctypes
import signal
import sys
import threading
import time
from types import SimpleNamespace

import pytest

import irsctl
from irsctl.bench.controls import POLL_S, Controls
from irsctl.bench.signals import interruptible
from irsctl.runs.store import load_run
from irsctl.sim.devices import SimReceiver, SimTransmitter
from tests.bench.benches import bench_file

CTRL_C_EVENT, CTRL_CLOSE_EVENT = 0, 2


@pytest.fixture
def console_handlers(mocker):
    handlers = []

    def set_handler(handler, add):
        handlers.append(handler) if add else handlers.remove(handler)

    mocker.patch("irsctl.bench.signals.sys", SimpleNamespace(platform="win32", exception=sys.exception))
    mocker.patch.object(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, create=True)
    mocker.patch.object(ctypes, "windll", create=True).kernel32.SetConsoleCtrlHandler = set_handler
    return handlers


def test_closing_the_console_ends_an_idle_bench_before_the_handler_returns(console_handlers):
    with irsctl.connect(bench_file(transmitter={"driver": "sim"})) as bench:
        bench.measure()
        (handler,) = console_handlers
        assert (handler(CTRL_C_EVENT), bench.carrier) == (0, True)
        handler(CTRL_CLOSE_EVENT)
        assert (bench.carrier, load_run().status) == (False, "aborted")
    assert console_handlers == []


def test_closing_the_console_ends_the_carrier_of_a_run_that_hangs_in_a_device(console_handlers, mocker):
    mocker.patch("irsctl.bench.devices._GRACE_S", 0.05)
    mocker.patch("irsctl.bench.devices.interrupt_main_thread")  # which a blocked library call would not heed
    stop, stops = mocker.spy(SimTransmitter, "stop"), []

    def hang(_receiver):
        if not stops:
            closing = threading.Thread(target=console_handlers[0], args=[CTRL_CLOSE_EVENT])
            closing.start()
            closing.join()
            stops.append(stop.call_count)
        return irsctl.Reading(-50)

    mocker.patch.object(SimReceiver, "read", hang)
    with pytest.raises(KeyboardInterrupt):
        irsctl.beam("user1", bench_file(transmitter={"driver": "sim"}), budget=16, method="greedy")
    assert stops == [1]
    assert "console was closed" in load_run().end.error


def test_a_long_wait_is_made_of_short_sleeps_which_ctrl_c_interrupts_on_windows(mocker):
    sleep = mocker.patch.object(time, "sleep", side_effect=[None, None, KeyboardInterrupt])
    with pytest.raises(KeyboardInterrupt):
        Controls().wait(3600)
    assert [call.args[0] for call in sleep.call_args_list] == [POLL_S] * 3


def test_ctrl_c_is_not_lost_in_a_destructor():
    class Buffer:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), interruptible():
        Buffer()
        time.sleep(20)
