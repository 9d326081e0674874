from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import irsctl
from benchmarks.bursts import TARGETS, Case, dropping, trials
from irsctl.channel.fading import complex_normal
from irsctl.sim.burst_signal import Impairments, burst_samples, received
from irsctl.sim.scenes import Conditions, Scene

QUICK = Case(20, 0.04, shape=(8, 8), direct=3, sample_rate_hz=2e5)


def losses_db(case, rooms=4):
    found = trials(case, range(rooms))
    assert len(found) == rooms, "a capture was refused"
    return np.array([trial.loss_db for trial in found])


def test_the_patterns_have_the_surfaces_shape():
    patterns = irsctl.burst_patterns((10, 16), 2)
    assert (patterns.shape, patterns.dtype, patterns.max()) == ((1280, 10, 16), np.uint8, 3)


@pytest.mark.parametrize("name", TARGETS)
def test_the_loss_is_near_that_of_least_squares_and_the_stated_error_is_true(name):
    case = replace(TARGETS[name], sample_rate_hz=1e5)
    found = trials(case, range(12))
    assert len(found) == 12
    # With a known carrier and clock, N gains from M data slots would have this error.
    bound_db = 10 * np.log10(1 + 256 / (8000 * case.duration_s) / 10 ** (case.snr_db / 10))
    assert np.mean([trial.loss_db for trial in found]) < 1.5 * bound_db
    assert 0.85 < np.median([trial.error_ratio for trial in found]) < 1.25


@pytest.mark.parametrize(("bits", "duration_s"), [(1, 0.1), (2, 0.2)])
def test_a_signal_that_owes_nothing_to_the_simulator(bits, duration_s):
    rng, losses = np.random.default_rng(0), []
    patterns, times = irsctl.burst_patterns((16, 16), bits).reshape(-1, 256), np.arange(0, duration_s, 1e-6)
    cell = np.array([1, -1] if bits == 1 else [0.9, 0.7 * np.exp(1.2j), np.exp(3.4j), 0.6 * np.exp(4.9j)])
    for direct in (0, 1, 10j, -100, 300):
        gains = rng.normal(size=(256, 2)) @ [1, 1j] / np.sqrt(2)
        fields = direct + cell[patterns] @ gains
        slots = (rng.uniform(0, 1e4) + times * rng.uniform(9950, 10050)).astype(int) % len(fields)
        settled = lfilter([1 - np.exp(-1 / 3)], [1, -np.exp(-1 / 3)], fields[slots])
        phase = np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * 0.5e-6), len(times)))
        phase += 2 * np.pi * times * (rng.uniform(1e5, 2.5e5) + rng.uniform(-25, 25) * times)
        hiss = rng.normal(0, np.sqrt(fields.var() / 10 * 100 / 2), (len(times), 2)) @ [1, 1j]
        found = irsctl.read_burst(settled * np.exp(1j * phase) + hiss + 200, 1e6, 1e-4, (16, 16), bits)
        turns = np.exp(2j * np.pi * np.arange(360) / 360)[:, None, None]
        best = np.abs(direct + cell[np.real(turns * np.outer(gains, cell)).argmax(axis=2)] @ gains).max()
        losses.append(20 * np.log10(best / abs(direct + cell[found.states.ravel()] @ gains)))
    assert np.median(losses) < 0.3
    assert max(losses) < 0.7


@pytest.mark.parametrize(
    "change",
    [
        {"sample_rate_hz": 2.4e6},
        {"sample_rate_hz": 4.1e4},
        {"slot_s": 1e-3, "duration_s": 0.4, "sample_rate_hz": 5e4},
        {"slot_s": 2.3e-5, "duration_s": 0.01, "sample_rate_hz": 1e6},
        {"shape": (1, 3)},
        {"shape": (9, 13), "bits": 2, "duration_s": 0.1},
        {"direct": 0, "duration_s": 0.1},
        {"direct": 3000},
        {"duration_s": 0.016},
        {"impairments": {"carrier_hz": -700}},
        {"impairments": {"clock_error": 0.018}},
        {"impairments": {"linewidth_hz": 30}},
        {"spoil": lambda samples, _: samples * 1e-20},
        {"spoil": lambda samples, _: samples.astype(complex) * 1e20},
        {"spoil": lambda samples, _: samples + 20 * np.exp(2.9j * np.arange(len(samples)))},
    ],
    ids="-".join,
)
def test_other_signals_of_the_kind(change):
    assert np.median(losses_db(replace(QUICK, **change))) < 0.25


@pytest.mark.fixed_seed
@pytest.mark.parametrize(("side", "room"), [(8, 9), (8, 36), (4, 100)])
def test_weak_pilots_are_not_mistaken_for_a_line_of_the_data(side, room):
    (found,) = trials(replace(QUICK, shape=(side, side), direct=0, duration_s=0.1), [room])
    assert found.loss_db < 0.1


