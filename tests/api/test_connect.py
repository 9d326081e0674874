import gc
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.config.file import load_bench
from irsctl.runs.store import load_run
from irsctl.sim.emulation import fault_rates
from irsctl.sim.room import room_of
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.visa.receiver import VisaReceiver
from irsctl_units.decibels import db_to_amplitude, power_to_db
from tests.bench.benches import NOISELESS, bench_file, emulated, true_db
from tests.conftest import ROOT

SENDER = {"driver": "sim"}


def random_patterns(count, shape=(8, 8)):
    return np.random.default_rng(0).integers(2, size=(count, *shape))


@pytest.mark.parametrize("receiver", ["pluto", "visa"])
def test_the_example_search_reads_nothing_wrong_through_faults_and_stale_buffers(cli, mocker, receiver):
    mocker.patch.dict(PlutoEmulator.__init__.__kwdefaults__, ignores_buffer_count=True)
    faults = Faults(fault_rates(0.03, {"board-reboot": 0.08}))
    user = {"driver": receiver, "timeout_s": 0.25} | {
        "pluto": {"uri": "ip:127.0.0.1:1"},
        "visa": {"resource": "emulated", "profile": "rs-fsv"},
    }[receiver]
    path = bench_file(users=["user2"], user=user, surface={"settle_s": 0}, room=NOISELESS)
    with emulated(path, faults) as emulation:
        runpy.run_path(str(ROOT / "examples" / "own_search.py"))
    run = load_run()
    read, truth = db_to_amplitude(run.power_db[:, 0]), db_to_amplitude(true_db(emulation.room, run)[:, 0])
    assert (len(read), run.status, run.result.summary["faults"] > 0) == (66, "finished", True)
    assert read / read[-1] == pytest.approx(truth / truth[-1], abs=0.01)
    assert cli("report").code == 0


def test_every_form_of_a_pattern_gives_the_rooms_power():
    path, states = bench_file(users=["a", "b"], room=NOISELESS), random_patterns(1)[0]
    room, text = room_of(load_bench(path)), "0x" + np.packbits(states).tobytes().hex()
    forms = [
        states,
        states.ravel(),
        states.tolist(),
        states == 1,
        states * 1.0,
        text,
        {"panel": states},
        None,
    ]
    with irsctl.connect(path) as bench:
        assert (bench.shape, bench.bits, bench.users) == ((8, 8), 1, ["a", "b"])
        for form in forms:
            assert bench.measure(form) == pytest.approx(
                {each: room.true_gain_db(each, [states]) for each in "ab"}
            )
        assert (bench.pattern() == states).all()
        with pytest.raises(KeyError, match="a, b"):
            bench.measure()["c"]


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (np.zeros((4, 16)), "8 x 8"),
        (np.zeros((2, 8, 8)), "measure_many"),
        (np.full((8, 8), 2), "states 0 to 1"),
        (np.full((8, 8), 256), "states 0 to 1"),
        (np.full((8, 8), -1, dtype=np.int8), "states 0 to 1"),
        (np.full((8, 8), 0.5), "states 0 to 1"),
        (np.full((8, 8), np.nan), "states 0 to 1"),
        (np.ones((8, 8), dtype=complex), "complex"),
        ([[0, 1], [0]], "one length"),
        (np.eye(8), "ganged"),
        ("0x12", "16"),
        ({"pane": "0x12"}, "'panel'"),
    ],
)
def test_a_bad_pattern_is_refused_before_any_is_measured(states, message):
    with irsctl.connect(bench_file(surface={"gang": "columns"}, transmitter=SENDER)) as bench:
        with pytest.raises(ValueError, match=message):
            bench.measure_many([np.zeros((8, 8)), states])
        assert (bench.readings, bench.carrier) == (0, False)
        bench.measure([[1, 0] * 4])
        assert (bench.pattern() == [1, 0] * 4).all()


def test_several_surfaces_take_a_mapping_or_one_flat_row():
    surfaces = {"a": {**SENDER, "rows": 2, "columns": 2}, "b": {**SENDER, "rows": 1, "columns": 2, "bits": 2}}
    with irsctl.connect(bench_file(surfaces=surfaces)) as bench:
        assert (bench.shape, bench.bits) == ((6,), 1)
        bench.measure_many([{"b": [3, 1], "a": np.eye(2)}, [1, 0, 0, 1, 3, 1], "0x9,0xD"])
        with pytest.raises(ValueError, match="a pattern for each"):
            bench.measure({"a": np.eye(2)})
    assert [reading.patterns for reading in load_run().readings] == [["0x9", "0xD"]] * 3


def test_many_patterns_with_progress_and_fields(capsys):
    path, seen = bench_file(user={"coherent": True}, room=NOISELESS), []
    with irsctl.connect(path) as bench:
        many = bench.measure_many(iter(random_patterns(5)), lambda *counts: seen.append(counts))
        bench.measure_many(random_patterns(2), progress=True)
    assert seen == [(done, 5) for done in range(1, 6)]
    assert "100%" in capsys.readouterr().err
    assert many["user1"] == pytest.approx(true_db(room_of(load_bench(path)), load_run())[:5, 0])
    assert power_to_db(abs(many.field["user1"]) ** 2) == pytest.approx(many.power_db[:, 0])
    assert f"strongest at index {many['user1'].argmax()}" in repr(many)
    assert f"user1 {many['user1'][0]:.2f} dBm at " in repr(many.each[0])


