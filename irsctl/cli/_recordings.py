"""`irsctl fit` on a SigMF recording of a burst."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from irsctl.api.bursts import BurstChannel, cycle_for, read_burst
from irsctl.cli._command import Output
from irsctl.cli._summaries import drawn, heading, notes
from irsctl.config.outputs import check_outputs
from irsctl.config.wiring import Wiring
from irsctl.runs.sigmf_files import SampleRecording, read_recording
from irsctl_calibration.io.patterns import pattern_to_hex, write_pattern
from irsctl_units.decibels import amplitude_to_db
from irsctl_units.wording import level

_SURFACE = "surface"
_NOTED_MISFIT = 0.05  # with more, the linear model's pattern is commonly over half a decibel short
_NOTED_LEFT_DB = 0.5

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class _Burst:
    shape: tuple[int, int]
    bits: int
    slot_s: float


def fit_recording(
    path: Path,
    shape: tuple[int, int] | None,
    bits: int | None,
    slot_s: float | None,
    user: str | None,
    check: Path | None,
    out: Path | None,
) -> Output:
    """Return the best pattern for the burst in a recording, and save it in `out`."""
    if user is not None and not user.isdecimal():
        raise ValueError(f"--user is {user!r}. For a recording, give the number of a channel, from 1.")
    channel = None if user is None else int(user)
    recording = read_recording(path, channel)
    other = read_recording(check, channel) if check else None
    check_outputs(out, inputs=[*recording.files, *(other.files if other else ())])
    settings = recording.settings
    burst = _Burst(
        _given(shape or settings.shape, "--shape, as in --shape 16x16"),
        (settings.bits or 1) if bits is None else bits,
        _given(settings.slot_s if slot_s is None else slot_s, "--slot in seconds, as in --slot 1e-4"),
    )
    found = _decoded(recording, burst)
    states = _wiring(recording, burst).from_wire(found.states)
    pattern = pattern_to_hex(states, burst.bits)
    errors_db = _errors_db(found, _decoded(other, burst), burst) if other else np.empty(0)
    data = {
        "pattern": pattern,
        "patterns": {_SURFACE: pattern},
        "states": {_SURFACE: states},
        "bits": {_SURFACE: burst.bits},
        "predicted_db": found.predicted_db,
        "best_logged_db": np.nanmax(found.pattern_power_db),
        "unit": settings.unit,
        "check_rms_db": np.sqrt(np.mean(errors_db**2)) if other else None,
        "check_rows": len(errors_db),
        "rows": round(found.duration_s / found.slot_s),
        "dropped": 0,
        "groups": states.size,
        "group_kind": "element",
        "simulated": settings.simulated,
        "notes": _notes(found, recording, checked=other is not None),
        "out": out,
        "random_mean_db": found.random_mean_db,
        "left_db": found.left_db,
        "burst": {
            key: getattr(found, key)
            for key in ("slot_snr_db", "misfit", "carrier_hz", "slot_s", "start_s", "duration_s")
        },
    }
    if out:
        write_pattern(out, states, burst.bits)
    return Output(data, _shown(data, found))


def _given(value: _Value | None, flag: str) -> _Value:
    if value is None:
        raise ValueError(f"the recording does not describe its burst. Give {flag}.")
    return value


def _decoded(recording: SampleRecording, burst: _Burst) -> BurstChannel:
    rate_hz, full_scale = recording.sample_rate_hz, recording.settings.full_scale
    try:
        return read_burst(
            recording.samples, rate_hz, burst.slot_s, burst.shape, burst.bits, full_scale=full_scale
        )
    except ValueError as error:
        raise ValueError(f"{recording.files[0]}: {error}") from error


def _wiring(recording: SampleRecording, burst: _Burst) -> Wiring:
    """Return the wiring that the recording states, or else the plain one."""
    size, settings = burst.shape[0] * burst.shape[1], recording.settings
    places = list(range(size)) if settings.places is None else settings.places
    if sorted(places) != list(range(size)) or settings.inverted_bits >= 2**burst.bits:
        raise ValueError(
            f'{recording.files[0]}: "irsctl:places" or "irsctl:inverted_bits" does not suit the surface. '
            "Check --shape and --bits."
        )
    return Wiring(*burst.shape, (1, 1), np.array(places), settings.inverted_bits)


def _errors_db(found: BurstChannel, other: BurstChannel, burst: _Burst) -> np.ndarray:
    """Return the other burst's level of each pattern that it heard, less the model's prediction."""
    cycle, heard = cycle_for(burst.shape, burst.bits), np.flatnonzero(np.isfinite(other.pattern_power_db))
    fields = [found.link.field(cycle.states(part)) for part in np.array_split(heard, len(heard) // 256 + 1)]
    return other.pattern_power_db[heard] - amplitude_to_db(np.concatenate(fields))


def _notes(found: BurstChannel, recording: SampleRecording, checked: bool) -> list[str]:
    said = []
    if recording.settings.places is None:
        said.append(
            "The pattern is in the order of the wire. That is the order seen from the front unless the bench "
            "file has a `wiring`."
        )
    if found.left_db > _NOTED_LEFT_DB:
        said.append("The burst is weak. A longer recording would give a better pattern.")
    if found.misfit > _NOTED_MISFIT:
        said.append(
            f"At least {found.misfit:.0%} of the modulated power is not linear in the states, as with "
            "coupling between elements. The pattern may fall further short than stated; `irsctl beam` "
            "allows for that."
        )
    if not checked:
        said.append("The prediction has not been checked. Give --check a second recording, or measure it.")
    return said


def _shown(data: dict[str, Any], found: BurstChannel) -> list[Any]:
    checked = f"{level(data['check_rms_db'], 'dB', '.2f')} RMS error on {data['check_rows']:,} patterns"
    return [
        *heading(data),
        f"Decoded {data['rows']:,} slots ({found.duration_s:.3g} s from {found.start_s:.3f} s); carrier at "
        f"{level(found.carrier_hz / 1e3, 'kHz', '+.1f')}, {level(found.slot_snr_db, 'dB')} SNR in one slot",
        *([f"{checked} of the second recording"] if data["check_rows"] else []),
        f"Best pattern, predicted at {level(found.predicted_db, data['unit'])} (random patterns give "
        f"{level(found.random_mean_db, data['unit'])}) and about {level(found.left_db, 'dB')} short of the "
        "optimum:",
        data["pattern"],
        *drawn(data),
        *notes(data),
        *([f"Saved in {data['out']}"] if data["out"] else []),
    ]
