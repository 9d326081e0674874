import queue
import re
import shutil
import socket
import subprocess
import threading
import time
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
from irsctl.jobs.serve.server import MAX_LINE_BYTES, serve_bench
from irsctl.runs.store import load_run, run_folders
from irsctl.sim.room import room_of
from tests.bench.benches import NOISELESS, bench_file, emulated, true_db
from tests.conftest import ROOT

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
        thread.join()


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
        while emulation.room.amplitudes.any():
            time.sleep(0.01)
        assert exchange(port, b"*OPC?\n") == ["1"]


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
    for line in [b"BOGUS", b"FREQ", b"*IDN? 1", b"MEAS? 0x1", b"*RST;*CLS", *[b"?"] * 40]:
        assert served.answer(line) is None
    codes = [int(served.answer(b"SYST:ERR?").split(",")[0]) for _ in range(33)]
    assert codes == [-113, -109, -108, -224, -102, *[-113] * 26, -350, 0]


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
