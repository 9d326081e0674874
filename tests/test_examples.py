"""What the README, the help texts and examples/ tell users to run does run."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

from irsctl.cli.main import build_app
from tests.bench.benches import emulated
from tests.conftest import ROOT

COMMANDS = get_command(build_app()).commands


def run_line(cli, line):
    for part in line.split(" && "):
        program, *arguments = shlex.split(part, comments=True)
        assert program == "irsctl"
        ran = cli(*arguments)
        assert ran.code == 0, f"{part}: {ran.err}"


@pytest.mark.parametrize("name", COMMANDS)
def test_each_commands_help_has_an_example_that_works(cli, name):
    example = " ".join(cli(name, "--help").out.partition("Example: ")[2].partition("\n\n")[0].split())
    assert f"irsctl {name}" in example
    run_line(cli, example)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_is_in_the_manual(name):
    assert f"| `{name}" in (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")


def test_the_readmes_commands_work(cli):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    lines = re.findall(r"^irsctl .*", "\n".join(re.findall(r"```sh\n(.*?)```", readme, re.S)), re.M)
    assert len(lines) >= 2
    for line in lines:
        run_line(cli, line)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M) if anchor else []
            anchors = {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
            assert not anchor or anchor in anchors, f"{page.name}: {target}#{anchor}"


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_each_script_runs(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("name", ["opensourceris-pluto.toml", "own-board-analyser.toml"])
def test_each_hardware_bench_passes_its_check_against_emulators(cli, name):
    with emulated(ROOT / "examples" / "benches" / name):
        assert cli("check", "--json").json["ok"]


def test_the_two_surface_bench_serves_both_users(cli):
    shutil.copy(ROOT / "examples" / "benches" / "two-surfaces.toml", "bench.toml")
    users = cli("beam", "--target", "alice", "--target", "bob", "--json").json["users"]
    assert min(user["sinr_db"] for user in users.values()) > 15


def test_the_turntable_benchs_own_commands_work(cli):
    text = Path(shutil.copy(ROOT / "examples" / "benches" / "turntable.toml", ".")).read_text(
        encoding="utf-8"
    )
    for line in re.findall(r"^# +(irsctl .*)", text, re.M):
        run_line(cli, line)
    assert "Radiation pattern: horn" in Path("0001-scan.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", ["README.md", "docs/open-bench.md", "docs/compare.md"])
def test_the_python_on_a_page_runs(cli, page):
    text = (ROOT / page).read_text(encoding="utf-8")
    Path("mine.py").write_text(re.findall(r"```python\n(.*?)```", text, re.S)[0])
    if "search" in runpy.run_path("mine.py"):
        run_line(cli, "irsctl compare --target user2 --method mine.py:search --repeats 2 --budget 8")
    assert cli("runs", "--json").json["runs"][0]["status"] == "finished"
