from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import irsctl
from irsctl.bench.timing import Timing, TimingEstimator
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.interfaces import Reading
from tests.bench.benches import bench_file, edit, emulated


def estimated(lag, snr_db, seed, effect=1.0, glitches=0.0):
    """The finding for a receiver that shows each pattern `lag` reads late, and loses the tone at times."""
    rng = np.random.default_rng(seed)
    estimator, queue = TimingEstimator(Timing(None, (None,), (1,)), thorough=True, horizon_s=0), [1.0] * lag

    def read_all(_lags):
        queue.append(field + 10 ** (-snr_db / 20) * complex(*rng.standard_normal(2)) / np.sqrt(2))
        return [Reading(20 * np.log10(abs(queue.pop(0))) - 30 * (rng.random() < glitches))]

    while not estimator.done:
        field = np.sqrt(1 - effect) + np.sqrt(effect / 2) * complex(*rng.standard_normal(2))
        estimator.learn(estimator.take(read_all, True), True)
    return estimator.findings[0]


@pytest.mark.parametrize("snr_db", [10, 20, 60])
@pytest.mark.parametrize("lag", [0, 1, 4, 6])
def test_the_lag_is_found(lag, snr_db):
    assert [estimated(lag, snr_db, seed).lag for seed in range(12)].count(lag) >= 10


@pytest.mark.parametrize("lag", [0, 4])
def test_a_tone_that_is_lost_for_a_read_is_not_taken_for_a_lag(lag):
    assert [estimated(lag, 40, seed, glitches=0.03).lag for seed in range(100)].count(lag) >= 96


def test_a_weak_link_is_averaged_and_not_taken_for_a_dead_one():
    findings = [estimated(0, 5, seed, effect=0.25) for seed in range(60)]
    assert all(finding.problem is None and finding.averages > 1 for finding in findings)
    assert estimated(0, 40, 0).averages == 1


def test_no_tone_and_no_effect_are_told_apart():
    assert "no effect" in estimated(0, 30, 0, effect=0).problem
    assert "no tone" in estimated(0, -60, 0).problem


def measured_settling_s(time_constant_s, seed, mocker):
    """The wait that is found for a field that moves exponentially to each new pattern's, at 40 dB SNR."""
    rng, now = np.random.default_rng(seed), SimpleNamespace(time_s=0.0)
    mocker.patch("irsctl.bench.timing.time", SimpleNamespace(perf_counter=lambda: now.time_s))

    def sleep(seconds):
        now.time_s += seconds

    def read_all(_lags):
        field = new + (old - new) * np.exp(-(now.time_s + 1e-4) / time_constant_s)
        return [Reading(20 * np.log10(abs(field + 0.01 * complex(*rng.standard_normal(2)))))]

    estimator, new = TimingEstimator(Timing(None, (0,), (1,)), sleep=sleep), 1.0
    while not estimator.done:
        old, new, now.time_s = new, complex(*rng.standard_normal(2)), 0.0
        estimator.learn(estimator.take(read_all, True), True)
    return estimator.timing.settle_s


@pytest.mark.parametrize("time_constant_s", [0.001, 0.005, 0.02])
def test_the_wait_outlasts_the_settling_though_the_amplitude_crosses_its_level_early(time_constant_s, mocker):
    waits = np.array([measured_settling_s(time_constant_s, seed, mocker) for seed in range(30)])
    assert np.count_nonzero((waits > 3 * time_constant_s) & (waits <= 13 * time_constant_s)) >= 27


def test_a_surface_that_settles_at_once_is_not_waited_for(mocker):
    assert [measured_settling_s(1e-6, seed, mocker) for seed in range(30)].count(0) >= 28


def test_check_advises_a_longer_wait(cli):
    path = bench_file(room={"settle_s": 0.02, "snr_db": 45}, surface={"settle_s": 0.001})
    found = cli("check", "--bench", path, "--json").json
    assert any("raise settle_s" in note for note in found["notes"])


def test_a_server_that_keeps_four_buffers_costs_nothing(mocker):
    mocker.patch.dict(PlutoEmulator.__init__.__kwdefaults__, ignores_buffer_count=True)
    with emulated(bench_file(surface={"settle_s": 0})) as emulation:
        irsctl.beam("user1", budget=128)
        assert emulation.room.true_shortfall_db("user1") < 1
        # The control: believing that there is no lag does spoil the result.
        edit("bench.toml", 'driver = "pluto"', 'driver = "pluto"\nlag = 0')
        irsctl.beam("user1", budget=48)
        assert emulation.room.true_shortfall_db("user1") > 2


@pytest.mark.parametrize("command", ["check", "calibrate"])
def test_a_surface_with_no_effect_is_reported_plainly(cli, command):
    ran = cli(command, "--bench", bench_file(room={"dead": 1.0}))
    assert (ran.code, "the surface has no effect on the reading" in ran.err) == (1, True)


@pytest.mark.parametrize("arguments", [["check"], ["calibrate"], ["beam", "--target", "user1"]])
def test_a_missing_tone_is_reported_plainly(cli, arguments):
    with emulated(bench_file(surface={"settle_s": 0})) as emulation:
        emulation.room.radiate(np.zeros(1))
        ran = cli(*arguments)
    assert (ran.code, "there is no tone" in ran.err) == (1, True)


def test_calibrate_reports_drift():
    result = irsctl.calibrate(
        bench_file(room={"drift_db_per_min": 200, "snr_db": 50}, surface={"settle_s": 0.004}), budget=64
    )
    assert result["users"]["user1"]["drift_db"] > 0.5
    assert any("drifted" in note for note in result["notes"])


def timing_while_fading(lag, seed, mocker):
    """The timing found where a quarter of the power fades over a few dozen reads, at 40 dB SNR."""
    rng, now = np.random.default_rng(seed), SimpleNamespace(time_s=0.0)
    mocker.patch("irsctl.bench.timing.time", SimpleNamespace(perf_counter=lambda: now.time_s))
    rates, phases, reads, queue = rng.uniform(-0.15, 0.15, 8), rng.uniform(0, 7, 8), count(), [1.0] * lag

    def sleep(seconds):
        now.time_s += seconds

    def read():
        fade = np.exp(1j * (rates * next(reads) + phases)).sum() * np.sqrt(0.5 / 8)
        queue.append(field + fade + 0.01 * complex(*rng.standard_normal(2)))
        return Reading(20 * np.log10(abs(queue.pop(0))))

    estimator = TimingEstimator(Timing(None, (None,), (1,)), sleep=sleep)
    while not estimator.done:
        field = np.sqrt(0.75) * complex(*rng.standard_normal(2))
        estimator.learn(estimator.take(lambda lags: [[read() for _ in range(lags[0] + 1)][-1]], True), True)
    return estimator.timing


@pytest.mark.parametrize(("lag", "found"), [(0, 113), (3, 104)])
def test_slow_fading_is_taken_for_neither_a_lag_nor_settling(lag, found, mocker):
    timings = [timing_while_fading(lag, seed, mocker) for seed in range(120)]
    assert sum(each.lags == (lag,) for each in timings) >= found
    assert sum(each.settle_s == 0 for each in timings) >= 98
