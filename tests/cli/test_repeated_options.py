import numpy as np
import pytest

from tests.cli.test_solve import arrays


def test_each_of_several_methods_runs_as_it_would_alone(cli):
    np.savez("in.npz", **arrays(2))
    names = ("zf-random", "no-surface", "ao")
    flags = [word for name in names for word in ("--method", name)]
    together = cli("solve", "in.npz", *flags, "--save", "out.npz", "--json").json
    for name in names:
        alone = cli("solve", "in.npz", "--method", name, "--json").json
        assert together["methods"][name]["rates"] == alone["rates"]
        assert np.load("out.npz")[f"{name.replace('-', '_')}_rate"].tolist() == alone["rates"]
    assert ({*together} - {*alone}, together["rates"]) == ({"methods"}, alone["rates"])
    ran = cli("solve", "in.npz", *flags)
    assert (ran.out.count("Mean weighted sum-rate"), "warning" in ran.err) == (3, False)


def test_a_wrong_method_among_several_is_refused_before_any_runs(cli, mocker):
    solved = mocker.patch("irsctl.solvers.batch.solve")
    for names in (("ao", "typo"), ("typo", "ao"), ("ao", "rspso")):
        assert cli("solve", "example", "--method", names[0], "--method", names[1]).code == 2
    solved.assert_not_called()


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--bits 1 --bits=2", "--bits is given 2 times"),
        ("--save a.npz --out b.npz", "--save is given 2 times"),
        ("--use noise=1 --use noise=2", "--use noise=... is given 2 times"),
        ("--use noise=1 --use power=2 --as-published --as-published", ""),
    ],
)
def test_an_option_that_counts_once_is_warned_of_when_given_twice(cli, flags, warning):
    np.savez("in.npz", **arrays(1))
    ran = cli("solve", "in.npz", "--method", "zf-random", *flags.split(), "--json")
    assert (ran.json["realisations"], warning in ran.err, "warning" in ran.err) == (1, True, bool(warning))


def test_every_command_warns(cli):
    assert "--out is given 2 times" in cli("export", "--out", "a.csv", "-o", "b.csv").err
