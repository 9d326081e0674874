import queue
import re
import shutil
import socket
import struct
import subprocess
import threading
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import pyvisa
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import irsctl
from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.serve.instrument import Instrument
from irsctl.jobs.serve.server import serve_bench
from irsctl.runs.store import load_run, run_folders
from irsctl.sim.room import room_of
from tests.bench import fakes
from tests.bench.benches import NOISELESS, bench_file, emulated, true_db, wait_until
from tests.conftest import ROOT

MAX_LINE_BYTES = 65_536
PATTERN = "0x00FF00FF00FF00FF"
SIM = {"driver": "sim"}


def full_bench():
    keys = {"transmitter": SIM | {"antennas": 2}, "positioner": SIM | {"limits_deg": [-90, 90]}}
    return bench_file(users=["zoe", 'a"b'], user={"coherent": True}, room=NOISELESS, **keys)


@contextmanager
def serving(path):
    """Serve in a thread, and yield the port."""
    ports, stops = queue.SimpleQueue(), []

    @contextmanager
    def watch(_folder, controls):
        stops.append(controls.stop)
        yield

    thread = threading.Thread(
        target=serve_bench, args=(load_bench(path), 0, RunCallbacks(watch=watch), ports.put)
    )
    thread.start()
    try:
        yield ports.get(timeout=60)
    finally:
        stops[0]()
        thread.join(120)
        assert not thread.is_alive()


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=30)


def exchange(port, data):
    """Send all of `data` and return the lines that come back until the server lets go."""
    received = b""
    with connect(port) as client, suppress(OSError):
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        while part := client.recv(4096):
            received += part
    return received.decode().splitlines()


def test_pyvisa_drives_the_whole_bench():
    path = full_bench()
    room = room_of(load_bench(path))
    with serving(path) as port:
        resource = f"TCPIP::127.0.0.1::{port}::SOCKET"
        with pyvisa.ResourceManager("@py").open_resource(
            resource, read_termination="\n", timeout=30_000
        ) as bench:
            assert bench.query("*IDN?") == f"irsctl,simulated bench,0001-serve,{irsctl.__version__}"
            assert [bench.query(f"SYST:{word}?") for word in ("USER", "SHAP", "BITS", "ANT")] == [
                *('"zoe","a""b"', "8,8", "1", "2")
            ]
            for line in ("frequency 3.6 GHz", ":AZIM -20;", f"PATT {PATTERN}"):
                bench.write(line)
            assert [bench.query(f"{word}?") for word in ("FREQ", "AZIM", "PATT", "OUTP")] == [
                *("3600000000.0", "-20.0", PATTERN, "0")
            ]
            powers_db = bench.query_ascii_values(f"MEAS? {PATTERN}")
            bench.write("PREC 0,0.5,0.5,0")
            fields = np.array(bench.query_ascii_values("MEAS:FIEL?")).view(complex)
            bench.write("OUTP OFF")
            assert max(bench.query_ascii_values("MEAS?")) < -150
            assert bench.query("SYST:ERR?") == '0,"No error"'
    run = load_run()
    room.turn(-20)
    room.tune(3.6e9)
    assert powers_db == pytest.approx(true_db(room, run)[0])
    assert 20 * np.log10(abs(fields)) == pytest.approx(run.power_db[1])
    assert (run.readings[1].precoder, run.status) == ([[0, 0.5], [0.5, 0]], "finished")


def test_lines_may_end_either_way_and_one_that_is_too_long_or_unended_does_nothing():
    line = f"MEAS? {PATTERN}".encode()
    too_long = [line + b" " * MAX_LINE_BYTES, b" " * 5 * MAX_LINE_BYTES + line]
    with serving(bench_file()) as port:
        replies = exchange(port, b"\n".join([line + b"\r", b"", line, *too_long, *[b"SYST:ERR?"] * 3, line]))
    assert [reply.split(",")[0] for reply in replies[2:]] == ["-363", "-363", "0"]
    assert [float(reply) for reply in replies[:2]] == load_run().power_db[:, 0].tolist()


@pytest.mark.parametrize(
    "opening",
    [
        b"POST / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n",
        b"POST /" + b"a" * 3 * MAX_LINE_BYTES + b"\r\n",
        b"\x16\x03\x01\n",
    ],
    ids=["http", "long address", "tls"],
)
def test_a_web_pages_request_is_dropped_before_its_body_acts(opening):
    with serving(bench_file()) as port:
        assert exchange(port, opening + f"MEAS? {PATTERN}\n".encode()) == []
        assert exchange(port, b"PATT?\n") == ["0x" + "0" * 16]
    assert load_run().readings == []


