import itertools
import json
import os
import signal
import tempfile
from dataclasses import dataclass
from pathlib import Path

# Set before numpy and Qt load: test workers already fill the cores, and no test needs a screen.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["QT_QPA_PLATFORM"] = "offscreen"

import numpy as np
import pytest
from hypothesis import settings
from typer.testing import CliRunner

from irsctl.cli.main import build_app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
_TEST_NUMBERS = itertools.count()


class _ShiftedSeeds:
    """Stands in for `numpy.random.default_rng`, and adds an offset to every seed."""

    def __init__(self, offset):
        self.offset, self._default_rng = offset, np.random.default_rng

    def __call__(self, seed=None):
        if isinstance(seed, int | np.integer):
            seed = int(seed) + self.offset
        elif isinstance(seed, list | tuple):
            seed = [int(seed[0]) + self.offset, *seed[1:]]
        return self._default_rng(seed)


def pytest_addoption(parser):
    parser.addoption(
        "--seed-offset", type=int, default=0, help="Shift every seed, to find tests that rest on a lucky one."
    )


def pytest_configure(config):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job begins with it ignored
    if offset := config.getoption("--seed-offset"):
        np.random.default_rng = _ShiftedSeeds(offset)


@pytest.fixture(autouse=True)
def _fixed_seed(request, monkeypatch):
    if request.node.get_closest_marker("fixed_seed") and isinstance(np.random.default_rng, _ShiftedSeeds):
        monkeypatch.setattr(np.random.default_rng, "offset", 0)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Locks are kept in the temporary folder, where `irsctl safe` would find the benches of other tests.
    temporary = tmp_path_factory.getbasetemp() / f"t{next(_TEST_NUMBERS)}"
    temporary.mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.delenv("IRSCTL_RUNS", raising=False)


@pytest.fixture
def outside_data():
    """Other people's measurements, which are not part of this repository."""
    folder = Path(os.environ.get("IRSCTL_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the outside measurements; set IRSCTL_TEST_DATA to their folder")
    return folder


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli():
    """Run `irsctl` with the given arguments, in this process."""

    def run(*arguments):
        result = CliRunner().invoke(build_app(), [str(word) for word in arguments], catch_exceptions=False)
        return Ran(result.exit_code, result.stdout, result.stderr)

    return run
