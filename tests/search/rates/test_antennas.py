"""Several transmit antennas: learning their channels, and serving two users from them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.antennas import rate_shares
from irsctl.channel.fading import complex_normal
from irsctl.search.protocol import Goal, drive
from irsctl.search.rates.antennas import learn_cascaded
from irsctl.search.rates.coherent import block_length, orthogonal_blocks
from irsctl.search.rates.interference import Fringes, align_phase, fit_displaced_antenna, measure_fringes
from irsctl.search.rates.sum_rate import sum_rate_beam
from irsctl.sim.antenna_scenes import AntennaScene
from irsctl.sim.burst_scenes import BurstScene
from irsctl_units.decibels import power_to_db
from tests.search.rates.rooms import answer


def serve(scene, weights=None, **options):
    return drive(
        sum_rate_beam(scene.rig, Goal((0, 1), weights=weights), np.random.default_rng(0), **options),
        scene.observe,
    )


def true_sinr_db(scene, beam):
    reflection = scene.reflection[np.arange(scene.rig.size), beam.states]
    return power_to_db(scene.downlink().sinr(reflection, beam.precoder) + 1e-30)


def one_antenna(model, antenna):
    return replace(model, direct=model.direct[[antenna]], gains=model.gains[:, [antenna]])


def errors(scene, models):
    """Return each user's share of the channel's power that its model misses, a common phase aside."""
    patterns = np.random.default_rng(9).integers(scene.rig.levels, size=(200, scene.rig.size))
    pairs = zip(models, scene.true_models(), strict=True)
    channels = [(found.channel(patterns), true.channel(patterns)) for found, true in pairs]
    return [
        np.mean(np.abs(a * np.exp(1j * np.angle(np.vdot(a, b))) - b) ** 2) / np.mean(np.abs(b) ** 2)
        for a, b in channels
    ]


@pytest.mark.parametrize(
    ("reads", "settings", "most_readings"),
    [
        ("powers", {"rich": True, "bits": (1, 2)}, 1000),
        ("powers", {"bits": (1,), "side": 6}, 1000),
        ("fields", {"rich": True}, 350),
        ("fields", {"rich": True, "bits": (2, 2)}, 350),
        ("bursts", {"rich": True}, 130),
    ],
)
def test_every_antennas_channel_and_the_noise_are_learned(reads, settings, most_readings):
    scene = AntennaScene(0, **{"side": 4} | settings, antennas=3, snr_db=25, coherent=reads == "fields")
    bench = BurstScene(scene, 0) if reads == "bursts" else scene
    models = drive(learn_cascaded(bench.rig, np.random.default_rng(0)), bench.observe).links
    assert max(errors(scene, models)) < (0.12 if reads == "powers" else 0.03)
    assert [model.noise_power / scene.noise_power for model in models] == pytest.approx([1, 1], abs=0.25)
    assert scene.readings < most_readings


def test_four_antennas_and_two_surfaces_come_within_3_percent_of_the_true_channels_rate():
    scenes = [AntennaScene(seed, coherent=True) for seed in range(3)]
    shares = [rate_shares(scene, "auto", 0) for scene in scenes]
    # In line of sight only the first antenna's links are learned, from two blocks of 132 patterns.
    assert np.median([scene.readings for scene in scenes]) < 4 * 132
    assert np.median(shares, axis=0) == pytest.approx([1, 1], abs=0.03)


def test_the_patterns_of_a_block_are_orthogonal():
    rig = AntennaScene(0, side=3, bits=(1, 2)).rig
    block = next(orthogonal_blocks(rig, np.random.default_rng(0)))
    design = np.column_stack([np.ones(len(block)), rig.reflection[np.arange(rig.size), block]])
    assert design.conj().T @ design == pytest.approx(block_length(rig) * np.eye(1 + rig.size), abs=1e-9)


@pytest.mark.parametrize("coherent", [False, True])
def test_fringes_are_the_product_of_two_antennas_fields_and_tie_their_phases(coherent):
    scene = AntennaScene(0, side=3, rich=True, users=1, coherent=coherent)
    first, third = (one_antenna(scene.true_models()[0], antenna) for antenna in (0, 2))
    (fringes,) = drive(
        measure_fringes(scene.rig, 2, [first], 5, np.random.default_rng(0)),
        lambda probe: answer(probe, scene.truth.channel(probe.states) @ probe.precoder),
    )
    fields = scene.truth.channel(fringes.patterns)[:, 0]
    assert fringes.products == pytest.approx(fields[:, 2] * fields[:, 0].conj())
    found, misfit = align_phase(
        first, replace(third, direct=1j * third.direct, gains=1j * third.gains), fringes
    )
    assert (found.gains, misfit) == (pytest.approx(third.gains), pytest.approx(0, abs=1e-9))


def test_an_antenna_that_sees_the_panel_from_one_side_is_found_from_its_fringes():
    scene, rng = AntennaScene(0, side=4, bits=(2,), users=1), np.random.default_rng(0)
    first, (down, across) = one_antenna(scene.true_models()[0], 0), np.divmod(np.arange(16), 4)
    gains = 0.8j * first.gains * np.exp(0.3j * across - 0.2j * down)[:, None]
    other, patterns = (
        replace(first, direct=complex_normal(rng, (1,)), gains=gains),
        rng.integers(4, size=(30, 16)),
    )
    products = (other.channel(patterns) * first.channel(patterns).conj())[:, 0]
    found, _ = fit_displaced_antenna(scene.rig, first, Fringes(patterns, products))
    assert np.append(found.gains, found.direct) == pytest.approx(np.append(gains, other.direct), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "ao", "ucmo", "rspso"])
def test_with_saved_models_each_method_measures_and_predicts_the_true_sinr(method):
    scene = AntennaScene(2, side=3, antennas=3, rich=True)
    beam = serve(scene, method=method, budget=400, known=scene.true_models())
    assert (beam.reused, scene.readings <= 400) == (True, True)
    true_db, (start, own, polished) = true_sinr_db(scene, beam), beam.solver_rates
    assert np.all(np.abs(beam.sinr_db - true_db) < np.minimum(2 * beam.sinr_error_db + 0.1, 3))
    assert beam.predicted_sinr_db == pytest.approx(true_db, abs=2)
    assert np.log2(1 + 10 ** (true_db / 10)).sum() == pytest.approx(polished, rel=0.06)
    assert polished >= max(start, own) or method == "rspso"
    assert beam.sinr_db.min() > 20


@pytest.mark.parametrize("method", ["auto", "ao", "rspso"])
def test_two_antennas_in_line_of_sight_serve_the_weaker_user_too(method):
    scenes = [AntennaScene(seed, side=4, antennas=2) for seed in range(8)]
    beams = [serve(scene, method=method, budget=200, known=scene.true_models()) for scene in scenes]
    assert np.mean([beam.sinr_db.min() for beam in beams]) > 20


def test_a_users_weight_gives_it_the_larger_share_of_the_power():
    scene = AntennaScene(0, side=3, antennas=3, rich=True, snr_db=30)
    beam = serve(scene, (1.0, 4.0), budget=200, known=scene.true_models())
    # At high SNR, weighted water-filling shares the power as the weights do.
    assert np.linalg.norm(beam.precoder, axis=0) ** 2 == pytest.approx([0.2, 0.8], abs=0.03)


def test_as_published_the_method_starts_at_random_and_is_not_polished():
    def stages(seed, as_published):
        scene = AntennaScene(seed, side=4, antennas=3, bits=(2, 2), rich=True)
        return serve(
            scene, method="ao", budget=30, known=scene.true_models(), as_published=as_published
        ).solver_rates

    ours, published = (np.mean([stages(seed, each) for seed in range(8)], axis=0) for each in (False, True))
    assert published[0] < min(ours[0], published[1])
    assert published[1] == published[2]
    assert ours[1] < ours[2]


@pytest.mark.parametrize("coherent", [False, True])
def test_readings_near_the_nulls_make_up_for_an_error_in_the_models(coherent):
    scene, rng = (
        AntennaScene(0, side=3, antennas=3, rich=True, snr_db=40, coherent=coherent),
        np.random.default_rng(0),
    )
    rough = [
        replace(m, gains=m.gains + 0.1 * complex_normal(rng, m.gains.shape)) for m in scene.true_models()
    ]
    beam = serve(scene, known=rough)
    assert beam.reused
    assert np.log2(1 + 10 ** (true_sinr_db(scene, beam) / 10)).sum() > 0.9 * beam.solver_rates[2]


def test_the_models_of_another_room_are_not_reused():
    scene, other = (AntennaScene(seed, side=4, antennas=2, rich=True, coherent=True) for seed in (0, 1))
    beam = serve(scene, known=other.true_models())
    assert (beam.reused, "learned anew" in beam.notes[0]) == (False, True)
    assert max(errors(scene, beam.links)) < 0.05


def test_a_budget_too_small_for_the_antennas_is_refused_before_any_reading():
    scene = AntennaScene(0)
    with pytest.raises(ValueError, match="Give at least"):
        serve(scene, budget=64)
    assert not scene.readings
