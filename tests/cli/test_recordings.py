import json
import tarfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import irsctl
from benchmarks.bursts import Case
from irsctl.cli._recordings import fit_recording
from irsctl.config.wiring import Wiring, WiringSpec
from irsctl.runs.sigmf_files import BurstSettings, read_recording, write_recording
from irsctl.sim.burst_signal import burst_samples
from tests.bench.benches import bench_file
from tests.conftest import SAMPLES

sigmf = pytest.importorskip("sigmf")

CASE = Case(20, 0.04, shape=(8, 8), direct=3, sample_rate_hz=2e5)
FLAGS = ("--shape", "8x8", "--slot", "1e-4")
TYPES = {"cf32_le": "<f4", "cf64_be": ">f8", "ci16_le": "<i2", "ci16_be": ">i2", "ci8": "i1", "cu8": "u1"}
SAMPLE = SAMPLES / "burst-v1.sigmf-meta"


def record(samples, datatype="cf32_le", name="x", overdrive=1.0, **more):
    """Write a recording as another program would, with its peak just under full scale."""
    kind = np.dtype(TYPES[datatype])
    parts = np.ascontiguousarray(samples).view(np.float32).astype(float)
    parts *= 0.95 * overdrive / np.abs(parts).max()
    if kind.kind != "f":
        half = 2 ** (8 * kind.itemsize - 1)
        parts = np.clip(np.round(parts * half), -half, half - 1) + half * (kind.kind == "u")
    parts.astype(kind).tofile(f"{name}.sigmf-data")
    described = {"core:datatype": datatype, "core:sample_rate": 2e5, "core:version": "1.0.0"} | more
    path = Path(f"{name}.sigmf-meta")
    path.write_text(
        json.dumps({"global": described, "captures": [{"core:sample_start": 0}], "annotations": []})
    )
    return path


@pytest.mark.parametrize("datatype", TYPES)
def test_each_data_type_gives_the_beam_at_its_true_level(cli, datatype):
    scene, samples = CASE.capture(0)
    result = cli("fit", record(samples, datatype), *FLAGS, "--json").json
    states = np.ravel(result["states"]["surface"])
    scale_db = 20 * np.log10(0.95 / np.abs(samples.view(np.float32)).max())
    assert scene.shortfall_db(states) < 0.2
    assert result["predicted_db"] == pytest.approx(scene.power_db(states)[0] + scale_db, abs=0.5)