def test_one_client_at_a_time_and_one_that_vanishes_leaves_no_carrier():
    path = bench_file(surface={"settle_s": 0})
    with emulated(path, receiver="visa", transmitter="visa") as emulation, serving("bench.toml") as port:
        listening = [each.laddr for each in psutil.Process().net_connections() if each.status == "LISTEN"]
        assert [address.ip for address in listening if address.port == port] == ["127.0.0.1"]
        assert not emulation.room.amplitudes.any()
        with connect(port) as first:
            first.sendall(b"MEAS?\n")
            first.recv(1)  # the unread rest makes its close a reset
            with connect(port) as second:
                assert b"another client" in second.recv(200)
            assert emulation.room.amplitudes.any()
        wait_until(lambda: not emulation.room.amplitudes.any())
        assert exchange(port, b"*OPC?\n") == ["1"]


class Endless(fakes.Table):
    """It nears its goal for as long as anyone looks."""

    def move(self, azimuth_deg):
        self.calls.append(azimuth_deg)
        self.ahead = np.linspace(0, azimuth_deg - 1, 10**4).tolist()


@pytest.mark.parametrize("queued", ["", "MEAS?\nAZIM -80\n", f"PATT {PATTERN}\nOUTP ON\n*OPC?\n"])
@pytest.mark.parametrize("reset", [False, True], ids=["closed", "reset"])
def test_a_client_that_leaves_in_a_turn_stops_the_table_and_its_queue(mocker, queued, reset):
    calls = fakes.register(mocker, "positioner", Endless).calls
    with serving(bench_file(transmitter=SIM, positioner={"driver": "fake", "stall_s": 40})) as port:
        with connect(port) as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
            client.sendall(f"OUTP ON\nAZIM 80\n{queued}".encode())
            wait_until(lambda: 80 in calls)
        wait_until(lambda: "stop" in calls, patience_s=20)
        assert exchange(port, b"OUTP?;AZIM?;PATT?\n") == ["0;9.91E37;0x" + "0" * 16]
    assert [call for call in calls if not isinstance(call, str)] == [80]
    assert (load_run().readings, "had gone" in str(load_run().events)) == ([], True)


def test_a_client_that_has_already_left_gets_a_few_settings_and_nothing_else(mocker):
    calls = fakes.register(mocker, "positioner", fakes.Table).calls
    left, accept = threading.Semaphore(0), socket.socket.accept
    mocker.patch.object(socket.socket, "accept", lambda self: left.acquire(timeout=60) and accept(self))
    with serving(bench_file(positioner={"driver": "fake"})) as port:
        for lines in (f"PATT {PATTERN}\nAZIM 10\nFREQ 4e9\n", "MEAS?\n" * 50, "SYST:NOTE parting\n" * 50):
            with connect(port) as client:
                client.sendall(lines.encode())
            left.release()
        left.release()
        assert exchange(port, b"PATT?;FREQ?\n") == [f"{PATTERN};3500000000.0"]
    assert (10 in calls, load_run().readings, load_run().result.summary["notes"]) == (
        False,
        [],
        ["parting"] * 16,
    )


def test_a_client_that_only_stops_sending_gets_its_turn_and_its_replies(mocker):
    fakes.register(mocker, "positioner", fakes.Table)
    with serving(bench_file(positioner={"driver": "fake", "settle_s": 0.1})) as port:
        assert exchange(port, b"*OPC?\nAZIM 10\nAZIM?\nAZIM 20;*OPC?\n") == ["1", "10.0", "1"]


def test_pymeasure_drives_it_as_any_instrument():
    from pymeasure.instruments import Instrument, SCPIMixin

    class Surface(SCPIMixin, Instrument):
        azimuth = Instrument.control("AZIM?", "AZIM %g;*WAI", "In degrees.", check_set_errors=True)
        powers = Instrument.measurement("MEAS?", "In dB.")

    with serving(full_bench()) as port:
        keys = {"visa_library": "@py", "read_termination": "\n", "timeout": 30_000}
        surface = Surface(f"TCPIP::127.0.0.1::{port}::SOCKET", "irsctl", **keys)
        surface.write("BOGUS")
        surface.write("*RST;*CLS")
        assert (surface.options, surface.status, surface.complete) == ("0", "0", "1")
        surface.azimuth = 12
        assert (surface.azimuth, surface.powers) == (12, load_run().power_db[0].tolist())
        surface.write("AZIM 100")
        assert (surface.status, [error[0] for error in surface.check_errors()]) == ("4", [-224])
        surface.adapter.close()


def test_serve_prints_the_termination_that_a_client_needs(cli):
    assert 'read_termination="\\n"' in cli("serve", "--port", 0, "--duration", 0.01).err


def test_a_port_in_use_is_refused_before_a_run_begins(cli):
    with socket.create_server(("127.0.0.1", 0)) as other:
        ran = cli("serve", "--port", other.getsockname()[1])
    assert (ran.code, "another --port" in ran.err, run_folders()) == (2, True, [])


