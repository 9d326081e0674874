"""SigMF recordings as other programs write them, and files of samples that are not SigMF."""

import hashlib
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import irsctl
from benchmarks.bursts import Case
from irsctl.runs.sigmf_files import read_recording
from irsctl_calibration.burst import stretches
from tests.cli.test_recordings import CASE, FLAGS, SAMPLE, record
from tests.conftest import ROOT

CASES = ROOT / "tests" / "cases"
TWO = CASES / "burst_two_frequencies.sigmf-meta"


def differing(result, pattern):
    return (int(result["pattern"], 16) ^ pattern).bit_count()


def with_captures(path, *captures):
    metadata = json.loads(path.read_text())
    named = [{f"core:{key}": value for key, value in each.items()} for each in captures]
    path.write_text(json.dumps(metadata | {"captures": named}))
    return path


def pack(name, files=("x.sigmf-data", "x.sigmf-meta")):
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file, f"x/{file}")
    else:
        with tarfile.open(name, f"w:{name.rpartition('.')[2].replace('sigmf', '')}") as archive:
            for file in files:
                archive.add(file, f"x/{file}")
    return Path(name)


def test_with_no_byte_order_little_endian_is_assumed_and_noted(cli):
    result = cli("fit", CASES / "burst_ci16_no_byte_order.sigmf-meta", *FLAGS, "--json").json
    assert (result["pattern"], "little-endian" in result["notes"][0]) == ("0x216E93070AD2EE54", True)
    samples = CASE.capture(0)[1]
    plain = read_recording(record(samples)).samples
    assert np.array_equal(read_recording(record(samples, **{"core:datatype": "cf32"})).samples, plain)


def test_two_frequencies_are_both_named(cli):
    ran = cli("fit", TWO, *FLAGS)
    assert (ran.code, "3.5 GHz" in ran.err, "3.6 GHz" in ran.err) == (2, True, True)
    assert cli("fit", TWO, *FLAGS, *ran.err.rstrip(".\n").split()[-2:]).code == 0
    assert "3.5 GHz" in cli("fit", TWO, *FLAGS, "--where", "freq=3.7GHz").err
    assert "--where capture=1" in cli("fit", TWO, *FLAGS, "--where", "azimuth=3").err


@pytest.mark.parametrize(
    ("where", "pattern"),
    [
        ("freq=3.5GHz", 0x323FE921B3297A14),
        ("core:frequency=3.6e9", 0x0A86DC673558D829),
        ("frequency=3500.1 MHz", 0x323FE921B3297A14),  # the carrier, beside the tuned frequency
        ("capture=2", 0x0A86DC673558D829),
    ],
)
def test_where_chooses_a_capture_segment(cli, where, pattern):
    result = cli("fit", TWO, *FLAGS, "--where", where, "--json").json
    assert differing(result, pattern) <= 1
    assert "1 of the 2 capture segments" in result["notes"][0]


@pytest.mark.parametrize("offset", [0, 5000])
def test_the_segments_of_one_frequency_are_joined_without_their_headers(offset):
    samples = np.arange(1, 61).astype(np.complex64)
    plain = read_recording(path := record(samples, **{"core:offset": offset})).samples
    Path("x.sigmf-data").write_bytes(b"".join(b"head" + part.tobytes() for part in np.split(plain, 4)))
    tuned = [{"frequency": 1e9}, {"frequency": 2e9}, {}, {"frequency": 1e9 + 3}]
    with_captures(
        path, *(each | {"sample_start": offset + 15 * n, "header_bytes": 4} for n, each in enumerate(tuned))
    )
    assert np.array_equal(read_recording(path, None, ["freq=2GHz"]).samples, plain[15:45])
    assert np.array_equal(read_recording(path, None, ["f=1GHz"]).samples, np.delete(plain, np.s_[15:45]))


