"""Read and write captures of bursts as SigMF recordings, through the `sigmf` library."""

import json
import re
import tarfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, ValidationError

from irsctl._extras import require
from irsctl._version import __version__
from irsctl_calibration.burst.samples import MAX_SAMPLES
from irsctl_calibration.io.atomic import replacing, save_text
from irsctl_calibration.io.text import check_size, read_text

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
EXTENSION_VERSION = "1.0.0"  # of the keys that begin with "irsctl:"
_MAX_META_BYTES = 16 * 2**20
_DATATYPE = re.compile(r"c(?:(?P<float>f32|f64)_[lb]e|[iu](?P<wide>16|32)_[lb]e|[iu]8(?:_[lb]e)?)")

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=0)]


class BurstSettings(BaseModel):
    """What irsctl's own recordings say about their burst. Each is a global key that begins with "irsctl:"."""

    shape: tuple[int, int] | None = None
    bits: int | None = None
    slot_s: _Positive | None = None
    unit: str = "dBFS"  # of 10 log10 |sample|^2
    full_scale: _Positive | None = None  # the size of I or Q at which the receiver clips
    places: list[int] | None = None  # each element's place on the wire, row by row from the front
    inverted_bits: Annotated[int, Field(ge=0, le=3)] = 0  # the bits of a state that are active low
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class SampleRecording:
    samples: NDArray[np.complex64]
    sample_rate_hz: float
    settings: BurstSettings
    files: tuple[Path, ...]  # those that were read


class _Global(BaseModel):
    datatype: str
    sample_rate: _Positive
    num_channels: Annotated[int, Field(ge=1)] = 1
    trailing_bytes: _Count = 0
    dataset: str | None = None


class _Segment(BaseModel):
    header_bytes: _Count = 0


def is_recording(name: str | Path) -> bool:
    return str(name).lower().endswith((META, DATA, ARCHIVE))


def recording_paths(path: Path) -> tuple[Path, Path]:
    """Return the metadata's and the samples' file of a recording, given either one or their common name."""
    name = path.stem if is_recording(path) else path.name
    return path.with_name(name + META), path.with_name(name + DATA)


def write_recording(
    path: Path,
    samples: NDArray[np.complex64],
    sample_rate_hz: float,
    centre_hz: float,
    settings: BurstSettings,
) -> None:
    """Save samples as `cf32_le`, in the two files that `recording_paths` names."""
    sigmf = require("sigmf", "sigmf", "Saving a SigMF recording")
    meta_path, data_path = recording_paths(path)
    described = {
        "core:datatype": "cf32_le",
        "core:sample_rate": float(sample_rate_hz),
        "core:recorder": f"irsctl {__version__}",
        "core:extensions": [{"name": "irsctl", "version": EXTENSION_VERSION, "optional": True}],
    }
    own = {
        f"irsctl:{key}": value for key, value in settings.model_dump(mode="json", exclude_none=True).items()
    }
    with replacing(data_path) as stream:
        stream.write(np.ascontiguousarray(samples, "<c8").data)
    recording = sigmf.SigMFFile(data_file=data_path, global_info=described | own)
    recording.add_capture(0, {"core:frequency": float(centre_hz)})
    recording.validate()
    save_text(meta_path, recording.dumps() + "\n")


def read_recording(path: Path, channel: int | None = None) -> SampleRecording:
    """Return one channel of a recording or an archive. Channels count from 1. Integers are scaled to 1."""
    sigmf = require("sigmf", "sigmf", "Reading a SigMF recording")
    if path.suffix.lower() == ARCHIVE:
        metadata, data_path, offset, size = _archived(path)
    else:
        path = path if path.suffix.lower() == META else recording_paths(path)[0]
        metadata, data_path, offset, size = _parsed(read_text(path, _MAX_META_BYTES), path), None, 0, None
    with _checking(path, "core:"):
        core = _Global.model_validate(_keys(metadata["global"], "core:"))
        headers = [
            _Segment.model_validate(_keys(each, "core:")).header_bytes for each in metadata["captures"]
        ]
    with _checking(path, "irsctl:"):
        settings = BurstSettings.model_validate(_keys(metadata["global"], "irsctl:"))
    if any(headers[1:]):
        raise ValueError(f"{path} has headers between its samples. Save it as a plain SigMF recording.")
    datatype, sample_bytes, full_scale = _sample_format(core.datatype, path)
    data_path = data_path or _data_path(path, core.dataset)
    size = (data_path.stat().st_size if size is None else size) - sum(headers) - core.trailing_bytes
    count = size // (sample_bytes * core.num_channels)  # a recorder that was stopped may leave half a sample
    _check_samples(path, count, core.num_channels, channel)
    # The library is given only the keys that were checked, and reads the samples.
    described = {"core:datatype": datatype, "core:num_channels": core.num_channels}
    recording = sigmf.SigMFFile(global_info=described)
    with warnings.catch_warnings(action="ignore"):  # a wrong data type overflows; the decoder says so
        size = count * sample_bytes * core.num_channels
        recording.set_data_file(data_path, skip_checksum=True, offset=offset + sum(headers), size_bytes=size)
        samples = recording.read_samples().reshape(count, -1)[:, (channel or 1) - 1]
    settings = settings.model_copy(update={"full_scale": settings.full_scale or full_scale})
    return SampleRecording(np.ascontiguousarray(samples), core.sample_rate, settings, (path, data_path))


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        metadata = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}. Correct it, or record again.") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError(f'{path} has no "global" object, so it is no SigMF metadata. Check the path.')
    captures = metadata.get("captures") or []
    if not isinstance(captures, list) or not all(isinstance(each, dict) for each in captures):
        raise ValueError(f'{path}: "captures" is not a list of objects. Correct it.')
    return metadata | {"captures": captures}


