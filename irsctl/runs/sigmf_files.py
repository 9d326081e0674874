"""Read and write captures of bursts as SigMF recordings, through the `sigmf` library."""

import hashlib
import io
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import accumulate, compress
from pathlib import Path
from typing import IO, Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, ValidationError

from irsctl._extras import require
from irsctl._version import __version__
from irsctl.runs.sigmf_archives import DATA, MAX_META_BYTES, META, archived, is_archive
from irsctl_calibration.burst.samples import MAX_SAMPLES
from irsctl_calibration.io.atomic import replacing, save_text
from irsctl_calibration.io.headings import Heading
from irsctl_calibration.io.text import read_text
from irsctl_calibration.logs.setups import Setting, conditions
from irsctl_units.arrays import Flags

EXTENSION_VERSION = "1.1.0"  # of the keys that begin with "irsctl:"
_DATATYPE = re.compile(r"c(?:f(?P<float>32|64)|[iu](?P<integer>8|16|32))(?P<order>_[lb]e)?")
# The data types of files of bare samples, by the suffixes that GNU Radio, UHD and rtl_sdr's users give them.
_RAW_TYPES = {
    **dict.fromkeys((".cfile", ".cf32", ".fc32", ".complex", ".iq"), "cf32_le"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16", ".wav"), "ci16_le"),
    **dict.fromkeys((".cs8", ".sc8"), "ci8"),
    ".cu8": "cu8",
}
_COMPRESSIONS = (".gz", ".xz", ".bz2", ".zst")

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=0)]
_Side = Annotated[int, Field(ge=1)]


class BurstSettings(BaseModel):
    """What irsctl's own recordings say about their burst. Each is a global key that begins with "irsctl:"."""

    shape: tuple[int, int] | None = None
    bits: int | None = None
    slot_s: _Positive | None = None
    unit: str = "dBFS"  # of 10 log10 |sample|^2
    full_scale: _Positive | None = None  # the size of I or Q at which the receiver clips
    places: list[int] | None = None  # each element's place on the wire, row by row from the front
    inverted_bits: Annotated[int, Field(ge=0, le=3)] = 0  # the bits of a state that are active low
    block: tuple[_Side, _Side] | None = None  # the rows and columns of elements that are ganged
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class SampleRecording:
    samples: NDArray[np.complex64]
    sample_rate_hz: float
    settings: BurstSettings
    files: tuple[Path, ...]  # those that were read
    notes: tuple[str, ...] = ()  # what was assumed or left out


class _Global(BaseModel):
    datatype: str
    sample_rate: _Positive
    num_channels: Annotated[int, Field(ge=1)] = 1
    trailing_bytes: _Count = 0
    dataset: str | None = None
    offset: _Count = 0  # the number of the file's first sample
    sha512: str | None = None


class _Segment(BaseModel):
    sample_start: _Count = 0
    header_bytes: _Count = 0
    frequency: Annotated[float, Field(allow_inf_nan=False)] | None = None


def is_recording(name: str | Path, has_slot: bool = False) -> bool:
    """Return whether a name is that of a SigMF recording. With a slot given, any archive may be one."""
    path = Path(str(name).lower())
    return path.suffix in (META, DATA) or (is_archive(path) and (has_slot or ".sigmf" in path.suffixes))


