"""What a reading and a capture cost, against the bare library call: python -m benchmarks.receivers"""

import time
from collections.abc import Callable
from contextlib import closing

import adi
import pyvisa

from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.emulators.scpi import ScpiEmulator
from irsctl_drivers.pluto.receiver import PlutoReceiver
from irsctl_drivers.visa.receiver import VisaReceiver

_FREQUENCY_HZ = 3.5e9
_READINGS, _CAPTURES, _CAPTURE_S = 2000, 20, 0.1


def _cost_ms(read: Callable[[], object], repeats: int = _READINGS) -> float:
    """Return this thread's CPU time for a call, which leaves out the emulator's."""
    read()
    began = time.thread_time()
    for _ in range(repeats):
        read()
    return (time.thread_time() - began) / repeats * 1000


def _pluto_costs_ms() -> tuple[float, float]:
    with PlutoEmulator(carrier_hz=_FREQUENCY_HZ) as pluto:
        with closing(PlutoReceiver(uri=pluto.uri, frequency_hz=_FREQUENCY_HZ)) as receiver:
            receiver.open()
            ours_ms = _cost_ms(receiver.read)
        sdr = adi.Pluto(pluto.uri)
        sdr.rx_buffer_size = 4096
        bare_ms = _cost_ms(sdr.rx)
        sdr.rx_destroy_buffer()
    return ours_ms, bare_ms


def _visa_costs_ms() -> tuple[float, float]:
    with ScpiEmulator() as analyser:
        receiver = VisaReceiver(resource=analyser.resource, frequency_hz=_FREQUENCY_HZ, profile="rs-fsv")
        with closing(receiver):
            receiver.open()
            ours_ms = _cost_ms(receiver.read)
        with pyvisa.ResourceManager("@py").open_resource(analyser.resource, read_termination="\n") as bare:
            return ours_ms, _cost_ms(lambda: bare.query("INIT;*WAI;CALC:MARK1:Y?"))


def _capture_costs_ms() -> tuple[float, float]:
    """Return the CPU time of the driver and of the emulator for one capture."""
    with (
        PlutoEmulator(carrier_hz=_FREQUENCY_HZ) as pluto,
        closing(PlutoReceiver(uri=pluto.uri, frequency_hz=_FREQUENCY_HZ)) as receiver,
    ):
        receiver.open()
        began = time.process_time()
        ours_ms = _cost_ms(lambda: receiver.capture(_CAPTURE_S), _CAPTURES)
        return ours_ms, (time.process_time() - began) / (_CAPTURES + 1) * 1000 - ours_ms


def main() -> None:
    for name, (ours_ms, bare_ms) in (("pluto", _pluto_costs_ms()), ("visa", _visa_costs_ms())):
        print(
            f"{name}: {ours_ms:.2f} ms of CPU a reading, {ours_ms / bare_ms:.1f} times one bare library call"
        )
    ours_ms, emulator_ms = _capture_costs_ms()
    print(
        f"pluto: {ours_ms:.1f} ms of CPU to capture {_CAPTURE_S} s; its emulator takes {emulator_ms:.0f} ms"
    )


if __name__ == "__main__":
    main()
