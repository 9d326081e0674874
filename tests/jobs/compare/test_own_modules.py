"""Each of a user's methods runs its own modules, and gets patterns of the shape that the board can show."""

import importlib
import sys
from pathlib import Path

import pytest

from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.compare.job import CompareJob
from irsctl.jobs.job import run_job
from tests.bench.benches import bench_file
from tests.plots.report.test_report import report

SEARCH = "import numpy as np\n{top}\ndef search(shape):\n    {lazy}\n    return np.full(shape, {state})\n"
ADD_LIB = "import sys, pathlib; sys.path.insert(0, str(pathlib.Path(__file__).parent / 'lib'))"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def patterns(*methods, **bench):
    """Return the patterns that each method gave, in two rounds."""
    job = CompareJob(8, 0, ["user1"], methods, 2)
    rows = run_job(job, load_bench(bench_file(size=4, **bench)), RunCallbacks())["methods"]
    return [{",".join(trial["patterns"]) for trial in row["trials"]} for row in rows.values()]


@pytest.mark.parametrize(
    ("files", "top", "lazy", "state"),
    [
        (["helper.py"], "import helper", "", "helper.STATE"),
        (["helper.py"], "", "from helper import STATE", "STATE"),
        (["helper.py"], "import importlib", "", "importlib.import_module('helper').STATE"),
        (["tools/__init__.py", "tools/inner.py"], "import tools", "import tools.inner", "tools.inner.STATE"),
        (["bare/inner.py"], "", "from bare import inner", "inner.STATE"),
        (["lib/added.py"], ADD_LIB, "import added", "added.STATE"),
        (["helper.py"], "import helper, pickle", "pickle.dumps((search, helper.Box))", "helper.STATE"),
    ],
)
def test_methods_whose_neighbours_have_one_name_each_run_their_own(files, top, lazy, state):
    for folder, own in (("a", 0), ("b", 1)):
        write(f"{folder}/m.py", SEARCH.format(top=top, lazy=lazy, state=state))
        for name in files:
            write(f"{folder}/{name}", f"STATE = {own}\nclass Box: pass\n")
    path = list(sys.path)
    assert patterns("a/m.py:search", "b/m.py:search") == [{"0x0000"}, {"0xFFFF"}]
    assert sys.path == path


@pytest.mark.parametrize("imported", [False, True])
def test_a_neighbour_comes_before_the_callers_module_of_that_name(monkeypatch, imported):
    for folder, state in (("script", 0), ("a", 1)):
        write(f"{folder}/settings_{imported}.py", f"STATE = {state}")
        write(
            f"{folder}/m.py", SEARCH.format(top="", lazy=f"import settings_{imported} as s", state="s.STATE")
        )
    monkeypatch.syspath_prepend("script")
    if imported:
        importlib.import_module(f"settings_{imported}")
    assert patterns("a/m.py:search", "script/m.py:search") == [{"0xFFFF"}, {"0x0000"}]
    assert importlib.import_module(f"settings_{imported}").STATE == 0


def test_a_method_cannot_borrow_the_neighbour_of_another():
    write("a/only_in_a.py", "STATE = 1")
    for folder in "ab":
        write(f"{folder}/m.py", SEARCH.format(top="import only_in_a", lazy="", state="only_in_a.STATE"))
    with pytest.raises(ValueError, match=r"b/m\.py:search failed at line 2 with ModuleNotFoundError"):
        patterns("a/m.py:search", "b/m.py:search")


def test_a_neighbour_named_like_an_installed_module_is_left_alone_and_named(cli):
    bench_file("bench.toml", size=4)
    for name in ("random", "time", "serial"):
        write(f"a/{name}.py", "raise SystemExit")
    write("a/m.py", SEARCH.format(top="import random, serial, time", lazy="", state="random.randrange(2)"))
    ran = cli("compare", "--target", "user1", "--method", "a/m.py:search", "--budget", 4, "--json")
    assert any("(random, serial, time): it gets the installed ones" in note for note in ran.json["notes"])


def test_long_names_stay_apart_in_the_figure(cli):
    bench_file("bench.toml", size=4)
    methods = [f"experiments/of_last_winter/{folder}/m.py:search" for folder in "ab"]
    for method in methods:
        write(method.partition(":")[0], SEARCH.format(top="", lazy="", state=0))
    cli("compare", "--target", "user1", "--repeats", 2, "--budget", 4, *(f"--method={m}" for m in methods))
    legend = {text[-13:] for text in report(cli).figures[0]}
    assert {"a/m.py:search", "b/m.py:search"} <= legend


GANGED = """
import numpy as np

def by_shape(measure, shape, bits, budget, rng):
    assert shape == {shape}
    return max(rng.integers(2**bits, size=(budget, *shape)), key=measure)

def by_bench(bench, rng):
    tried = rng.integers(2, size=(3, *bench.shape))
    bench.measure_many(tried)
    assert (bench.pattern() == tried[-1]).all()
    return tried[0].ravel()

def by_element(bench, measure):
    ones = np.ones(sum(rows * columns for rows, columns in bench.surfaces.values()), int)
    measure(ones)
    return ones
"""
PANEL = {"driver": "sim", "rows": 4, "columns": 4}


@pytest.mark.parametrize(
    ("surfaces", "shape"),
    [
        ({"panel": PANEL | {"gang": "columns"}}, (1, 4)),
        ({"panel": PANEL | {"gang": [2, 2]}}, (2, 2)),
        ({"left": PANEL | {"gang": "rows"}, "right": PANEL}, (20,)),
    ],
)
def test_a_method_gets_one_state_for_each_ganged_block(surfaces, shape):
    write("m.py", GANGED.format(shape=shape))
    *_, ones = patterns("m.py:by_shape", "m.py:by_bench", "m.py:by_element", surfaces=surfaces)
    assert ones == {",".join(["0xFFFF"] * len(surfaces))}
