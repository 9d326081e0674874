"""`irsctl report`, read as a browser would."""

import base64
from html.parser import HTMLParser
from pathlib import Path

import pytest

import irsctl
from irsctl.runs.entries import End, Event, Measured
from tests.bench.benches import bench_file
from tests.plots.records import HOSTILE, Record, beam_record, surface
from tests.plots.test_style import svg_texts


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)
        sources = [address.partition(",")[2] for address in self.addresses if address.startswith("data:")]
        self.figures = [svg_texts(base64.b64decode(source)) for source in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def report(cli, *arguments):
    return Page(cli("report", *arguments, "--json").json["out"])


def test_the_page_has_every_part_needs_no_other_file_and_keeps_names_as_text(cli):
    hostile = {"bench_text": "[users.'</pre><script>']", "devices": {"<u>": {"serial": "<u>7"}}}
    record = beam_record(users=HOSTILE, info=surface("<u>$p$"), arguments={"targets": ["$x$"]}, **hostile)
    record.add(Event(3, "fault", "<u>no answer\x00", "<u>board"), End(11, "finished"))
    page = report(cli)
    assert Path("0001-beam.html").is_file()
    assert not page.tags & {"script", "u", "link", "iframe"}
    assert all(address.startswith("data:image/svg+xml") for address in page.addresses)
    names = [name.replace("$x$", "$x$ (target)") for name in HOSTILE]
    headings = ["Result", "Convergence", "Pattern", "Predicted against measured power", "Bench"]
    facts = ["12.3 dB", "simulated bench", "<u>board", "serial: <u>7", hostile["bench_text"]]
    by_user = ["Learned amplitude and phase: $x$", "Beam shape: $x$", f"a note on {HOSTILE[0]}"]
    assert {*names, *headings, *facts, *by_user} <= set(page.texts)
    convergence, pattern, channel, _, _ = page.figures
    assert set(names) <= set(convergence)
    assert "<u>$p$" in pattern
    assert "$x$ via <u>$p$" in channel
    assert all("simulated" in figure for figure in page.figures)


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ([], "has not ended"),
        ([End(0, "aborted")], "was stopped"),
        ([End(0, "failed", "no such <port>")], "no such <port>"),
    ],
)
def test_a_run_with_no_readings_says_how_it_ended(cli, ending, words):
    Record(simulated=False).add(*ending)
    page = report(cli)
    assert words in page.text
    assert "simulated bench" not in page.text
    assert "The run has no readings." in page.figures[0]


def test_a_killed_run_gets_its_figures_from_the_readings(cli):
    record = Record(surfaces=[surface(), surface("row", 1, 40, 3), surface("one", 1, 1)])
    record.read(-60, purpose="random")
    record.read(-42.5, -47)
    record.add(*(Event(2, "fault", f"fault number {number}") for number in range(500)))
    with (record.folder / "record.jsonl").open("a") as stream:
        stream.write('{"type":"reading","time_s":9,"pur')
    page = report(cli, "--out", "killed.html")
    assert {"-42.5 dBm", "-47.0 dBm", "-60.0 dBm", "fault number 499"} <= set(page.texts)
    assert "500 events" in page.text
    assert "fault number 250" not in page.text
    assert {"panel", "row", "one"} <= set(page.figures[1])


def test_runs_are_compared_even_if_two_have_the_same_name(cli):
    first = Record(arguments={"targets": ["user1"], "method": "greedy"})
    second = Record(root="elsewhere", users=[])
    first.read(-60, -50)
    page = report(cli, "1", second.folder, "1", "--figures", "figures", "--format", "SVG")
    assert {"2 runs compared", "greedy", "0001-beam (2)"} <= set(page.texts)
    assert "0001-beam (1), greedy" in page.figures[0]
    assert "#run-2" in page.addresses
    saved = {path.name for path in Path("figures").iterdir()}
    assert {"comparison.svg", "1-0001-beam-convergence.svg", "2-0001-beam-convergence.svg"} <= saved


def test_a_figure_s_name_saves_the_figures_and_no_page(cli):
    beam_record(users=["../up"])
    saved = cli("report", "--out", "fig.pdf", "--json").json["figures"]
    assert saved == [
        "fig.pdf",
        "fig-pattern.pdf",
        "fig-channel-1.pdf",
        "fig-prediction.pdf",
        "fig-beam-1.pdf",
    ]
    assert {path.name for path in Path().glob("*.*")} == set(saved)
    assert all(Path(name).read_bytes().startswith(b"%PDF") for name in saved)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--out", "irsctl-runs/0001-beam/record.jsonl"], "End the name in .html"),
        (["--out", "missing/page.html"], "no folder missing"),
        (["--out", "irsctl-runs"], "it is a folder"),
        (["--figures", "irsctl-runs/0001-beam/record.jsonl"], "it is a file"),
        (["--format", "jpg"], "png, svg or pdf"),
        (["7"], "no run '7'"),
    ],
)
def test_bad_input_is_refused_with_the_cure(cli, arguments, words):
    Record()
    ran = cli("report", *arguments)
    assert (ran.code, words in ran.err) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["irsctl-runs"]


def test_a_record_that_contradicts_itself_is_named(cli):
    Record().add(Measured(1, "search", ["0x1"], [-50]))
    ran = cli("report")
    assert (ran.code, "record.jsonl" in ran.err) == (2, True)


def test_a_run_that_reused_a_calibration_is_shown_with_its_whole_cost(cli):
    bench_file("bench.toml", size=4)
    first = cli("calibrate", "--json").json["readings"]
    then = cli("beam", "--target", "user1", "--json").json["readings"]
    cli("beam", "--target", "user1", "--method", "greedy")
    assert f"{first + then} ({first} in calibration 0001-calibrate, then {then})" in report(cli, 2, 3).texts


def test_a_program_s_own_run_has_a_report(cli):
    with irsctl.connect(bench_file(size=4)) as bench:
        best_db = bench.measure_many([[0] * 16, [0, 1] * 8])["user1"].max()
    assert {"Convergence", "Best reading", f"{best_db:.1f} dBm"} <= set(report(cli).texts)