def refuse_samples(path: Path, has_slot: bool) -> None:
    """Raise ValueError, with the way to make it a recording, if a file holds samples in another format."""
    suffix = path.suffix.lower()
    if Path(path.stem).suffix.lower() in (META, DATA, *_RAW_TYPES) and suffix in _COMPRESSIONS:
        raise ValueError(f"{path} is compressed. Unpack it first.")
    if suffix not in _RAW_TYPES and not has_slot:
        return
    if suffix and not path.exists():
        raise ValueError(f"there is no file {path}. Check the path.")
    datatype, rate_hz, segment = _RAW_TYPES.get(suffix, "cf32_le"), 1_000_000, {"core:sample_start": 0}
    if suffix == ".wav":
        from scipy.io import wavfile

        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # it only fills in the example
            rate_hz, parts = wavfile.read(path, mmap=True)
            datatype = f"c{parts.dtype.kind}{8 * parts.dtype.itemsize}_le".replace("8_le", "8")
            segment["core:header_bytes"] = parts.offset
    described = {"core:datatype": datatype, "core:sample_rate": rate_hz, "core:dataset": path.name}
    example = json.dumps({"global": described | {"core:version": "1.0.0"}, "captures": [segment]})
    as_log = "" if suffix in _RAW_TYPES else " If it is a log, leave out --slot."
    raise ValueError(
        f"{path} is not a SigMF recording.{as_log} If it holds raw IQ samples, save this line beside it as "
        f"{path.stem}{META}, with their own data type and sample rate, and fit that file:\n{example}"
    )


def recording_paths(path: Path) -> tuple[Path, Path]:
    """Return the metadata's and the samples' file of a recording, given either one or their common name."""
    name = path.stem if path.suffix.lower() in (META, DATA, ".sigmf") else path.name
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


