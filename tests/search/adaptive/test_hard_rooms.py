"""Rooms that a search finds hard, and what it says when it fails in them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.readings import HARD_ROOMS, shortfall
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.protocol import Goal, drive
from irsctl.sim.scenes import Conditions, Scene

SMALL = Conditions(shape=(8, 8), bits=2)


def search(conditions, budget, seed):
    scene = Scene(conditions, seed)
    beam = drive(find_beam(scene.rig, Goal(), np.random.default_rng(seed + 1), budget=budget), scene.observe)
    return beam, scene.shortfall_db(beam.states)


@pytest.mark.parametrize(
    ("room", "most_db"),
    [("weak link, 0 dB SNR", 1.5), ("feed at 4 to 8 wavelengths", 0.8), ("floor at the random mean", 0.8)],
)
def test_the_median_room_of_a_hard_kind_is_solved(room, most_db):
    conditions, budget = HARD_ROOMS[room]
    found = [shortfall(replace(conditions, bits=1 + seed % 2), budget, seed)["short dB"] for seed in range(7)]
    assert np.median(found) < most_db


def test_four_waves_of_like_strength_are_all_used():
    conditions = replace(HARD_ROOMS["four waves of like strength"][0], bits=2)
    # With the first wave alone, these rooms end 2 to 4 dB short.
    assert np.median([search(conditions, 140, seed)[1] for seed in range(5)]) < 0.5


def test_a_compressing_receiver_is_allowed_for_and_named():
    found = [search(Conditions(bits=2, saturation_db=15), 64, seed) for seed in range(30)]
    close = sum(short_db < 0.7 for _, short_db in found)  # 2 rooms, if the receiver is taken as linear
    named = sum("compresses" in "".join(beam.notes) for beam, _ in found)
    # The shares of docs/benchmarks.md. A search that has them falls below these counts once in 1,000 times.
    assert close >= binom.ppf(0.001, len(found), 0.6)
    assert named >= binom.ppf(0.001, len(found), 0.7)


def test_when_nothing_is_found_the_budget_that_it_names_finds_the_beam():
    weak, cured = replace(SMALL, snr_db=-6), []
    for seed in range(7):
        beam, _ = search(weak, 20, seed)
        if named := re.match(r"No beam was found.* budget of about (\d+)", "".join(beam.notes)):
            assert beam.left_db > 3
            cured.append(search(weak, int(named[1]), seed)[1] < 3)
    assert len(cured) >= 3 and np.mean(cured) > 0.5


def test_when_every_direction_is_silent_it_asks_for_more_power():
    notes = ["".join(search(Conditions(shape=(4, 4), snr_db=-40), 80, seed)[0].notes) for seed in range(5)]
    assert sum("raise the transmit power" in note for note in notes) >= 3


def test_too_few_readings_for_rich_scattering_are_announced():
    notes = ["".join(search(replace(SMALL, kind="rich"), 32, seed)[0].notes) for seed in range(5)]
    assert sum("A budget of about 160 would learn" in note for note in notes) >= 3


def test_left_db_bounds_the_loss_in_nine_runs_of_ten_and_is_no_blanket():
    rooms = [replace(SMALL, kind=kind, snr_db=snr) for kind in ("rich", "line-of-sight") for snr in (10, 20)]
    found = [search(rooms[seed % 4], 40, seed) for seed in range(28)]
    bounds, losses = np.transpose([(beam.left_db, short_db) for beam, short_db in found])
    assert np.mean(losses <= bounds) > 0.7  # the model's expected loss holds in 4 runs of 10
    assert np.median(bounds[losses < 0.5]) < 1.2
