"""Feed damaged files to every reader: python -m tests.calibration.fuzz_readers [CASES [SEED]]"""

import contextlib
import json
import random
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import savemat

from irsctl.config.cells import given_cell
from irsctl.runs.logs import read_log
from irsctl_calibration.cells.summary import summarise_cell
from irsctl_calibration.io.channel_file import read_channels
from irsctl_calibration.logs.codebooks import read_codebook
from irsctl_calibration.logs.log import LoggedSurface, LogOptions
from tests.calibration.io.test_array_files import save_v73

CASES = Path(__file__).parents[1] / "cases"

_PIECES = [
    *(char.encode() for char in "0123456789+-.,;:=eExi#!%\"'[](){} \t\r\n\0\u00b0\u0663\u00b2"),
    *(b"nan", b"inf", b"1e308", b"1e-320", b"null", b"[]", b"{}", b"GHz", b"dBm", b"\xff\xff\xff\x7f"),
]
_NAMES = (
    *("G", "H", "Hr", "Hd", "D", "h", "g", "G_re", "G_im", "Pt", "sigma2", "omega", "weights", "tau"),
    *("patterns", "codebook", "states", "idx", "power", "s21", "phase", "freq", "angle", "I", "Q", "format"),
)


def log(path, **options):
    found = read_log(str(path), LogOptions((4, 4), **options))
    assert found.states.shape == (len(found.power_db), 16)
    assert found.states.max() < 2
    assert np.isfinite(found.power_db).all()


def codebook(path, shape=(4, 4)):
    book = read_codebook(path, LoggedSurface("panel", shape, 1))
    assert book.states.shape == (len(book.labels()), shape[0] * shape[1])
    assert book.states.max() < 2


def channels(path, **options):
    found = read_channels(path, **options)
    assert (found.Hr[:1] != 0).shape[2] == found.G.shape[1]
    assert found.Hd.shape == (len(found), found.Hr.shape[1], found.G.shape[2])


def cell(path, *others):
    summary = summarise_cell(given_cell([str(path), *(str(CASES / name) for name in others)], 1).cell)
    assert np.isfinite(summary.reflection).all()


def samples():
    """Return (file name, content, reader) for each kind of file. This writes in the current folder."""

    def head(name):
        return name, b"\n".join((CASES / name).read_bytes().split(b"\n")[:13])

    def whole(path):
        return Path(path).name, Path(path).read_bytes()

    rng = np.random.default_rng(0)
    s21, states = rng.normal(size=(6, 2)) @ [1, 1j], rng.integers(2, size=(6, 16)).astype(float)
    logged, hops = {"run": {"configs": states, "s21": s21[None]}}, {"H": states.T + 1j, "G": states - 1j}
    savemat("log.mat", logged)
    savemat("packed.mat", hops | {"D": np.ones((6, 6), complex)}, do_compression=True)
    save_v73("log73.mat", logged)
    np.savez("log.npz", patterns=states, s21=np.c_[s21, s21], freq=[3e9, 4e9])
    records = [{"pattern": row.tolist(), "s21": [z.real, z.imag]} for row, z in zip(states, s21, strict=True)]
    hfss = '"C [pF]","Freq [GHz]","dB(S(1,1)) []","ang_deg(S(1,1)) [deg]"\n'
    hfss += "1,5,-1,30\n1,6,-1,20\n2,5,-2,-140\n2,6,-2,-150\n"
    numbered = partial(log, power_column="5", pattern_column="3", patterns=str(CASES / "ids_patterns.json"))
    return [
        (*head("semicolon_in_cell.csv"), log),
        (*head("ids_log.csv"), numbered),
        (*head("swept_frequency.csv"), partial(log, power_column="3", where=("2=3.5e9",))),
        ("log.json", json.dumps({"rows": records}).encode(), log),
        (*whole("log.mat"), log),
        (*whole("log73.mat"), log),
        (*whole("log.npz"), partial(log, where=("freq=3e9",))),
        (
            "book.json",
            b'{"PATTERNS": [{"ID": "1", "HEX": "0xFF00"}, {"ID": "2", "HEX": "0x0F0F"}]}',
            codebook,
        ),
        ("book.csv", b"index,azimuth_deg,pattern\n0,-10,0xFF00\n1,10,0x0F0F\n", codebook),
        (*whole(CASES / "labelled_patterns.txt"), partial(codebook, shape=(16, 16))),
        (*whole(CASES / "direct_named_D.mat"), channels),
        (*whole("packed.mat"), channels),
        (*whole(CASES / "hfss_0.csv"), lambda path: cell(path, "hfss_1.csv")),
        (*whole(CASES / "from_dc_0.s1p"), lambda path: cell(path, "from_dc_1.s1p")),
        (*whole(CASES / "cst_phase_blocks.txt"), cell),
        ("swept.csv", hfss.encode(), cell),
    ]


def mutated(content, rng, keep_length):
    for _ in range(rng.randint(1, 4)):
        start, other = rng.randint(0, len(content)), rng.randint(0, len(content))
        piece = rng.choice(
            (rng.choice(_PIECES), content[other : other + rng.randrange(40)], rng.randbytes(1))
        )
        if keep_length:
            content = content[:start] + piece[:4] + content[start + len(piece[:4]) :]
        else:
            piece *= rng.choice((1, 0)) if rng.random() > 0.01 else 3000
            content = content[:start] + piece + content[start + rng.choice((0, 1, 1, 5, 40, 10**6)) :]
    return content


def odd_arrays(rng):
    """Return arrays of familiar names and of any shape and type."""
    arrays = {}
    for name in rng.sample(_NAMES[:14] if rng.random() < 0.5 else _NAMES[14:], rng.randint(2, 6)):
        axes = rng.choice((0, 1, 1, 2, 2, 2, 3, 3, 6))
        shape = rng.choices((1, 2) if axes > 3 else (0, 1, 1, 2, 6, 6, 6, 6, 16, 16, 16), k=axes)
        values = np.resize(rng.choice(([0, 1, 1], [-50, -60.5], [1, 2, 3, 4, 5, 6], [np.nan, 1e300])), shape)
        with np.errstate(all="ignore"):
            arrays[name] = values.astype(rng.choice((float, float, complex, complex, bool, np.int8, str)))
    return arrays


def fuzz(cases, seed=0):
    """Return the CPU time of the slowest case. A reader must give a sound value or raise ValueError."""
    rng, known, slowest_s = random.Random(seed), samples(), 0.0
    for name, content, read in known:
        Path(name).write_bytes(content)
        if name != "packed.mat":  # its layout is ambiguous
            read(Path(name))
    for _ in range(cases):
        name, content, read = rng.choice(known)
        if rng.random() < 0.3:
            name, axes = "odd.npz", rng.choice((None, None, "realisations-last", "sionna-cfr"))
            np.savez(name, **(arrays := odd_arrays(rng)))
            is_log = next(iter(arrays)) in _NAMES[14:]
            read = rng.choice((log, codebook)) if is_log else partial(channels, axes=axes)
        else:
            Path(name).write_bytes(mutated(content, rng, name.endswith((".mat", ".npz"))))
        began = time.process_time()
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("error", RuntimeWarning)
            read(Path(name))
        slowest_s = max(slowest_s, time.process_time() - began)
    return slowest_s


if __name__ == "__main__":
    cases, *seed = [int(word) for word in sys.argv[1:3]] or [20_000]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(f"{cases:,} files, no failure; the slowest took {fuzz(cases, *seed):.2f} s")
