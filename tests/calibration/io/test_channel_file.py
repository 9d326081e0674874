import re

import numpy as np
import pytest

from irsctl_calibration.io.channel_file import channels_from


def truth(count=5, elements=16, antennas=3, users=2):
    rng = np.random.default_rng(0)
    shapes = (elements, antennas), (users, elements), (users, antennas)
    return [rng.normal(size=(count, *shape, 2)) @ [1, 1j] for shape in shapes]


def last(array):
    return np.moveaxis(np.asarray(array), 0, -1)


def assert_read(channels, G, Hr, Hd):
    for found, expected in zip((channels.G, channels.Hr, channels.Hd), (G, Hr, Hd), strict=True):
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape))
    assert len(channels) == len(G)


def first_offer(arrays):
    """Read `arrays` with the first options that the refusal offers."""
    with pytest.raises(ValueError, match="ambiguous") as refusal:
        channels_from(arrays)
    line = str(refusal.value).split("\n")[1]
    return channels_from(arrays, re.findall(r"--use (\S+)", line), *re.findall(r"--axes (\S+)", line))


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (3, 2), (2, 2), (4, 1), (1, 4), (5, 5)])
@pytest.mark.parametrize(
    "names", [("H", "G", "D"), ("G", "Hr", "Hd"), ("G", "H", "D"), ("H_bs_ris", "h_RIS_UE", "H_direct")]
)
@pytest.mark.parametrize("order", [last, np.asarray])
def test_names_and_the_place_of_the_realisations_follow_from_the_sizes(names, order, antennas, users):
    hops = truth(antennas=antennas, users=users)
    assert_read(channels_from(dict(zip(names, map(order, hops), strict=True))), *hops)


def test_the_first_simris_has_a_column_for_each_realisation():
    G, Hr, Hd = truth(antennas=1, users=1)
    assert_read(channels_from({"h": G[..., 0].T, "g": Hr[:, 0].T, "h_SISO": Hd[:, 0].T}), G, Hr, Hd)


def test_the_workspace_of_guo_et_al():
    G, Hr, Hd = truth(1)
    others = {"H": Hd[0] * 2, "weight": np.array([[1, 3]]), "omega": np.array([[0.25, 0.75]])}
    channels = channels_from({"G": G[0], "Hr": Hr[0], "Hd": Hd[0], "Pt": np.array([[10.0]])} | others)
    assert_read(channels, G, Hr, Hd)
    assert (channels.weights.tolist(), channels.power.tolist()) == ([[0.25, 0.75]], [10])
    assert "Not used: H (2 x 3), weight (1 x 2)." in channels.notes


def test_the_workspace_of_cao_et_al():
    G, Hr, _ = truth(1, antennas=32)
    channels = channels_from({"G": G[0], "H": Hr[0].conj().T, "P_max": np.array(2), "sigma": np.array(1e-3)})
    assert_read(channels, G, Hr, 0)
    assert (channels.power.tolist(), channels.noise.tolist()) == ([2], [[1e-3, 1e-3]])


@pytest.mark.parametrize(("antennas", "users"), [(3, 2), (2, 2), (4, 1)])
@pytest.mark.parametrize("count", [1, 5])
def test_a_transpose_is_never_guessed_and_the_offered_options_work(count, antennas, users):
    G, Hr, Hd = truth(count, antennas=antennas, users=users)
    stored = {"G": G, "hr": Hr.conj().swapaxes(1, 2), "hd": Hd.conj().swapaxes(1, 2)}
    stored = {name: array[0] if count == 1 else last(array) for name, array in stored.items()}
    assert_read(first_offer(stored), G, Hr, Hd)
    assert_read(channels_from(stored, ["Hr=hr:T", "Hd=none"]), G, Hr.conj(), 0)


@pytest.mark.parametrize("size", [1, 2])
def test_swapped_hops_are_not_read_as_a_tiny_surface_unless_the_user_says_so(size):
    G, Hr, _ = truth(1, antennas=size, users=size)
    assert_read(first_offer({"Hr": G[0], "G": Hr[0]}), G, Hr, 0)
    assert_read(channels_from({"Hr": G[0], "G": Hr[0]}, ["G=G", "Hr=Hr"]), Hr, G, 0)


