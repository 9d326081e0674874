import inspect
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import irsctl
from irsctl_drivers.catalog import KINDS
from tests.conftest import ROOT


def python(*arguments, **keywords):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=False, **keywords
    )


def imported_by(*arguments):
    ran = python("-X", "importtime", "-m", "irsctl", *arguments)
    assert ran.returncode == 0, ran.stderr
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in ran.stderr.splitlines()}


def test_help_loads_no_heavy_library():
    assert not imported_by("--help") & {
        "numpy",
        "scipy",
        "matplotlib",
        "pydantic",
        "skrf",
        "pymanopt",
        "serial",
    }


def test_the_main_job_loads_no_extra():
    loaded = imported_by("beam", "--target", "user1", "--budget", "16")
    assert "numpy" in loaded
    assert not loaded & {"adi", "iio", "pyvisa", "PySide6", "cvxpy", "distributed", "matplotlib", "skrf"}


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in set(irsctl.__all__) - {"__version__"}:
        assert inspect.getdoc(getattr(irsctl, name))
        assert f"`{name}" in manual


def test_the_wheel_does_the_main_job_beside_a_labs_own_modules(tmp_path):
    built = python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("installed")
    assert all(path.name.startswith("irsctl") for path in Path("installed").iterdir())
    assert list(Path("installed/irsctl_drivers/visa").rglob("*.toml"))
    Path("drivers").mkdir()
    for name in ("drivers/ris.py", "calibration.py"):
        Path(name).write_text("OWNER = 'lab'")
    Path("script.py").write_text(
        "import irsctl, calibration, drivers.ris\n"
        "result = irsctl.beam('user2', budget=16)\n"
        "print(irsctl.__file__, calibration.OWNER, drivers.ris.OWNER, result['readings'])"
    )
    ran = python("script.py", env=os.environ | {"PYTHONPATH": "installed"})
    assert "installed" in ran.stdout, ran.stderr
    assert ran.stdout.endswith(" lab lab 16\n")


def test_every_name_that_the_readme_and_the_manual_give_exists():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    names = set(re.findall(r"(?<![\w/.-])irsctl\.(\w+)", text))
    for imported in re.findall(r"from irsctl import ([\w, ]+)", text):
        names |= set(re.findall(r"\w+", imported))
    entry_point_groups = {f"{kind}s" for kind in KINDS}
    assert {"optimize", "Capture"} <= names
    assert names - entry_point_groups - {"__all__"} - set(irsctl.__all__) == set()
