import io
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from rich.console import Console

from irsctl.plots.colours import state_colours
from irsctl.plots.live.terminal_pattern import draw_pattern
from irsctl.plots.style import add_legend, new_figure, render, save_figure
from tests.plots.records import HOSTILE


def svg_texts(svg):
    return ["".join(node.itertext()) for node in ElementTree.fromstring(svg).iterfind(".//{*}text")]


@pytest.mark.parametrize(("name", "magic"), [("f.png", b"\x89PNG"), ("f.SVG", b"<?xml"), ("f.pdf", b"%PDF")])
def test_the_suffix_picks_the_format_and_global_settings_are_left_alone(name, magic):
    before = dict(matplotlib.rcParams.copy())
    figure, axes = new_figure()
    axes.plot([1, 2])
    save_figure(figure, name)
    content = Path(name).read_bytes()
    assert content.startswith(magic)
    assert b"/Type3" not in content
    assert dict(matplotlib.rcParams.copy()) == before


def test_another_suffix_is_refused_and_nothing_is_written():
    with pytest.raises(ValueError, match=r"f\.jpg.*\.png, \.svg or \.pdf"):
        save_figure(new_figure()[0], "f.jpg")
    assert not list(Path().iterdir())


def test_names_stay_text_while_a_log_axis_keeps_its_powers():
    names = [*HOSTILE, r"$\notacommand$", "用户"]
    figure, axes = new_figure(size_in=(8, 6))
    add_legend(axes, [axes.semilogy([1, 100])[0] for _ in names], names)
    axes.set_xticks([0, 1], ["$a$", "$b$"])
    axes.set_ylabel("$y$")
    texts = svg_texts(render(figure, "svg"))
    assert {*names, "$a$", "$y$"} <= set(texts)
    assert not any("mathdefault" in text for text in texts)


def test_the_live_view_loads_neither_matplotlib_nor_qt_into_the_loop():
    code = "import sys, irsctl.plots.live.view; sys.exit(bool({'matplotlib', 'PySide6'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_states_differ_in_lightness(bits):
    assert np.diff(np.array(state_colours(bits)) @ [0.2126, 0.7152, 0.0722]).min() > 20


def drawn(states, bits, encoding="utf-8", width=80):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    Console(file=stream, width=width).print(draw_pattern(np.array(states), bits))
    stream.seek(0)
    return stream.read().splitlines()


def test_one_bit_takes_two_rows_to_a_line():
    assert drawn([[1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 0]], 1)[1:3] == ["│▀▄█ │", "│▀   │"]


def test_two_bits_are_shades_with_a_key():
    lines = drawn([[0, 1], [2, 3]], 2)
    assert lines[1:3] == ["│··░░│", "│▒▒██│"]
    assert "▒ 2" in lines[-1]


@pytest.mark.parametrize(("bits", "line"), [(1, "|. # |"), (2, "|0 1 |"), (8, "|00 01 |")])
def test_a_code_page_without_blocks_gets_ascii(bits, line):
    assert drawn([[0, 1]], bits, "cp1252")[1] == line


def test_a_wide_panel_is_squeezed_and_then_cut_but_never_wrapped():
    assert drawn(np.full((1, 30), 3), 2, width=40)[1] == f"│{'█' * 30}│"
    lines = drawn(np.full((1, 64), 3), 2, width=40)
    assert len(lines) == 4
    assert "cut off" in lines[-1]


def test_a_name_in_chinese_is_never_drawn_as_boxes():
    def drawn(name):
        figure, axes = new_figure(size_in=(3, 1))
        axes.set_title(name)
        return render(figure, "png", 50)

    assert drawn("用户") != drawn("天线")  # boxes would be alike