@pytest.mark.parametrize("settling_s", [0, 3e-5])
def test_the_model_has_the_true_level_even_if_the_elements_settle_slowly(settling_s):
    case, errors_db = replace(QUICK, snr_db=30, duration_s=0.08, impairments={"settling_s": settling_s}), []
    for seed in range(5):
        scene, samples = case.capture(seed)
        found = case.read(samples)
        errors_db.append(
            [
                found.predicted_db - scene.power_db(found.states.ravel())[0],
                found.random_mean_db - scene.random_mean_db()[0],
            ]
        )
    assert np.abs(np.median(errors_db, axis=0)).max() < 0.3


def test_the_carrier_the_slot_and_the_snr_are_reported():
    errors = {"carrier_hz": -31_234, "drift_hz_per_s": 0, "clock_error": 0.004, "settling_s": 0}
    case = replace(QUICK, snr_db=12, duration_s=0.2, impairments=errors)
    scene, samples = case.capture(0)
    found = case.read(samples)
    assert found.carrier_hz == pytest.approx(-31_234, abs=3)
    assert found.slot_s == pytest.approx(1e-4 / 1.004, rel=1e-4)
    assert found.slot_snr_db == pytest.approx(12, abs=0.6)
    true_db = scene.power_db(irsctl.burst_patterns((8, 8)).reshape(-1, 64))[:, 0]
    assert np.median(np.abs(found.pattern_power_db - true_db)) < 0.7


def test_the_direct_path_is_parted_from_a_declared_cells_mean():
    rng, cell = np.random.default_rng(0), np.array([1, -0.2 + 0.3j])
    gains = 1 + complex_normal(rng, (64,))
    fields = 5j + cell[irsctl.burst_patterns((8, 8)).reshape(-1, 64)] @ gains
    link = irsctl.read_burst(burst_samples(fields, 0.01, 0.05, rng), 1e6, 1e-4, (8, 8), cell=cell).link
    assert link.direct / link.gains.sum() == pytest.approx(5j / gains.sum(), abs=0.02)


def test_short_pulses_of_interference_are_left_out():
    def pulsed(samples, rng):
        samples[::997] += 8 * np.abs(samples).max() * np.exp(2j * np.pi * rng.random(len(samples[::997])))
        return samples

    case, ratios = replace(QUICK, snr_db=30, duration_s=0.2, direct=0, impairments={"dc": 0}), []
    for seed in range(3):
        spoilt, clean = (each.read(each.capture(seed)[1]) for each in (replace(case, spoil=pulsed), case))
        ratios.append(spoilt.link.prediction_variance / clean.link.prediction_variance)
    assert np.median(ratios) < 2


def test_coupling_shows_as_misfit():
    rng, misfits = np.random.default_rng(0), []
    for coupling in (0, 0.4):
        scene = Scene(Conditions("rich", (8, 8), coupling=coupling), 0)
        fields = scene.field(irsctl.burst_patterns((8, 8)).reshape(-1, 64))[:, 0]
        samples = burst_samples(fields, scene.noise_power, 0.05, rng)
        misfits.append(irsctl.read_burst(samples, 1e6, 1e-4, (8, 8), 1).misfit)
    assert misfits[0] < 0.005 < 0.03 < misfits[1]


@pytest.mark.parametrize("direct", [0, 100])
def test_a_recording_may_begin_before_the_burst_and_end_after_it(direct):
    rng, scene = np.random.default_rng(0), Scene(Conditions("rich", (8, 8), direct=direct), 0)
    fields = scene.field(irsctl.burst_patterns((8, 8)).reshape(-1, 64))[:, 0]
    slots = np.concatenate([np.full(3000, fields[7]), np.resize(fields, 500), np.full(1500, fields[7])])
    errors = replace(Impairments.drawn(rng), carrier_hz=2e4)
    samples = received(np.repeat(slots, 10), 1e5, errors, 10 * scene.noise_power, rng)
    found = irsctl.read_burst(samples, 1e5, 1e-4, (8, 8), 1)
    assert scene.shortfall_db(found.states.ravel()) < 0.2
    assert (found.start_s, found.duration_s) == pytest.approx((0.3, 0.05), abs=0.004)


