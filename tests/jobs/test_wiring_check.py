import tomllib

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.config.wiring import Wiring, WiringSpec
from irsctl.jobs.wiring_check import suggest_wiring
from irsctl.sim.scenes import Conditions, Scene

TURNED_TILES = {"tile": [8, 8], "tile_order": [0, 1, 3, 2], "rotation": [0, 0, 180, 180]}


def wiring(value, shape):
    return Wiring.build(*shape, 1, WiringSpec.model_validate(value))


def suggestion(seed, true, declared="row-first", **conditions):
    """What a calibration with gains good to 13 dB suggests, and those gains' wiring."""
    scene = Scene(Conditions(**conditions), seed)
    shape, on_wire = scene.conditions.shape, np.empty(scene.rig.size, complex)
    on_wire[wiring(true, shape).places] = scene.gains[0]
    gains = on_wire[wiring(declared, shape).places]
    gains += 0.22 * complex_normal(np.random.default_rng(seed), gains.shape)
    return suggest_wiring(scene.rig.panels[0], wiring(declared, shape), [gains.conj() if seed % 2 else gains])


@pytest.mark.parametrize(
    ("true", "declared", "conditions"),
    [
        ("serpentine", "row-first", {}),
        ("serpentine", "row-first", {"source_distance": (4, 8)}),
        ("row-first", "serpentine", {}),
        ("column-first", "row-first", {"shape": (10, 12)}),
        (["serpentine", "column-first"], "row-first", {"shape": (10, 12)}),
        ({"tile": [8, 8]}, "row-first", {}),
        (TURNED_TILES, "row-first", {}),
    ],
)
def test_a_wrong_wiring_is_recognised(true, declared, conditions):
    # A beam near broadside looks alike under some wirings.
    found = [suggestion(seed, true, declared, **conditions) for seed in range(5)]
    assert sum(each is not None and each.value == true for each in found) >= 3


@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"kind": "rich"},
        {"kind": "rich", "shape": (4, 4)},
        {"echoes": 3, "echo_db": 0, "shape": (8, 8)},
        {"source_distance": (4, 8), "dead": 0.1},
        {"max_angle_deg": 3, "shape": (8, 12)},
        {"shape": (1, 16)},
    ],
)
def test_a_right_wiring_is_left_alone(conditions):
    assert not any(suggestion(seed, "serpentine", "serpentine", **conditions) for seed in range(5))


def test_a_mirror_image_cannot_be_told_and_is_not_suggested():
    assert suggestion(0, ["mirrored", "column-first"]) is None


def test_the_note_gives_a_line_for_the_bench_file_and_keeps_the_polarity():
    found = next(filter(None, (suggestion(seed, {"tile": [8, 8]}, "inverted") for seed in range(5))))
    note = found.note("panel", square=True)
    assert tomllib.loads(note.split("`")[1])["wiring"] == found.value
    assert found.value["inverted"]
    assert "mirrored or flipped form, or on a square panel from its column-first form" in note