def test_the_precoder_and_the_carrier():
    path = bench_file(
        transmitter=SENDER | {"antennas": 2}, user={"coherent": True}, room={"snr_db": 80, "jitter_db": 0}
    )
    with irsctl.connect(path) as bench:
        fields = []
        for weights in ([1, 0], [0, 1], [0.6, 0.8j]):
            bench.set_precoder(weights)
            fields.append(bench.measure().field["user1"])
        assert fields[2] == pytest.approx(0.6 * fields[0] + 0.8j * fields[1], abs=0.01 * max(np.abs(fields)))
        for weights in ([1, 1], [1], [0, 0], "ab"):
            with pytest.raises(ValueError, match=r"norm|2 antennas"):
                bench.set_precoder(weights)
        bench.set_carrier(False)
        noise_db = power_to_db(room_of(load_bench(path)).noise_mw("user1"))
        assert bench.measure()["user1"] == pytest.approx(noise_db, abs=2.5)
    assert [reading.purpose for reading in load_run().readings] == ["user"] * 3 + ["noise"]


def test_an_interrupted_cell_leaves_no_carrier_and_no_stale_reply(mocker):
    path = bench_file(surface={"settle_s": 0}, user={"lag": 0}, room=NOISELESS)
    handler, patterns = signal.getsignal(signal.SIGINT), random_patterns(4)
    with emulated(path, receiver="visa", transmitter="visa") as emulation, irsctl.connect() as bench:
        assert (
            signal.getsignal(signal.SIGINT) is handler
        )  # so that every Ctrl-C interrupts, not only the first
        expected, closed = bench.measure_many(patterns)["user1"], mocker.spy(VisaReceiver, "close")

        def interrupt(done, _total):
            if done == 2:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt) as caught:
            bench.measure_many(patterns, interrupt)
        assert not emulation.room.amplitudes.any()
        assert caught.value.measurements["user1"] == pytest.approx(expected[:2], abs=0.2)
        assert bench.measure(patterns[3])["user1"] == pytest.approx(expected[3], abs=0.2)
        assert closed.called


def test_connecting_again_or_dropping_a_bench_closes_it():
    with emulated(bench_file(surface={"settle_s": 0}), transmitter="visa") as emulation:
        first = irsctl.connect()
        first.measure()
        with pytest.raises(irsctl.DeviceError, match="close"):
            irsctl.beam("user1")
        second = irsctl.connect()
        with pytest.raises(ValueError, match="closed"):
            first.measure()
        second.set_carrier(True)
        assert emulation.room.amplitudes.any()
        del second
        gc.collect()
        assert not emulation.room.amplitudes.any()
    assert [load_run(number).status for number in "12"] == ["finished"] * 2


def test_an_error_in_the_users_code_fails_the_run_and_keeps_its_readings():
    with pytest.raises(ZeroDivisionError), irsctl.connect(bench_file(transmitter=SENDER)) as bench:
        bench.measure()["user1"] / 0
    assert (bench.carrier, load_run().status, len(load_run().readings)) == (False, "failed", 1)


def test_a_program_that_never_closes_its_bench_leaves_no_carrier_when_it_is_terminated():
    program = "import irsctl; bench = irsctl.connect(); bench.set_carrier(True); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        emulated(bench_file(), receiver="visa", transmitter="visa") as emulation,
        subprocess.Popen([sys.executable, "-c", program], **pipes) as process,
    ):
        process.stdout.readline()
        assert emulation.room.amplitudes.any()
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
        assert not emulation.room.amplitudes.any()
    assert load_run().status == "aborted"


def test_a_surface_with_no_effect_is_warned_of():
    with irsctl.connect(bench_file(room={"dead": 1.0, "snr_db": 200, "jitter_db": 0})) as bench:
        with pytest.warns(UserWarning, match="no effect") as caught:
            bench.measure()
        assert Path(caught[0].filename) == Path(__file__)


def test_a_script_with_no_with_block_ends_its_run_as_it_ended_itself():
    """One program holds all four runs, since starting one is slow. The last is closed at its exit."""
    program = """
import irsctl
try:
    1 / 0
except ZeroDivisionError:
    irsctl.connect().close()  # the error is older than the bench
for error in (KeyboardInterrupt, IndexError):
    bench = irsctl.connect()
    try:
        try:
            raise error
        finally:
            bench.close()
    except error:
        pass
bench = irsctl.connect()
bench.measure()["nobody"]
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120).returncode == 1
    runs = [load_run(number) for number in "1234"]
    assert [run.status for run in runs] == ["finished", "aborted", "failed", "failed"]
    assert ("nobody" in runs[3].end.error, len(runs[3].readings), runs[3].result) == (True, 1, None)