HEADERS = [
    "MEAS?",
    "MEAS:FIEL?",
    "PATT",
    "FREQ",
    "AZIM",
    "OUTP",
    "PREC",
    "*IDN?",
    "*RST",
    "MEASU?",
    "SYST:NOTE",
]
VALUES = [
    PATTERN,
    PATTERN + "0",
    "nan",
    "1e999",
    "-1",
    "91",
    "1e13",
    "1,0,0",
    "1,1,1,1",
    "0,0,0,0",
    "ON;*RST",
    "9" * 400,
]
LINES = st.one_of(
    st.binary(max_size=40),
    st.tuples(st.sampled_from(HEADERS), st.sampled_from(VALUES) | st.text(max_size=12)).map(
        lambda parts: " ".join(parts).encode()
    ),
)


@pytest.fixture
def instrument():
    path = full_bench()
    with irsctl.connect(path) as bench:
        yield Instrument(bench, load_bench(path).layout), bench


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(line=LINES)
def test_any_line_is_carried_out_or_else_gets_an_error_and_changes_nothing(instrument, line):
    served, bench = instrument

    def state():
        return bench.readings, [
            served.answer(query) for query in (b"PATT?", b"FREQ?", b"AZIM?", b"OUTP?", b"PREC?")
        ]

    before, errors = state(), served.errors
    reply = served.answer(line)
    if served.errors > errors:
        error = served.answer(b"SYST:ERR?")
        assert (reply, state(), error[0], error.isascii() and error.isprintable()) == (
            None,
            before,
            "-",
            True,
        )
    assert served.answer(b"SYST:ERR?") == '0,"No error"'


def test_errors_queue_in_order_up_to_a_limit(instrument):
    served, _ = instrument
    for line in [b"BOGUS", b"FREQ", b"*IDN? 1", b"MEAS? 0x1", b"*CLS;BOGUS", *[b"?"] * 40]:
        assert served.answer(line) is None
    codes = [int(served.answer(b"SYST:ERR?").split(",")[0]) for _ in range(33)]
    assert codes == [-113, -109, -108, -224, *[-113] * 27, -350, 0]


@pytest.mark.parametrize(
    "exchanges",
    [
        [("SYST:SHAP?;BITS?;*OPC?;ANT?;:FREQ?;SYST:BITS?", "8,8;1;1;2;3500000000.0;1")],
        [("OUTP ON", None), ("BOGUS", None), ("*RST;*CLS", None), ("OUTP?;*STB?;*ESR?", "0;0;0")],
        [("AZIM 5;BOGUS", None), ("AZIM?;*ESR?;*ESR?;*STB?", "9.91E37;32;0;4")],
        [("AZIM 5;AZIM?;AZIM 500;AZIM 7", None), ("AZIM?;*ESR?", "5.0;16")],
        [("*ESE 1;*SRE 32;*WAI;*STB?;*OPC;*STB?;*ESE?;*SRE?;*ESR?;*STB?", "0;96;1;32;1;0")],
        [("*ESE 256", None), ("*ESE?;*ESR?", "0;16")],
    ],
)
def test_joined_commands_and_the_status_registers(instrument, exchanges):
    assert [(line, instrument[0].answer(line.encode())) for line, _ in exchanges] == exchanges


def test_a_note_keeps_its_semicolons(instrument):
    served, bench = instrument
    assert served.answer(b'SYST:NOTE "a;""b"" ;c" ;*OPC?') == "1"
    assert served.answer(b"*CLS;SYST:NOTE it's open; *RST") is None
    assert bench.notes == ['a;"b" ;c', "it's open; *RST"]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Debian's octave-instrument-control")
def test_the_octave_example_finds_a_better_pattern():
    script = ROOT / "examples" / "serve" / "column_search_octave.m"
    with serving(bench_file(size=7, room=NOISELESS)) as port:
        command = ["octave-cli", "--norc", "--eval", f"port = {port}; source('{script}')"]
        ran = subprocess.run(command, capture_output=True, text=True, timeout=120)
    run = load_run()
    assert '0,"No error"' in ran.stdout, ran.stderr
    assert f"best: {run.power_db.max():.2f} dB" in ran.stdout
    assert run.states[1].reshape(7, 7).tolist() == [[1, 0, 0, 0, 0, 0, 0]] * 7


def test_the_matlab_example_has_the_lines_of_its_octave_twin_but_for_reading_a_reply():
    def code(name):
        text = (ROOT / "examples" / "serve" / f"column_search_{name}.m").read_text()
        lines = re.sub(r"(?s)function reply = .*?\nend\n", "", text).splitlines()
        return sorted(line for line in lines if line and not line.startswith(("%", "pkg")))

    assert code("matlab") == code("octave")