def read_recording(path: Path, channel: int | None = None, where: Sequence[str] = ()) -> SampleRecording:
    """Return one channel of a recording or an archive. Channels count from 1. Integers are scaled to 1.

    `where` chooses among the capture segments, as in `freq=3.5GHz` or `capture=2`.
    """
    sigmf = require("sigmf", "sigmf", "Reading a SigMF recording")
    with ExitStack() as stack:
        if packed := is_archive(path):
            text, stream, size = stack.enter_context(archived(path))
        else:
            path = path if path.suffix.lower() == META else recording_paths(path)[0]
            text = read_text(path, MAX_META_BYTES)
        metadata = _parsed(text, path)
        with _checking(path, "core:"):
            core = _Global.model_validate(_keys(metadata["global"], "core:"))
            segments = [
                _Segment.model_validate(_keys(each, "core:")) for each in metadata["captures"] or [{}]
            ]
        with _checking(path, "irsctl:"):
            settings = BurstSettings.model_validate(_keys(metadata["global"], "irsctl:"))
        datatype, sample_bytes, full_scale, notes = _sample_format(core.datatype, path)
        data_path = path if packed else _data_path(path, core.dataset)
        if not packed:
            stream, size = stack.enter_context(data_path.open("rb")), data_path.stat().st_size
        kept, choice = _chosen(path, segments, core.sample_rate, where)
        step = sample_bytes * core.num_channels
        spans = list(compress(_spans(path, core, segments, size, step), kept))
        _check_samples(path, count := sum(length for _, length in spans) // step, core.num_channels, channel)
        _check_sum(path, stream, core.sha512)
        content = io.BytesIO()
        for first, length in spans:
            stream.seek(first)
            content.write(stream.read(length))
    # The library is given only the keys that were checked, and converts the samples.
    described = {"core:datatype": datatype, "core:num_channels": core.num_channels}
    recording = sigmf.SigMFFile(global_info=described)
    with warnings.catch_warnings(action="ignore"):  # a wrong data type overflows; the decoder says so
        recording.set_data_file(data_buffer=content, skip_checksum=True, size_bytes=count * step)
        samples = np.ascontiguousarray(recording.read_samples().reshape(count, -1)[:, (channel or 1) - 1])
    settings = settings.model_copy(update={"full_scale": settings.full_scale or full_scale})
    return SampleRecording(samples, core.sample_rate, settings, (path, data_path), (*notes, *choice))


def _chosen(
    path: Path, segments: Sequence[_Segment], sample_rate_hz: float, where: Sequence[str]
) -> tuple[Flags, list[str]]:
    """Return which capture segments to read, all of one frequency, and a note if there are several."""
    # A segment that names no frequency was not retuned.
    named = [each.frequency for each in segments if each.frequency is not None] or [0.0]
    tuned = accumulate((each.frequency for each in segments), lambda old, new: new or old, initial=named[0])
    frequency = Setting.of("freq", Heading.parse("core:frequency"), [*map(str, tuned)][1:])
    frequency = replace(frequency, jitter=sample_rate_hz / 2)  # a user may give the carrier's frequency
    number = Setting.of("capture", Heading.parse("segment"), [str(n + 1) for n in range(len(segments))])
    kept = np.ones(len(segments), bool)
    try:
        for name, wanted in conditions(where):
            if not (frequency.is_called(name) or number.is_called(name)):
                raise ValueError(
                    f"a recording has no '{name}'. Give --where freq=3.5GHz or --where capture=1."
                )
            kept &= (number if number.is_called(name) else frequency).rows(wanted)
        if not kept.any():
            raise ValueError("no capture segment meets all the conditions. Leave out a --where.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if len(codes := np.unique(frequency.codes[kept]).tolist()) > 1:
        raise ValueError(
            f"{path} holds captures at {len(codes):,} frequencies ({frequency.shown(codes)}), but a pattern "
            f"suits one. Choose it, as in --where freq={frequency.shown(codes[:1]).replace(' ', '')}."
        )
    if len(segments) == 1:
        return kept, []
    note = f"Read {kept.sum():,} of the {len(segments):,} capture segments"
    if len(frequency.values) > 1:
        every = frequency.shown(range(len(frequency.values)))
        note += f", at {frequency.shown(codes)}; the recording has {every}"
    alone = f" To read one alone, give --where capture={kept.argmax() + 1}." if kept.sum() > 1 else ""
    return kept, [f"{note}.{alone}"]


def _spans(
    path: Path, core: _Global, segments: Sequence[_Segment], size: int, step: int
) -> list[tuple[int, int]]:
    """Return each segment's first byte and its length in bytes, for samples of `step` bytes."""
    origin = core.offset if segments[0].sample_start >= core.offset else 0  # writers differ in this
    starts = [0, *(each.sample_start - origin for each in segments[1:])]
    if starts != sorted(starts):
        raise ValueError(f'{path}: the captures are out of order. Sort them by "core:sample_start".')
    spans, headers = [], accumulate(each.header_bytes for each in segments)
    for start, stop, header in zip(starts, [*starts[1:], size], headers, strict=True):
        first = header + start * step
        whole = (size - core.trailing_bytes - first) // step  # a stopped recorder may leave half a sample
        spans.append((min(first, size), max(min(stop - start, whole), 0) * step))
    return spans


def _check_sum(path: Path, stream: IO[bytes], sha512: str | None) -> None:
    if not sha512:
        return
    digest = hashlib.sha512()
    while part := stream.read(2**20):
        digest.update(part)
    if digest.hexdigest() != sha512.strip().lower():
        raise ValueError(
            f'The samples of {path} do not match its checksum, "core:sha512": they are damaged, cut short or '
            "those of another recording. Copy them again; if you changed them on purpose, remove that key."
        )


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


def _sample_format(datatype: str, path: Path) -> tuple[str, int, float | None, list[str]]:
    """Return the data type's name, the bytes in a sample, for integers the full scale, and notes."""
    if not (match := _DATATYPE.fullmatch(datatype.strip().lower())):
        raise ValueError(
            f"{path} has the data type {datatype!r:.40}. A burst needs complex samples, such as cf32_le, "
            "ci16_le, ci8 or cu8."
        )
    bits = int(match["float"] or match["integer"])
    full_scale = None if match["float"] else 1 - 2.0 ** (1 - bits)
    if match["order"] or bits == 8:
        return match[0], bits // 4, full_scale, []
    note = f"The data type {match[0]} gives no byte order, so little-endian ({match[0]}_le) was assumed."
    return f"{match[0]}_le", bits // 4, full_scale, [note]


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
