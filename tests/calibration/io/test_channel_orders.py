import numpy as np
import pytest
from scipy.io import savemat

from irsctl_calibration.io.channel_file import channels_from, read_channels
from tests.calibration.io.test_channel_file import assert_read, first_offer, last, truth
from tests.conftest import ROOT

NAMES = ("H_bs_ris", "H_ris_ue", "H_bs_ue")
SHARES = np.array([2, 1j, -1 - 1j])  # of three paths; their sum is 1


def named(arrays):
    return dict(zip(NAMES, arrays, strict=True))


def as_matlab(array):
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def cell(items):
    cells = np.empty((1, len(items)), object)
    for n, item in enumerate(items):
        cells[0, n] = item
    return cells


def as_deepmimo(G, Hr, Hd):
    return last(G)[None], last(Hr)[:, None], last(Hd)[:, None]


@pytest.mark.parametrize(
    ("arguments", "sizes", "rate"),
    [
        ("sionna_real_imag_pair.npz --axes sionna-cir", (16, 4, 3, 5), 15.97),
        ("deepmimo_four_axes.npz --axes deepmimo", (16, 4, 3, 5), 16.88),
        ("quadriga_paths_snapshots.mat", (16, 4, 2, 5), 13.25),
        ("quadriga_users_last.mat", (16, 4, 3, 5), 16.51),
    ],
)
def test_files_of_other_tools_give_the_rate_of_their_plain_channels(cli, arguments, sizes, rate):
    name, *flags = arguments.split()
    result = cli("solve", ROOT / "tests" / "cases" / name, *flags, "--json").json
    assert tuple(result[key] for key in ("elements", "antennas", "users", "realisations")) == sizes
    assert result["mean_rate"] == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize("end", [0, -1])
@pytest.mark.parametrize(("count", "users"), [(5, 3), (5, 2), (1, 2)])
@pytest.mark.parametrize("axes", ["sionna-cir", "sionna-cfr"])
def test_sionna_s_pairs_are_real_and_imaginary_parts(axes, count, users, end):
    hops = truth(count, users=users)
    G, Hr, Hd = (hop[:, :, None] for hop in as_deepmimo(*hops))
    paths = SHARES[:, None] if axes == "sionna-cir" else 1
    stored = [hop[..., None, :] * paths for hop in (G, Hr, Hd)]
    stored = [hop[..., 0] if count == 1 else hop for hop in stored]  # `Paths.a` has no time steps
    channels = channels_from(named(np.stack([hop.real, hop.imag], end) for hop in stored), axes=axes)
    assert_read(channels, *hops)
    assert any("(real, imaginary)" in note for note in channels.notes)


def test_pairs_of_plain_arrays_are_joined_or_pointed_out():
    hops = truth()
    assert_read(channels_from(named(np.array([hop.real, hop.imag]) for hop in hops)), *hops)
    single = channels_from(named(np.array([hop[0].real, hop[0].imag]) for hop in hops))
    assert "real and imaginary parts" in single.notes[-1]
    with pytest.raises(ValueError, match="their first or their last axis"):
        channels_from(named(np.stack([hop.real, hop.imag], -1) for hop in truth(2)))


SIZES = pytest.mark.parametrize(
    ("count", "antennas", "users"),
    [(5, 4, 3), (4, 4, 4), (3, 1, 3), (5, 4, 1), (5, 1, 1), (1, 4, 3), (1, 1, 2)],
)


@SIZES
@pytest.mark.parametrize("axes", [None, "deepmimo"])
def test_deepmimo_s_arrays(axes, count, antennas, users):
    hops = truth(count, antennas=antennas, users=users)
    assert_read(channels_from(named(as_deepmimo(*hops)), axes=axes), *hops)


def save_deepmimo(G, Hr, Hd, **more):
    """Save two base stations, of which the second is the surface, as DeepMIMO's MATLAB generator does."""

    def receivers(channels):
        return cell([{"channel": as_matlab(each), "loc": np.ones((1, 3))} for each in channels])

    first, from_surface, direct = as_deepmimo(G, Hr, Hd)
    own = [np.zeros((size, size, len(G)), complex) for size in G.shape[:0:-1]]
    stations = [
        {"user": receivers(direct), "basestation": receivers([own[0], first[0]])},
        {"user": receivers(from_surface), "basestation": receivers([first[0].swapaxes(0, 1), own[1]])},
    ]
    savemat("data.mat", {"dataset": cell(stations), **more})