def test_sionna_s_paths_are_summed_and_its_subcarriers_are_realisations():
    hops, names = truth(), ("a_tx_ris", "a_ris_rx", "a_tx_rx")
    # Each user is a receiver with one antenna; the surface is one node with many.
    nodes = [(1, 16, 1, 3), (2, 1, 1, 16), (2, 1, 1, 3)]
    cfr = {name: last(hop).reshape(*own, 1, 5) for name, hop, own in zip(names, hops, nodes, strict=True)}
    cir = {name: array * np.array([[2], [1j], [-1 - 1j]]) for name, array in cfr.items()}
    with pytest.raises(ValueError, match="--axes sionna-cfr"):
        channels_from(cfr)
    assert_read(channels_from(cfr, axes="sionna-cfr"), *hops)
    assert_read(
        channels_from({name: array[None] for name, array in cir.items()} | {"tau": np.ones(3)}), *hops
    )


def test_an_unknown_array_that_may_be_the_direct_path_is_pointed_out():
    G, Hr, Hd = truth(1)
    arrays = {"G": G, "Hr": Hr, "F": Hd, "d": np.array([[50.0]]), "omega": np.array([[4]])}
    assert channels_from(arrays).notes[-2:] == (
        "Not used: F (1 x 2 x 3), d, omega.",
        "F has the size of a direct path. If it is one, give --use Hd=F.",
    )
    assert_read(channels_from(arrays, ["hd=F"]), G, Hr, Hd)


def test_real_and_imaginary_parts_are_joined_by_name_and_never_taken_for_realisations():
    G, Hr, Hd = truth(1)
    parts = {"G_re": G.real, "G_im": G.imag, "Hr.real": Hr.real, "Hr.imag": Hr.imag, "Hd": Hd}
    assert_read(channels_from(parts), G, Hr, Hd)
    with pytest.raises(ValueError, match="save complex arrays"):
        channels_from({"G": last([G[0].real, G[0].imag]), "Hr": last([Hr[0].real, Hr[0].imag])})


def test_one_antenna_and_one_user_may_have_vectors():
    G, Hr, Hd = truth(antennas=1, users=1)
    assert_read(first_offer({"G": G[..., 0], "Hr": Hr[:, 0], "Hd": Hd.ravel()}), G, Hr, Hd)
    one = channels_from({"h": G[0].ravel(), "g": Hr[0].ravel()})
    np.testing.assert_allclose(one.G.ravel() * one.Hr.ravel(), G[0].ravel() * Hr[0].ravel())


def test_a_doubtful_power_or_noise_gets_its_option():
    G, Hr, _ = truth(1)
    assert "--use power=P " in channels_from({"G": G, "Hr": Hr, "P": np.array(4)}).notes[0]
    with pytest.raises(ValueError, match="--use noise=-90dBm"):
        channels_from({"G": G, "Hr": Hr, "sigma2": np.array(-90)})


def test_powers_in_dbm_become_watts():
    G, Hr, _ = truth(1)
    channels = channels_from({"G": G, "Hr": Hr, "Pt_dBm": np.array(40)}, ["noise=-60 dBm"])
    assert (channels.power[0], channels.noise[0, 1]) == (pytest.approx(10), pytest.approx(1e-9))


@pytest.mark.parametrize(
    ("names", "use", "message"),
    [
        (("A", "B", "C"), [], r"only: A \(5 x 16 x 3\).*--use G=ARRAY"),
        (("G_sig", "Hr_sig", "Hd_w"), [], "without path loss"),
        (("a.G", "b.G", "Hr"), [], "--use G=a.G"),
        (("G", "Hr", "Hd"), ["Q=G"], "ROLE=ARRAY"),
        (("G", "Hr", "Hd"), ["Hr=Hx"], "Known: G, Hr, Hd"),
    ],
)
def test_refusals_say_what_to_type(names, use, message):
    with pytest.raises(ValueError, match=message):
        channels_from(dict(zip(names, truth(), strict=True)), use)
