"""A SCPI instrument on a loopback socket: an analyser, a network analyser, a power meter or a generator."""

import math
import socket
import threading
from collections import deque
from collections.abc import Callable, Collection
from typing import ClassVar, Self

import numpy as np

from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.scpi_models import MODELS, split_message
from irsctl_drivers.emulators.site import Site
from irsctl_drivers.emulators.tcp import HOST, LoopbackServer, lines_from
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, power_to_db

_CALIBRATION_DB_PER_HZ = 1e-9  # a power meter's error, if it is told the wrong frequency
_MEASURING = "16"  # bit 4 of the operation status
_RESULT_QUERIES = {"analyser": "CALC:MARK:Y?", "vna": "CALC:DATA?", "meter": "FETC?", "generator": None}
_NUMERIC = (
    "FREQ",
    "FREQ:CENT",
    "FREQ:SPAN",
    "FREQ:STAR",
    "FREQ:STOP",
    "BAND",
    "POW",
    "CALC:MARK:X",
    "SWE:POIN",
)
_MEASURED_QUERIES = ("CALC:PAR:MEAS?", "CALC:PAR:CAT:EXT?")
_SWEPT_LEVEL_DB = -10.0  # where a generator's level stands while it follows a list
_UNKNOWN = '-113,"Undefined header"'


