"""`irsctl fit` on a SigMF recording of a burst."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from irsctl.api.bursts import BurstChannel, channel_of, cycle_for
from irsctl.cli._command import Output
from irsctl.cli._summaries import drawn, heading, notes
from irsctl.config.file import load_bench
from irsctl.config.outputs import check_outputs
from irsctl.config.wired_links import link_from_wire, other_polarity
from irsctl.config.wiring import Wiring
from irsctl.jobs.pattern_source import one_surface
from irsctl.runs.sigmf_files import SampleRecording, read_recording
from irsctl_calibration.burst.decoder import DecodedBurst, decode_burst
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.io.patterns import pattern_to_hex, write_pattern
from irsctl_firmware_proto.cycle import Cycle
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import amplitude_to_db, power_to_db
from irsctl_units.wording import level

_NOTED_MISFIT = 0.05  # with more, the linear model's pattern is commonly over half a decibel short
_NOTED_LEFT_DB = 0.5


@dataclass(frozen=True, eq=False)
class _Surface:
    """The surface that played the burst."""

    name: str
    cycle: Cycle
    cell: Complexes
    wiring: Wiring
    notes: tuple[str, ...] = ()  # on what is not known of it


def fit_recording(
    path: Path,
    shape: tuple[int, int] | None,
    bits: int | None,
    slot_s: float | None,
    user: str | None,
    check: Path | None,
    out: Path | None,
    bench: Path | None = None,
    surface: str | None = None,
    where: Sequence[str] = (),
) -> Output:
    """Return the best pattern for the burst in a recording, and save it in `out`."""
    if user is not None and not user.isdecimal():
        raise ValueError(f"--user is {user!r}. For a recording, give the number of a channel, from 1.")
    channel = None if user is None else int(user)
    recording = read_recording(path, channel, where)
    other = read_recording(check, channel, where) if check else None
    check_outputs(out, inputs=[*recording.files, *(other.files if other else ())], bench=bench)
    settings = recording.settings
    played = _of_bench(bench, surface, shape, bits) if bench or surface else _of_flags(recording, shape, bits)
    if (slot_s := settings.slot_s if slot_s is None else slot_s) is None:
        raise ValueError(f"{path} does not give the slot. Add --slot in seconds, as in --slot 1e-4.")
    decoded, wiring, bits = _decoded(recording, played, slot_s), played.wiring, played.cycle.bits
    found = channel_of(replace(decoded, link=link_from_wire(decoded.link, wiring)), wiring.control_shape)
    states = wiring.expand(found.states)
    pattern = pattern_to_hex(states, bits)
    errors_db = _errors_db(decoded, _decoded(other, played, slot_s), played.cycle) if other else np.empty(0)
    kinds = {(wiring.rows, 1): "column", (1, wiring.columns): "row", (1, 1): "element"}
    data = {
        "pattern": pattern,
        "patterns": {played.name: pattern},
        "states": {played.name: states},
        "bits": {played.name: bits},
        "predicted_db": found.predicted_db,
        "best_logged_db": np.nanmax(found.pattern_power_db),
        "unit": settings.unit,
        "check_rms_db": np.sqrt(np.mean(errors_db**2)) if other else None,
        "check_rows": len(errors_db),
        "rows": round(found.duration_s / found.slot_s),
        "dropped": 0,
        "groups": found.states.size,
        "group_kind": kinds.get(wiring.block, "mixed"),
        "simulated": settings.simulated,
        "notes": [*recording.notes, *played.notes, *_notes(found, checked=other is not None)],
        "out": out,
        "random_mean_db": found.random_mean_db,
        "left_db": found.left_db,
        "burst": {
            key: getattr(found, key)
            for key in ("slot_snr_db", "misfit", "carrier_hz", "slot_s", "start_s", "duration_s")
        },
    }
    if out:
        write_pattern(out, states, bits)
    return Output(data, _shown(data, found))


def _of_bench(
    path: Path | None, name: str | None, shape: tuple[int, int] | None, bits: int | None
) -> _Surface:
    mounted = one_surface(load_bench(path).layout, name)
    if shape not in (None, mounted.shape) or bits not in (None, mounted.bits):
        raise ValueError("--shape or --bits differs from the bench file. Leave them out.")
    return _Surface(mounted.name, cycle_for(mounted.shape, mounted.bits), mounted.cell, mounted.wiring)


def _of_flags(recording: SampleRecording, shape: tuple[int, int] | None, bits: int | None) -> _Surface:
    """Return the surface that the flags describe, or else the recording. By default its wiring is plain."""
    path, settings = recording.files[0], recording.settings
    if settings.places and (
        shape not in (None, settings.shape or shape) or bits not in (None, settings.bits or bits)
    ):
        raise ValueError(f"--shape or --bits differs from what {path} says of its surface. Leave them out.")
    if (shape := shape or settings.shape) is None:
        raise ValueError(f"{path} does not give the surface's size. Add --shape 16x16, say, or --bench FILE.")
    cycle = cycle_for(shape, (settings.bits or 1) if bits is None else bits)
    places = list(range(cycle.elements)) if settings.places is None else settings.places
    block = settings.block or (1, 1)
    is_whole = sorted(places) == list(range(cycle.elements)) and not (
        shape[0] % block[0] or shape[1] % block[1]
    )
    if not is_whole or settings.inverted_bits >= 2**cycle.bits:
        raise ValueError(f"the wiring in {path} is that of another surface. Check --shape and --bits.")
    notes = []
    if settings.places is None:
        notes.append(
            "The pattern is in the order of the wire. If the bench file has a `wiring` or a `gang`, give it "
            "with --bench."
        )
    elif settings.block is None:
        notes.append("The recording names no gang. If the bench file has a `gang`, give it with --bench.")
    wiring = Wiring(*shape, block, np.array(places), settings.inverted_bits)
    return _Surface("surface", cycle, ideal_reflection(2**cycle.bits), wiring, tuple(notes))


def _decoded(recording: SampleRecording, surface: _Surface, slot_s: float) -> DecodedBurst:
    cell, rate_hz = other_polarity(surface.cell, surface.wiring), recording.sample_rate_hz
    try:
        with threadpool_limits(1):
            return decode_burst(
                recording.samples,
                rate_hz,
                slot_s,
                surface.cycle,
                cell,
                full_scale=recording.settings.full_scale,
            )
    except ValueError as error:
        raise ValueError(" ".join([f"{recording.files[0]}: {error}", *recording.notes])) from error


def _errors_db(found: DecodedBurst, other: DecodedBurst, cycle: Cycle) -> Reals:
    """Return the other burst's level of each pattern that it heard, less the model's prediction."""
    heard = np.flatnonzero(np.isfinite(other.pattern_power))
    fields = [found.link.field(cycle.states(part)) for part in np.array_split(heard, len(heard) // 256 + 1)]
    return power_to_db(other.pattern_power[heard]) - amplitude_to_db(np.concatenate(fields))


def _notes(found: BurstChannel, checked: bool) -> list[str]:
    said = []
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
