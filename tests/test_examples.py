"""What the README, the help texts and examples/ tell users to run does run."""

import re
import runpy
import shlex
import shutil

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
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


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