@SIZES
@pytest.mark.parametrize("more", [{}, {"params": {"bandwidth": 0.05}}])
def test_deepmimo_s_cells_of_structs(tmp_path, more, count, antennas, users):
    save_deepmimo(*(hops := truth(count, antennas=antennas, users=users)), **more)
    for use in (
        "G=1.basestation.2.channel Hr=2.user.channel Hd=1.user.channel",
        "G=dataset{1}.basestation{2}.channel Hr=dataset{2}.user{:}.channel Hd=dataset{1}.user{:}.channel",
    ):
        assert_read(read_channels(tmp_path / "data.mat", use.split(), "deepmimo"), *hops)


def test_cells_that_were_stacked_are_picked_by_number(tmp_path):
    G, Hr, Hd = truth(antennas=16, users=4)
    save_deepmimo(G, Hr, Hd)
    use = ["G=basestation.channel(2,1):T", "Hr=user.channel(2,2:3)", "Hd=user.channel(1,2:3)"]
    assert_read(read_channels(tmp_path / "data.mat", use, "deepmimo"), G, Hr[:, 1:3], Hd[:, 1:3])
    for entries in ("0", "3", "1,2:9", "1:2:2", "1,1,1,1,1,1"):
        with pytest.raises(ValueError, match="has no entries"):
            read_channels(tmp_path / "data.mat", [f"G=basestation.channel({entries})"])


@SIZES
def test_quadriga_s_paths_are_summed_though_each_hop_has_its_own_number(count, antennas, users):
    hops = truth(count, antennas=antennas, users=users)
    shares = (SHARES, np.array([3, -2]), np.full(7, 1 / 7))
    stored = named(
        as_matlab(last(hop)[:, :, None] * own[:, None]) for hop, own in zip(hops, shares, strict=True)
    )
    assert_read(channels_from(stored, axes="quadriga"), *hops)
    if count > 1:
        assert_read(channels_from(stored), *hops)


def test_quadriga_s_subcarriers_and_its_structs_of_users(tmp_path):
    G, Hr, Hd = hops = truth(6)
    stored = named(last(hop).reshape(*hop.shape[1:], 2, 3) for hop in hops)
    assert_read(channels_from(stored, axes="quadriga-cfr"), *hops)
    assert "--axes quadriga-cfr" in channels_from(stored).notes[1]
    first, second, direct = (last(hop)[:, :, None] * SHARES[:, None] for hop in hops)
    users = [cell([{"coeff": row[None]} for row in hop]) for hop in (second, direct)]
    savemat("c.mat", {"a": {"coeff": first}, "b": users[0], "c": users[1]})
    assert_read(read_channels(tmp_path / "c.mat", ["G=a.coeff", "Hr=b.coeff", "Hd=c.coeff"]), G, Hr, Hd)


@pytest.mark.parametrize("fixed", [True, False])
def test_users_may_come_last_and_the_other_reading_is_named(fixed):
    G, Hr, Hd = truth(users=3)
    G = np.broadcast_to(G[0], G.shape) if fixed else G
    second, direct = (hop.transpose(2, 0, 1)[None] for hop in (Hr, Hd))
    stored = named([G[0] if fixed else last(G), second, direct])
    assert_read(channels := channels_from(stored), G, Hr, Hd)
    assert "also fit --axes quadriga" in channels.notes[-1]
    with pytest.raises(ValueError, match=r"--axes users-last .* 3 users"):
        channels_from(stored, axes="sionna-cfr")


def test_an_order_that_the_sizes_leave_open_is_not_guessed():
    G, Hr, _ = truth(users=4)
    stored = {"G": G[0], "Hr": Hr.reshape(5, 2, 2, 16).transpose(2, 3, 0, 1)}
    assert_read(first_offer(stored), np.broadcast_to(G[0], G.shape), Hr, 0)
