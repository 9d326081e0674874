import pytest

from tests.bench.benches import bench_file


def test_a_number_is_a_run(cli):
    bench = ("--bench", bench_file(size=4))
    beam = cli("beam", "--target", "user1", "--budget", 40, *bench, "--json").json
    assert cli("apply", 1, *bench, "--json").json["patterns"] == beam["patterns"]
    assert "no run '7'" in cli("apply", 7, *bench).err
    assert [*cli("apply", "0001", *bench, "--json").json["patterns"].values()] == ["0x0001"]


@pytest.mark.parametrize("name", ["book.csv", "book.npz"])
def test_a_codebook_says_what_to_type_and_gives_the_beam_of_that_angle(cli, name):
    assert cli("steer", "--azimuths=-30:30:30", "--out", name).code == 0
    refused = cli("apply", name)
    assert (refused.code, f"`irsctl apply {name} --pick 0`" in refused.err) == (2, True)
    steered = cli("steer", "--to", "30,0", "--json").json["pattern"]
    for pick in (2, "azimuth=30"):
        assert [*cli("apply", name, "--pick", pick, "--json").json["patterns"].values()] == [steered]
