import codecs
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from irsctl.config.file import builtin_text, load_bench, parse_bench
from irsctl.config.lenient_toml import parse_toml
from tests.bench.benches import bench_file, edit
from tests.conftest import SAMPLES


def test_format_1_opens_whole():
    bench = load_bench(SAMPLES / "bench-v1.toml")
    left, right = bench.layout.panels
    assert (bench.frequency_hz, bench.patience_s, bench.simulated) == (5.5e9, 30, False)
    assert (left.rows, left.columns, right.rows, right.columns, len(right.cell)) == (1, 16, 4, 8, 4)
    assert left.pitch == pytest.approx((0.020 / 0.05451, 16 * 0.013 / 0.05451), rel=1e-3)
    assert right.pitch == pytest.approx((0.5, 0.5))
    assert bench.users[0].options == {"uri": "usb:1.2.5", "gain_db": 30}
    assert (bench.users[0].table.lag, bench.users[0].table.averages) == (1, 2)
    assert bench.users[1].options["profile"] == "rs-fsv"
    assert bench.transmitter.options == {"uri": "usb:1.2.5"}
    assert (bench.room.seed, bench.room.scattering) == (3, "rich")


def test_the_option_beats_the_folders_file_which_beats_the_built_in_bench():
    assert load_bench().user_names == ["user1", "user2", "user3"]
    bench_file("bench.toml", users=["here"])
    assert load_bench().user_names == ["here"]
    assert load_bench(bench_file(users=["given"])).user_names == ["given"]
    with pytest.raises(ValueError, match="irsctl init"):
        load_bench("missing.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gain_db", "gain", r"\[users.user1\] unknown key 'gain'. Did you mean 'gain_db'"),
        ("columns = 16", "colums = 16", "Did you mean 'columns'"),
        ("frequency_hz", "frequency", "Did you mean 'frequency_hz'"),
        ("[users.user2]", "[user.user2]", "Did you mean 'users'"),
        ("seed", "sead", r"\[room\] unknown key 'sead'"),
        ('"opensourceris"', '"opensourcris"', "Did you mean 'opensourceris'"),
        ('driver = "visa"', "", "'driver' is missing"),
        ('port = "COM3"', "", r"\[surfaces.right\] 'port' is missing"),
        ("bits = 2", "bits = 9", "bits = 9: it should be less than or equal to 3"),
        ("rows = 4", 'rows = "4"', "without quotes"),
        ("rows = 4", "rows = true", "rows = True"),
        ("rows = 4", "rows = 4000", "over the limit of 16,384"),
        ("gain_db = 30", "gain_db = nan", "gain_db = nan"),
        ("[0.020, 0.013]", "[20, 13]", "Give it in metres"),
        ('"5.5 GHz"', "5.5 GHz", "line 1.*\n.*in quotes"),
        ('"5.5 GHz"', "5.5", "frequency_hz"),
    ],
)
def test_a_mistake_is_named_in_a_line_or_two(old, new, message):
    Path("bench.toml").write_bytes((SAMPLES / "bench-v1.toml").read_bytes())
    edit("bench.toml", old, new)
    with pytest.raises(ValueError, match=message) as caught:
        load_bench()
    assert str(caught.value).startswith("bench.toml: ")
    assert str(caught.value).count("\n") < 2


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("# 20 °C, Müller\n" + text).encode("cp1252"),
        lambda text: text.replace('"5.5 GHz"', "\u201c5,5 GHz\u201d").encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(save):
    clean = load_bench(SAMPLES / "bench-v1.toml")
    Path("bench.toml").write_bytes(save(clean.text))
    assert parse_toml(load_bench().text)["users"] == parse_toml(clean.text)["users"]
    assert load_bench().frequency_hz == clean.frequency_hz


@pytest.mark.parametrize(
    "spelling", [r'"maps\new.csv"', r'"maps\\new.csv"', r"'maps\new.csv'", '"maps/new.csv"']
)
def test_paths_are_relative_to_the_file_with_either_separator(spelling):
    Path("lab/maps").mkdir(parents=True)
    Path("lab/maps/new.csv").write_text("3,2\n1,0\n")
    edit(bench_file("lab/b.toml", size=2, surface={"wiring": "HERE"}), '"HERE"', spelling)
    assert load_bench("lab/b.toml").layout.surfaces[0].wiring.places.tolist() == [3, 2, 1, 0]


def test_only_paths_keep_their_backslashes():
    text = r'a = "C:\Users\tom"' + "\n" + r'b = "\\.\COM10"' + "\n" + r'c = "FETCH?\n"'
    assert parse_toml(text) == {"a": r"C:\Users\tom", "b": r"\\.\COM10", "c": "FETCH?\n"}


@given(st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1))
def test_any_users_name_survives_writing_and_reading(name):
    tables = {
        "frequency_hz": 1e9,
        "surfaces": {name: {"driver": "sim", "rows": 1, "columns": 2}},
        "users": {name: {"driver": "sim"}},
    }
    assert parse_bench(tomli_w.dumps(tables), None).user_names == [name]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('positioner = {driver = "sim", limits_deg = [60, -60]}', "lower limit first"),
        ('positioner = {driver = "sim", tolerance = 1}', "tolerance_deg"),
        ('positioner = {driver = "rotctl"}', "rotctld"),
        ('bursts = "no"', "bursts"),
    ],
)
def test_mistakes_in_the_positioner_and_in_bursts_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        parse_bench(f"{keys}\n{builtin_text()}", None)