@pytest.mark.parametrize("name", ["x.sigmf-meta", "x.sigmf", "x.sigmf.gz", "x.sigmf.zip"])
def test_samples_that_do_not_match_their_checksum_are_refused(cli, name):
    path, data = record(samples := CASE.capture(0)[1]), Path("x.sigmf-data")
    record(samples, **{"core:sha512": hashlib.sha512(data.read_bytes()).hexdigest().upper()})
    assert cli("fit", path if name == path.name else pack(name), *FLAGS).code == 0
    data.write_bytes(bytes(8) + data.read_bytes()[8:])
    ran = cli("fit", path if name == path.name else pack(name), *FLAGS)
    assert (ran.code, "checksum" in ran.err) == (2, True)


def test_a_compressed_archive_gives_its_beam(cli):
    assert (
        cli("fit", CASES / "burst_packed.sigmf.gz", *FLAGS, "--json").json["pattern"] == "0xCC2F060B5B6F2F72"
    )


@pytest.mark.parametrize("name", ["x.sigmf.gz", "x.sigmf.xz", "x.sigmf.zip", "x.tar.bz2"])
def test_each_compression_is_read_unless_damaged_or_too_large(name, monkeypatch):
    plain = read_recording(record(CASE.capture(0)[1], "ci16_le")).samples
    Path("._x.sigmf-meta").write_bytes(b"\0\5")
    path = pack(name, ["._x.sigmf-meta", "x.sigmf-data", "x.sigmf-meta"])
    assert np.array_equal(read_recording(path).samples, plain)
    whole = path.read_bytes()
    for damaged in (whole[:9000], whole[:9000] + bytes(9) + whole[9009:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="no intact SigMF archive"):
            read_recording(path)
    monkeypatch.setattr("irsctl.runs.sigmf_archives._MAX_UNPACKED_BYTES", 9000)
    with pytest.raises(ValueError, match="more than the limit"):
        read_recording(pack(name))


@pytest.mark.parametrize("name", ["raw.cfile", "raw.wav", "raw.bin"])
def test_the_line_that_is_offered_for_raw_samples_makes_them_a_recording(cli, name):
    scene, samples = Case(
        20, 0.04, shape=(8, 8), direct=3, sample_rate_hz=2e5 if "wav" in name else 1e6
    ).capture(0)
    parts = samples.view(np.float32).reshape(-1, 2)
    if "wav" in name:
        wavfile.write(name, 200_000, np.int16(parts / np.abs(parts).max() * 30_000))
    else:
        parts.tofile(name)
    ran = cli("fit", name, *FLAGS)
    assert (ran.code, "raw IQ samples" in ran.err) == (2, True)
    Path("raw.sigmf-meta").write_text(ran.err.splitlines()[-1])
    found = cli("fit", "raw.sigmf-meta", *FLAGS, "--json").json["states"]["surface"]
    assert scene.shortfall_db(np.ravel(found)) < 0.2


def test_raw_and_compressed_samples_are_named_as_such_without_a_slot_too(cli):
    for name, cause in {"a.cfile": "raw IQ", "a.wav": "raw IQ", "a.sigmf-data.gz": "compressed"}.items():
        Path(name).write_bytes(bytes(64))
        assert cause in cli("fit", name, "--shape", "8x8").err
    assert "no file" in cli("fit", "missing.cfile", *FLAGS).err


def test_a_recording_of_before_gangs_were_saved_says_so(cli):
    assert "names no gang" in cli("fit", SAMPLE).out


def test_the_sample_of_a_ganged_recording_gives_each_column_one_state(cli):
    result = cli("fit", SAMPLE.with_name("burst-v1.1.sigmf-meta"), "--json").json
    assert (result["pattern"], result["group_kind"]) == ("0x9999", "column")


def test_wrong_bits_are_refused_after_few_fits_however_long_the_capture(mocker):
    samples = Case(20, 1.0, shape=(8, 8), direct=3, sample_rate_hz=1e5).capture(0)[1]
    fits = mocker.spy(stretches, "fit_channel")
    with pytest.raises(ValueError, match="the bits"):
        irsctl.read_burst(samples, 1e5, 1e-4, (8, 8), bits=2)
    assert fits.call_count <= 24  # for each of three carriers, the whole and three windows, each maybe twice