def test_the_stored_sample_needs_no_flags(cli):
    result = cli("fit", SAMPLE, "--json", "--out", "best.hex").json
    assert result["states"]["surface"] == [[1, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]
    assert result["predicted_db"] == pytest.approx(20 * np.log10(0.024), abs=0.2)
    assert result["pattern"] in Path("best.hex").read_text()
    assert f"predicted at {result['predicted_db']:.1f} dBFS" in cli("fit", SAMPLE).out


def test_what_is_written_is_valid_sigmf_and_reads_back():
    samples, described = CASE.capture(0)[1], BurstSettings(shape=(8, 8), slot_s=1e-4, unit="dBm")
    write_recording(Path("room.v2"), samples, 2e5, 3.5e9, described)
    theirs = sigmf.fromfile("room.v2.sigmf-meta")
    theirs.validate()
    ours = read_recording(Path("room.v2.sigmf-data"))
    assert np.array_equal(theirs.read_samples(), samples)
    assert np.array_equal(ours.samples, samples)
    assert (ours.sample_rate_hz, ours.settings) == (2e5, described)


def test_an_archive_a_header_a_torn_end_and_a_second_channel():
    samples = CASE.capture(0)[1]
    plain = read_recording(record(samples, "ci16_le")).samples
    with tarfile.open("x.sigmf", "w") as archive:
        for end in ("meta", "data"):
            archive.add(f"x.sigmf-{end}", f"x/x.sigmf-{end}")
    assert np.array_equal(read_recording(Path("x.sigmf")).samples, plain)
    Path("raw.bin").write_bytes(b"header" + Path("x.sigmf-data").read_bytes() + b"\0\0\0")
    path = record(samples, "ci16_le", "y", **{"core:dataset": "raw.bin"})
    path.write_text(
        path.read_text().replace('"core:sample_start"', '"core:header_bytes": 6, "core:sample_start"')
    )
    assert np.array_equal(read_recording(path).samples, plain)
    path = record(np.column_stack([0 * samples, samples]), "ci16_le", **{"core:num_channels": 2})
    assert np.array_equal(read_recording(path, 2).samples, plain)
    with pytest.raises(ValueError, match="--user"):
        read_recording(path)


def test_a_second_recording_checks_the_model(cli):
    samples = CASE.capture(0)[1]
    again = samples * np.complex64(1j)
    result = cli("fit", record(samples), *FLAGS, "--check", record(again, name="y"), "--json").json
    assert (result["check_rows"], result["check_rms_db"] < 2) == (160, True)
    other = record(CASE.capture(1)[1], name="y")
    assert cli("fit", "x.sigmf-meta", *FLAGS, "--check", other, "--json").json["check_rms_db"] > 4


def test_the_bench_file_gives_the_wiring(cli):
    rng, words = np.random.default_rng(0), ["serpentine", "inverted"]
    wiring, best = Wiring.build(8, 8, 1, WiringSpec.model_validate(words)), rng.integers(2, size=(8, 8))
    fronts = np.array([wiring.from_wire(wire) for wire in irsctl.burst_patterns((8, 8))])
    fields = 9 + np.sum(np.where(fronts == best, 1, -1), axis=(1, 2)) + 0j
    path = record(burst_samples(fields, 0.1, 0.03, rng), **{"core:sample_rate": 1e6})
    result = cli("fit", path, "--slot", 1e-4, "--bench", bench_file(surface={"wiring": words}), "--json").json
    assert result["states"]["panel"] == best.tolist()


@pytest.mark.parametrize(
    ("more", "flags", "message"),
    [
        ({"overdrive": 3}, FLAGS, "clipped"),
        ({}, FLAGS[:2], "--slot"),
        ({}, FLAGS[2:], "--shape"),
        ({}, ("--shape", "8x8", "--slot", "2e-4"), "no burst"),
        ({}, (*FLAGS, "--out", "x.sigmf-data"), "x.sigmf-data"),
        ({"core:datatype": "ri16_le"}, FLAGS, "complex samples"),
        ({"core:sample_rate": None}, FLAGS, "core:sample_rate"),
        ({"core:dataset": "gone.bin"}, FLAGS, "Put 'gone.bin' in the same folder"),
        ({"core:trailing_bytes": 10**9}, FLAGS, "no samples"),
    ],
)
def test_faults_are_named(cli, more, flags, message):
    ran = cli("fit", record(CASE.capture(0)[1], "ci8", **more), *flags)
    assert (ran.code, message in ran.err) == (2, True), ran.err


def test_a_recording_over_the_limit_is_refused_unread(monkeypatch):
    monkeypatch.setattr("irsctl.runs.sigmf_files.MAX_SAMPLES", 999)
    with pytest.raises(ValueError, match="1,000 samples, over the limit"):
        read_recording(SAMPLE)


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.sampled_from([*TYPES, "cu32_be"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)
KEYS = [
    *(f"core:{key}" for key in ("datatype", "sample_rate", "num_channels", "trailing_bytes", "dataset")),
    *(f"irsctl:{key}" for key in BurstSettings.model_fields),
    "core:header_bytes",
    "global",
    "captures",
]


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(KEYS), VALUES)
def test_damaged_metadata_gives_a_result_or_a_value_error(key, value):
    metadata = json.loads(SAMPLE.read_text())
    tables = {"core:header_bytes": metadata["captures"][0], "global": metadata, "captures": metadata}
    tables.get(key, metadata["global"])[key] = value
    Path("x.sigmf-meta").write_text(json.dumps(metadata))
    Path("x.sigmf-data").write_bytes(SAMPLE.with_suffix(".sigmf-data").read_bytes())
    with suppress(ValueError):
        assert np.isfinite(fit_recording(Path("x.sigmf-meta"), *[None] * 6).data["predicted_db"])