class ScpiEmulator(LoopbackServer):
    """Plays `profile`. A receiver samples `field(frequency_hz)`, in sqrt(mW), when a sweep ends.

    A network analyser gives that as S21. A generator reports its tone to `on_transmit`. `carrier_hz`
    is where the tone should be, by default where the instrument is tuned; an analyser sees it
    `tone_offset_hz` away. `without` names headers to refuse. With `bridged`, as behind a serial
    bridge, a late reply comes out on the next connection. Each reply ends in `reply_end`.
    """

    FAULTS: ClassVar[dict[str, str]] = {
        "scpi-nan": "a result is 9.91E37, not a number",
        "scpi-overload": "a result is 9.9E37, overload",
        "scpi-late-reply": "a result comes late_s late",
        "scpi-opc-zeros": "*OPC? answers 0, 0, 1, and until then the result is the last sweep's",
        "scpi-error": "a sweep is not started, and an error is queued",
        "scpi-negative-watts": "a result in watts is below zero",
        "scpi-closed-port": "the instrument is away for closed_s, and comes back with every setting lost",
    }

    def __init__(
        self,
        field: Callable[[float], complex] | None = None,
        on_transmit: Callable[[float, Complexes], None] | None = None,
        faults: Faults | None = None,
        *,
        profile: str = "rs-fsv",
        carrier_hz: float | Callable[[], float] | None = None,
        tone_offset_hz: float = 37e3,
        noise_dbm: float = -125.0,
        highest_hz: float = 110e9,
        late_s: float = 6.0,
        closed_s: float = 1.0,
        without: Collection[str] = (),
        bridged: bool = False,
        reply_end: str = "\n",
        seed: int = 0,
        port: int = 0,
    ) -> None:
        if profile not in MODELS:
            raise ValueError(f"The emulator cannot play {profile!r}. Choose from {', '.join(MODELS)}.")
        super().__init__(port)
        self.faults = faults or Faults()
        self._model = MODELS[profile]
        self._field = field or (lambda frequency_hz: 1e-3)
        self._on_transmit = on_transmit
        self._carrier_hz, self._tone_offset_hz = carrier_hz, tone_offset_hz
        self._noise_rms = db_to_amplitude(noise_dbm)
        self._limits = {"FREQ": (9e3, highest_hz), "FREQ:CENT": (9e3, highest_hz), "POW": (-120.0, 20.0)}
        self._late_s, self._closed_s = late_s, closed_s
        self._without, self._bridged = {*without, *self._model.without}, bridged
        self._reply_end = self._model.padding + reply_end
        self._rng = np.random.default_rng(seed)
        self._lock = threading.RLock()
        self.settings = dict(self._model.settings)
        self.errors: deque[str] = deque(maxlen=32)
        self.sweeps = 0  # each takes a real instrument time
        self._trace = 0j  # the tone as the last sweep saw it
        self._span: list[complex] = []  # or what it saw at each frequency, if it had a span
        self._noise_peak = (
            0j  # the highest point of that sweep, while the marker is on it and not on the tone
        )
        self._tone_hz = 0.0
        self._polls_left = 0
        self._late = False
        self._undelivered = b""
        self._radiated = (0.0, 0.0)

    @property
    def resource(self) -> str:
        return f"TCPIP::{HOST}::{self.port}::SOCKET"

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        keys, room, receives = site.keys, site.room, site.kind == "receiver"

        def field(frequency_hz: float) -> complex:
            # A network analyser brings a carrier of its own.
            return room.field(site.name) if site.carrier.tune(frequency_hz) else 0j

        if not receives:
            site.checked_antennas(most=1)
            keys.setdefault("power_dbm", 0)
        instrument = cls(
            field,
            site.carrier.transmit,
            site.faults,
            profile=keys.setdefault("profile", "rs-fsv" if receives else "scpi-generator"),
            carrier_hz=lambda: site.carrier.frequency_hz,
            noise_dbm=power_to_db(room.noise_mw(site.name)) if receives else 0.0,
            reply_end=keys.get("read_termination", "\n"),
            seed=site.seed,
            **site.outages("closed_s"),
        )
        keys.pop("baud_rate", None)
        keys["resource"] = site.stack.enter_context(instrument).resource
        return instrument

    def preset(self) -> None:
        """Lose every setting, as when someone presses the key."""
        with self._lock:
            self.settings = dict(self._model.settings)
            self._polls_left = 0
            self._report_tone()

    def serve(self, connection: socket.socket) -> None:
        for line in lines_from(connection):
            connection.sendall(self.respond(line))

    def respond(self, line: str) -> bytes:
        """Carry out one message, and return the bytes to send for it."""
        with self._lock:
            replies = [reply for command in split_message(line) if (reply := self._execute(*command))]
            late, self._late = self._late, False
            if not replies:
                return b""
            output = self._undelivered + (";".join(replies) + self._reply_end).encode()
            self._undelivered = output if late and self._bridged else b""
        if late and not self._bridged:
            self.pause(self._late_s)
        return b"" if late and self._bridged else output

    def _execute(self, header: str, argument: str) -> str | None:
        if header in self._without:
            self.errors.append(_UNKNOWN)
        elif header.startswith("*") or header == "STAT:OPER:COND?":
            return self._common(header)
        elif header == "SYST:ERR?":
            return self.errors.popleft() if self.errors else '0,"No error"'
        elif header == _RESULT_QUERIES[self._model.kind]:
            return self._answer()
        elif header == "INIT" or (header, argument) == ("SWE:MODE", "SING"):
            self._trigger()
        elif header == "CALC:MARK:MAX" and self._model.kind == "analyser":
            self._search_peak()
        elif header in _MEASURED_QUERIES and self._model.kind == "vna":
            return self._measured
        elif header in ("FREQ:CENT", "FREQ:SPAN", "FREQ:CENT?", "FREQ:SPAN?") and self._model.kind == "vna":
            return self._centre_or_span(header, argument)
        elif header.removesuffix("?") not in self.settings:
            self.errors.append(_UNKNOWN)
        elif header.endswith("?"):
            return self.settings[header[:-1]]
        else:
            self._set(header, argument)
        return None

    def _common(self, header: str) -> str | None:
        match header:
            case "*IDN?":
                return f"{self._model.identity},emulated,1.0"
            case "*OPC?" | "STAT:OPER:COND?" if self._polls_left and self.settings["TRIG:SOUR"] != "IMM":
                return None if header == "*OPC?" else _MEASURING  # no trigger ever comes
            case "*OPC?" | "STAT:OPER:COND?" if self._polls_left > 1:
                self._polls_left -= 1
                return "0" if header == "*OPC?" else _MEASURING
            case "*OPC?" | "STAT:OPER:COND?" | "*WAI":
                if self._polls_left:
                    self._sweep()
                return {"*OPC?": "1", "STAT:OPER:COND?": "0"}.get(header)
            case "*CLS":
                self.errors.clear()
            case "*RST":
                self.preset()
            case _:
                self.errors.append(_UNKNOWN)
        return None

    def _set(self, header: str, argument: str) -> None:
        value = {"ON": "1", "OFF": "0"}.get(argument.upper(), argument)
        if header in _NUMERIC:
            try:
                number = float(argument.upper().removesuffix("DBM").removesuffix("HZ"))
            except ValueError:
                self.errors.append('-104,"Data type error"')
                return
            low, high = self._limits.get(header, (0.0, 1e12))
            if not low <= number <= high and not self._model.clamps_silently:
                self.errors.append('-222,"Data out of range"')
                return
            value = str(min(max(number, low), high))
        self.settings[header] = value
        if header == "INIT:CONT:ALL":
            self.settings["INIT:CONT"] = value
        self._report_tone()

    def _centre_or_span(self, header: str, argument: str) -> str | None:
        """A network analyser keeps these as the two ends of its sweep."""
        start_hz, stop_hz = self._ends_hz
        values = {"FREQ:CENT": (start_hz + stop_hz) / 2, "FREQ:SPAN": stop_hz - start_hz}
        if header.endswith("?"):
            return str(values[header[:-1]])
        self._set(header, argument)
        values[header] = float(self.settings.pop(header, values[header]))
        for end, side in (("FREQ:STAR", -0.5), ("FREQ:STOP", 0.5)):
            self.settings[end] = str(values["FREQ:CENT"] + side * values["FREQ:SPAN"])
        return None

    @property
    def _ends_hz(self) -> tuple[float, float]:
        return float(self.settings["FREQ:STAR"]), float(self.settings["FREQ:STOP"])

    @property
    def _measured(self) -> str:
        return self.settings.get("CALC:PAR:SDEF") or self.settings["CALC:PAR:MOD"]

    @property
    def _points(self) -> int:
        return min(int(float(self.settings["SWE:POIN"])), 10**5)

    def _offset_db(self, end: str) -> float:
        return sum(float(value) for header, value in self.settings.items() if header.endswith(end))

    def _report_tone(self) -> None:
        if self._model.kind != "generator":
            return
        level_dbm = float(self.settings["POW"]) - self._offset_db("POW:OFFS")
        level_dbm += 0 if self.settings["POW:MODE"] in ("FIX", "CW") else _SWEPT_LEVEL_DB
        amplitude = db_to_amplitude(level_dbm) if self.settings["OUTP"] == "1" else 0.0
        was, self._radiated = self._radiated, (self._tuned_hz, amplitude)
        if self._on_transmit and was != self._radiated and (amplitude or was[1]):
            self._on_transmit(self._tuned_hz, np.array([amplitude], dtype=complex))

    @property
    def _tuned_hz(self) -> float:
        return float(self.settings.get("FREQ:CENT") or self.settings["FREQ"])

    def _trigger(self) -> None:
        if self.faults.fires("scpi-closed-port"):
            self.go_away(self._closed_s)
            self.preset()
            raise ConnectionAbortedError
        if self.settings.get("INIT:CONT") == "1" or self.faults.fires("scpi-error"):
            self.errors.append('-213,"Init ignored"')
        else:  # the sweep ends only when it is waited for, so a driver that does not wait reads the last
            self._polls_left = 3 if self.faults.fires("scpi-opc-zeros") else 1

    def _sweep(self) -> None:
        self._polls_left = 0
        counts = [int(self.settings.get(header, "1")) for header in ("SWE:COUN", "TRIG:COUN")]
        self.sweeps += max(*counts, 1) + int(self.settings.get("INIT:CONT:ALL", "0"))  # and another channel's
        if self._model.kind == "vna":
            swept = self.settings["SWE:TYPE"] == "LIN" and self.settings["OUTP"] == "1" and any(self._ends_hz)
            frequencies_hz = np.linspace(*self._ends_hz, self._points if swept else 0)
            self._span = [complex(self._field(frequency_hz)) for frequency_hz in frequencies_hz]
        carrier_hz = self._carrier_hz() if callable(self._carrier_hz) else self._carrier_hz
        if carrier_hz is None or self._model.kind == "vna":
            carrier_hz = self._tuned_hz
        tone = complex(self._field(carrier_hz)) if self.settings.get("OUTP") != "0" else 0j
        if "MAXH" not in self.settings.values() or abs(tone) > abs(self._trace):
            self._trace = tone
        self._tone_hz, self._noise_peak = carrier_hz + self._tone_offset_hz, 0j

    def _noise(self, count: int) -> Complexes:
        return self._noise_rms * self._rng.standard_normal(2 * count).view(complex) / math.sqrt(2)

    def _search_peak(self) -> None:
        """Move the marker to the tone, or to the highest of the span's noise if that is above it."""
        span_hz, resolution_hz = float(self.settings["FREQ:SPAN"]), max(float(self.settings["BAND"]), 1)
        noise = self._noise(min(math.ceil(span_hz / resolution_hz) + 1, 1001))
        cell = int(np.argmax(np.abs(noise)))
        if abs(self._tone_hz - self._tuned_hz) <= span_hz / 2 and abs(self._trace) > abs(noise[cell]):
            self.settings["CALC:MARK:X"] = str(self._tone_hz)
        else:
            self.settings["CALC:MARK:X"] = str(self._tuned_hz + span_hz * (cell / len(noise) - 0.5))
            self._noise_peak = noise[cell]

    def _answer(self) -> str:
        self._late = self.faults.fires("scpi-late-reply")
        for fault, code in (("scpi-nan", "9.91E37"), ("scpi-overload", "9.9E37")):
            if self.faults.fires(fault):
                return f"{code},{code}" if self._model.kind == "vna" else code
        noise = self._noise(1)[0]
        if self._model.kind == "vna":
            return self._s_parameter(noise)
        amplitude = self._noise_peak or self._trace * self._selectivity() + noise
        amplitude *= db_to_amplitude(self._offset_db("RLEV:OFFS"))
        if self.settings["UNIT:POW"].upper() == "W":
            watts = -2.1e-11 if self.faults.fires("scpi-negative-watts") else abs(amplitude) ** 2 / 1000
            return f"{watts:.8E}{self._model.more_fields}"
        return f"{amplitude_to_db(max(abs(amplitude), 1e-15)):.6f}{self._model.more_fields}"

    def _s_parameter(self, noise: complex) -> str:
        if not self.settings["FORM"].upper().startswith("ASC"):
            return "#18" + "\0" * 8
        fields = self._span or [self._trace] * self._points
        values = np.array(fields if "S21" in self._measured else [0.1] * len(fields), dtype=complex)
        values += np.append(noise, self._noise(max(len(values) - 1, 0)))
        return ",".join(f"{value.real:+.9E},{value.imag:+.9E}" for value in values)

    def _selectivity(self) -> float:
        """Return the response to the tone: a meter's, or the Gaussian resolution filter's at the marker."""
        if self._model.kind == "meter":
            return db_to_amplitude(-_CALIBRATION_DB_PER_HZ * abs(self._tone_hz - self._tuned_hz))
        detuning = (float(self.settings["CALC:MARK:X"]) - self._tone_hz) / max(
            float(self.settings["BAND"]), 1
        )
        return 2 ** (-2 * detuning**2)