def _archived(path: Path) -> tuple[dict[str, Any], Path, int, int]:
    """Return an archive's metadata, its own path, and the offset and the size of its samples."""
    try:
        with tarfile.open(path, "r:") as archive:
            files = [member for member in archive if member.isfile()]
            metas, datas = ([each for each in files if each.name.endswith(end)] for end in (META, DATA))
            if len(metas) != 1 or len(datas) != 1:
                raise ValueError(f"{path} does not hold exactly one recording. Unpack it, and name one.")
            check_size(path, metas[0].size, _MAX_META_BYTES)
            archive.fileobj.seek(metas[0].offset_data)
            text = archive.fileobj.read(metas[0].size).decode("utf-8-sig", errors="replace")
    except tarfile.TarError as error:
        raise ValueError(f"{path} is no intact SigMF archive ({error}). Give its {META} file.") from None
    return _parsed(text, path), path, datas[0].offset_data, datas[0].size


def _keys(table: dict[str, Any], namespace: str) -> dict[str, Any]:
    return {key.removeprefix(namespace): value for key, value in table.items() if key.startswith(namespace)}


@contextmanager
def _checking(path: Path, namespace: str) -> Iterator[None]:
    """Turn a ValidationError into one sentence that names the key."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        key = f"{namespace}{fault['loc'][0]}"
        if fault["type"] == "missing" and len(fault["loc"]) == 1:
            raise ValueError(f'{path} has no "{key}". Add it under "global".') from None
        raise ValueError(f'{path}: "{key}" is {fault["input"]!r:.40}. {fault["msg"]}.') from None


def _sample_format(datatype: str, path: Path) -> tuple[str, int, float | None]:
    """Return the data type's plain name, the bytes in a sample, and for integers the largest scaled value."""
    if not (match := _DATATYPE.fullmatch(datatype.strip().lower())):
        raise ValueError(
            f"{path} has the data type {datatype!r:.40}. A burst needs complex samples, such as cf32_le, "
            "ci16_le, ci8 or cu8."
        )
    if match["float"]:
        return match[0], int(match["float"][1:]) // 4, None
    bits = int(match["wide"] or 8)
    return match[0], bits // 4, 1 - 2.0 ** (1 - bits)


def _data_path(meta_path: Path, dataset: str | None) -> Path:
    """Return the samples' file, which SigMF keeps in the folder of the metadata."""
    name = re.split(r"[/\\]", dataset)[-1] if dataset else recording_paths(meta_path)[1].name
    path = meta_path.parent / name
    if not (name.isprintable() and len(name) < 256 and path.is_file()):
        raise ValueError(f"The samples of {meta_path} are missing. Put {name!r:.80} in the same folder.")
    return path


def _check_samples(path: Path, count: int, channels: int, channel: int | None) -> None:
    if count < 1:
        raise ValueError(f"{path} holds no samples. Record again.")
    if count * channels > MAX_SAMPLES:
        raise ValueError(
            f"{path} holds {count * channels:,} samples, over the limit of {MAX_SAMPLES:,}. Record for a "
            "shorter time or at a lower rate."
        )
    if (channel is None and channels > 1) or not 1 <= (1 if channel is None else channel) <= channels:
        raise ValueError(f"{path} has channels 1 to {channels}. Choose one with --user, as in --user 1.")
