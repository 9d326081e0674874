"""The properties of the burst cycle that a decoder relies on."""

import numpy as np
import pytest
from scipy.linalg import hadamard

from irsctl_firmware_proto.cycle import NO_PILOT, NO_ROW, burst_cycle
from irsctl_firmware_proto.messages import digest, pack
from tests.firmware_proto.targets import VECTORS

SIZES = [(1, 1), (1, 2), (15, 2), (64, 1), (65, 1), (100, 2), (256, 1), (256, 2)]


def contrasts(states, bits):
    """Every +1/-1 function of one element's state, as (slots, elements * (2**bits - 1)) regressors."""
    return np.hstack([1.0 - 2 * (np.bitwise_count(states & lines) & 1) for lines in range(1, 2**bits)])


def data_states(cycle):
    return cycle.states()[cycle.rows != NO_ROW]


@pytest.mark.parametrize(
    ("elements", "bits", "slots"), [(4, 1, 160), (256, 1, 640), (256, 2, 1280), (257, 1, 1280)]
)
def test_length(elements, bits, slots):
    assert burst_cycle(elements, bits).states().shape == (slots, elements)


@pytest.mark.parametrize("vector", VECTORS["cycles"], ids=lambda vector: vector["digest"])
def test_the_released_cycle_has_not_changed(vector):
    cycle = burst_cycle(vector["elements"], vector["bits"])
    patterns = [pack(states, cycle.bits) for states in cycle.states()]
    first = vector.get("first_patterns", [])
    assert (len(patterns), digest(b"".join(patterns)).hex()) == (vector["slots"], vector["digest"])
    assert [packed.hex() for packed in patterns[: len(first)]] == first
    assert cycle.rows[cycle.rows != NO_ROW][:6].tolist() == vector["first_rows"]


@pytest.mark.parametrize(("elements", "bits"), SIZES)
def test_the_direct_path_and_every_state_of_every_element_are_orthogonal(elements, bits):
    cycle = burst_cycle(elements, bits)
    design = np.column_stack([np.ones(cycle.order), contrasts(data_states(cycle), bits)])
    assert np.array_equal(design.T @ design, cycle.order * np.eye(design.shape[1]))


@pytest.mark.parametrize(("elements", "bits"), [(65536, 1), (32768, 2), (3000, 2)])
def test_large_boards_play_every_row_once_on_distinct_columns(elements, bits):
    cycle = burst_cycle(elements, bits)
    assert np.array_equal(np.sort(cycle.rows[cycle.rows != NO_ROW]), np.arange(cycle.order))
    used = np.concatenate([[0], *cycle.columns, cycle.columns[0] ^ cycle.columns[-1]])
    assert len(np.unique(used)) == 1 + elements * (2**bits - 1)
    assert used.max() < cycle.order


@pytest.mark.parametrize(("elements", "bits"), SIZES)
def test_the_stated_structure_gives_the_patterns(elements, bits):
    cycle = burst_cycle(elements, bits)
    flipped = hadamard(cycle.order)[cycle.rows[cycle.rows != NO_ROW]] < 0
    flips = sum(flipped[:, line] << (bits - 1 - bit) for bit, line in enumerate(cycle.columns))
    assert np.array_equal(data_states(cycle), flips ^ cycle.mask)
    assert np.array_equal(cycle.states(np.array([cycle.slots + 3, -5])), cycle.states()[[3, -5]])


@pytest.mark.parametrize(("elements", "bits"), SIZES[1:])
def test_every_fifth_slot_is_one_of_four_different_pilots_in_turn(elements, bits):
    cycle = burst_cycle(elements, bits)
    assert np.array_equal(cycle.states()[::5], np.tile(cycle.pilot_states, (cycle.slots // 20, 1)))
    assert np.array_equal(cycle.pilots[::5], np.arange(cycle.slots // 5) % 4)
    assert np.array_equal(cycle.pilots == NO_PILOT, cycle.rows != NO_ROW)
    assert len(np.unique(cycle.pilot_states, axis=0)) == 4


@pytest.mark.parametrize("bits", [1, 2])
def test_coupling_between_pairs_does_not_bias_the_gains(bits):
    reflection = np.exp(2j * np.pi * data_states(burst_cycle(40, bits)) / 2**bits)
    assert np.abs(np.einsum("sa,sb,sc->abc", reflection, reflection, reflection.conj())).max() < 1e-9


@pytest.mark.parametrize("bits", [1, 2])
def test_no_slot_is_a_beam(bits):
    reflection = np.exp(2j * np.pi * burst_cycle(256, bits).states() / 2**bits).reshape(-1, 16, 16)
    strongest = np.abs(np.fft.fft2(reflection, (32, 32))).max() ** 2
    assert strongest < 0.1 * 256**2  # a 1-bit beam has 0.4


@pytest.mark.parametrize(("elements", "bits"), [(15, 2), (64, 1), (100, 1), (256, 1), (128, 2)])
def test_no_delayed_cycle_fits_much_better_than_chance(elements, bits):
    cycle = burst_cycle(elements, bits)
    design = np.exp(2j * np.pi * data_states(cycle) / 2**bits).astype(np.complex64)
    explained = [
        np.linalg.norm(design.conj().T @ np.roll(design, delay, axis=0)) ** 2 / (elements * cycle.order**2)
        for delay in range(1, cycle.order // 2 + 1)
    ]
    assert max(explained) < elements / cycle.order + 0.06


@pytest.mark.parametrize(("elements", "bits"), [(0, 1), (65537, 1), (32769, 2), (16, 3), (16, 0)])
def test_a_size_that_no_board_plays_is_refused(elements, bits):
    with pytest.raises(ValueError, match="bursts"):
        burst_cycle(elements, bits)


def test_a_cycle_too_large_to_list_is_refused():
    with pytest.raises(ValueError, match="fewer slots"):
        burst_cycle(65536, 1).states()
