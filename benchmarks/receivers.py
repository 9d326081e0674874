"""What a reading costs in each driver, against the bare library call: python -m benchmarks.receivers"""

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
_READINGS = 2000


def _cost_ms(read: Callable[[], object]) -> float:
    """CPU time of this thread, which leaves out the emulator's."""
    read()
    began = time.thread_time()
    for _ in range(_READINGS):
        read()
    return (time.thread_time() - began) / _READINGS * 1000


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


def main() -> None:
    for name, (ours_ms, bare_ms) in (("pluto", _pluto_costs_ms()), ("visa", _visa_costs_ms())):
        print(
            f"{name}: {ours_ms:.2f} ms of CPU a reading, {ours_ms / bare_ms:.1f} times one bare library call"
        )


if __name__ == "__main__":
    main()