def whole_slots_dropped(samples, rng):
    start = rng.integers(len(samples) // 3, 2 * len(samples) // 3)
    return np.delete(samples, slice(start, start + 10 * rng.integers(1, 100)))


def zeroed(samples, rng):
    start = rng.integers(len(samples))
    samples[start : start + 100] = 0
    return samples


@pytest.mark.parametrize("spoil", [dropping(1), dropping(3), whole_slots_dropped, zeroed])
def test_dropped_samples_give_the_right_beam_or_a_refusal(spoil):
    found = trials(Case(10, 0.3, sample_rate_hz=1e5, spoil=spoil), range(8))
    assert len(found) >= 4
    assert max(trial.loss_db for trial in found) < 0.6


def test_what_follows_a_gap_of_whole_slots_is_cut_off():
    case = replace(QUICK, duration_s=0.4, impairments={"clock_error": 0})
    found = case.read(np.delete(case.capture(0)[1], slice(72_000, 72_400)))
    assert (found.start_s, found.duration_s) == pytest.approx((0, 0.36), abs=0.01)


def test_a_gap_that_keeps_the_clock_and_the_pilots_in_step_gives_no_wrong_beam():
    case = Case(sample_rate_hz=1e5, spoil=lambda samples, _: np.delete(samples, slice(5000, 5200)))
    assert max((trial.loss_db for trial in trials(case, range(24))), default=0) < 0.8


@pytest.mark.parametrize("bits", [1, 2])
def test_compression_by_a_strong_direct_path_is_refused_though_no_sample_is_at_a_limit(bits):
    case = Case(30, 0.1 * bits, bits, direct=100, sample_rate_hz=2e5, impairments={"dc": 0})
    samples = case.capture(0)[1]
    with pytest.raises(ValueError, match="compressed"):
        case.read(samples / np.abs(samples) * np.tanh(1.5 * np.abs(samples) / samples.std()))


@pytest.mark.fixed_seed
@pytest.mark.parametrize("room", [70, 83])
def test_a_compressed_burst_is_not_accepted_at_another_carrier(room):
    case = Case(30, 0.1, direct=100, sample_rate_hz=2e5, impairments={"dc": 0})
    samples = case.capture(room)[1]
    with pytest.raises(ValueError, match="compressed"):
        case.read(samples / np.abs(samples) * np.tanh(1.5 * np.abs(samples) / samples.std()))


def test_gains_in_quadrature_with_the_direct_path_are_not_taken_for_compression():
    rng = np.random.default_rng(0)
    best = rng.integers(2, size=64)
    fields = 100 + np.where(irsctl.burst_patterns((8, 8)).reshape(-1, 64) == best, 1j, -1j).sum(axis=1)
    states = irsctl.read_burst(burst_samples(fields, 10, 0.1, rng), 1e6, 1e-4, (8, 8)).states.ravel()
    assert abs(np.sum(np.where(states == best, 1, -1))) == 64


@pytest.mark.parametrize(
    ("played", "stated", "bits"),
    [((16, 16), (15, 16), 1), ((16, 16), (12, 12), 1), ((10, 16), (16, 16), 1), ((15, 16), (16, 16), 2)],
)
def test_another_size_whose_cycle_is_as_long_is_refused(played, stated, bits):
    case = Case(15, 0.1 * bits, bits, played, direct=3, sample_rate_hz=1e5)
    for seed in range(3):
        with pytest.raises(ValueError, match="shape"):
            replace(case, shape=stated).read(case.capture(seed)[1])


def clipped(samples):
    limit = 1.5 * samples.real.std()
    return np.clip(samples.real, -limit, limit) + 1j * np.clip(samples.imag, -limit, limit)


def noise(samples):
    return complex_normal(np.random.default_rng(0), samples.shape)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (noise, "no burst"),
        (lambda samples: noise(samples) + 30 * np.exp(1j * np.arange(len(samples))), "no burst"),
        (lambda samples: np.exp(1j * np.arange(len(samples))), "no burst"),
        (lambda samples: np.ones(len(samples), complex), "no burst"),
        (
            lambda samples: np.repeat(noise(samples), 20)[: len(samples)] * 1j ** np.arange(len(samples)),
            "no burst",
        ),
        (lambda samples: samples[::-1], "no burst"),
        (np.zeros_like, "no burst"),
        (lambda samples: samples[:2000], "too short"),
        (lambda samples: samples[:0], "too short"),
        (clipped, "clipped"),
        (lambda samples: samples / np.maximum(np.abs(samples), np.abs(samples).mean()), "clipped"),
        (np.real, "complex"),
        (lambda samples: samples.reshape(2, -1), "one series"),
        (lambda samples: np.append(samples, np.nan), "NaN"),
    ],
)
def test_a_capture_that_gives_no_channel_is_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        QUICK.read(spoil(QUICK.capture(0)[1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (7, 8)}, "pilots|no burst"),
        ({"bits": 2}, "no burst"),
        ({"slot_s": 1.1e-4}, "no burst"),
        ({"slot_s": 1e-5}, "holds only 2 samples"),
        ({"slot_s": np.nan}, "slot is nan"),
        ({"sample_rate_hz": -1}, "sample rate is -1"),
        ({"shape": 64}, "shape is 64"),
        ({"bits": 3}, "1 or 2"),
    ],
)
def test_wrong_settings_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(QUICK, **change).read(QUICK.capture(0)[1])


def test_a_carrier_at_0_hz_is_refused_since_its_direct_path_is_lost():
    errors = {"carrier_hz": 0, "drift_hz_per_s": 0, "dc": 0}
    case = replace(QUICK, direct=10, impairments=errors)
    with pytest.raises(ValueError, match="0 Hz"):
        case.read(case.capture(0)[1])


def test_a_capture_without_noise_is_not_taken_for_a_clipped_one():
    scene = Scene(Conditions("rich", (2, 2)), 0)
    fields = scene.field(irsctl.burst_patterns((2, 2)).reshape(-1, 4))[:, 0]
    for turns in (0.25, 0.1234):
        samples = np.repeat(np.tile(fields, 2), 40) * np.exp(2j * np.pi * turns * np.arange(12_800))
        assert scene.shortfall_db(irsctl.read_burst(samples, 4e5, 1e-4, (2, 2)).states.ravel()) < 0.01
