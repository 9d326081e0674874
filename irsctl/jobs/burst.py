"""Playing one burst by hand: for another SDR to record, or to save the bench's own captures as SigMF."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl._extras import require
from irsctl.bench import bursts
from irsctl.bench.devices import Connection, connected
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Summary
from irsctl.config.file import BenchFile
from irsctl.config.layout import Mounted
from irsctl.config.outputs import check_outputs, mark_written
from irsctl.jobs.pattern_source import one_surface
from irsctl.runs.sigmf_archives import META
from irsctl.runs.sigmf_files import BurstSettings, recording_paths, write_recording
from irsctl_drivers.interfaces import Capturing, Surface
from irsctl_firmware_proto.messages import MAX_SLOT_US

_PLAY_S = 10.0  # time enough to start a recorder by hand
_SAVED_CYCLES = 3  # few enough for a small file, and enough to show the noise between cycles


@dataclass(frozen=True, eq=False)
class _Player:
    """The board that is to play, on a bench whose devices are open."""

    loop: Loop
    board: Connection[Surface]
    mounted: Mounted
    slot_s: float

    @property
    def cycle_s(self) -> float:
        return bursts.cycle_of(self.mounted).slots * self.slot_s

    def checked_duration(self, duration_s: float, longest_s: float) -> float:
        shortest_s = bursts.shortest_capture_s(self.mounted, self.slot_s)
        if shortest_s > longest_s:
            raise ValueError(f"one cycle would last {self.cycle_s:.3g} s, which is too long. Shorten --slot.")
        if not shortest_s <= duration_s <= longest_s:
            raise ValueError(
                f"--duration is {duration_s:g}. Give from {math.ceil(1e3 * shortest_s) / 1e3:g} s, "
                f"which holds one cycle, to {longest_s:g} s."
            )
        return duration_s

    def summary(self, duration_s: float, files: dict[str, Path]) -> Summary:
        wiring, devices = self.mounted.wiring, self.loop.devices
        notes = []
        if devices.transmitter is None:
            notes.append("The bench has no [transmitter], so the carrier is yours to switch on.")
        is_wired = wiring.inverted_bits or (wiring.places != np.arange(wiring.places.size)).any()
        if not files and (is_wired or wiring.block != (1, 1)):
            key = "wiring" if is_wired else "gang"
            notes.append(f"This surface has a `{key}`. Give `irsctl fit` the bench file too, with --bench.")
        return {
            "simulated": devices.bench.emulated or any(each.spec.simulated for each in devices.all),
            "surface": self.mounted.name,
            "shape": list(self.mounted.shape),
            "bits": self.mounted.bits,
            "frequency_hz": devices.bench.frequency_hz,
            "slot_s": self.slot_s,
            "cycle_s": self.cycle_s,
            "duration_s": duration_s,
            "files": files,
            "notes": notes,
        }


def play_burst(
    bench: BenchFile,
    surface: str | None,
    slot_s: float | None,
    duration_s: float | None,
    on_start: Callable[[Summary], None],
) -> Summary:
    """Play a burst with the carrier on, and wait for its end. `on_start` gets the summary as it begins."""
    with _player(bench, surface, slot_s, users=()) as player:
        loop = player.loop
        default_s = min(max(_PLAY_S, _SAVED_CYCLES * player.cycle_s), bursts.LONGEST_BURST_S)
        duration_s = player.checked_duration(
            default_s if duration_s is None else duration_s, bursts.LONGEST_BURST_S
        )
        summary = player.summary(duration_s, {})

        def play() -> None:
            with bursts.playing(player.board, player.slot_s, summary["duration_s"]):
                on_start(summary)
                loop.controls.sleep(summary["duration_s"])

        loop.holding(loop.read_back(), play)
    return summary


def save_burst(
    bench: BenchFile,
    surface: str | None,
    slot_s: float | None,
    duration_s: float | None,
    users: Sequence[str],
    out: Path,
) -> Summary:
    """Capture one burst with each user's receiver, and save each capture as a SigMF recording."""
    require("sigmf", "sigmf", "Saving a SigMF recording")
    files = _recording_names(out, [user.name for user in bench.named_users(users or bench.user_names)])
    written = [path for meta in files.values() for path in recording_paths(meta)]
    check_outputs(*written, bench=bench.path, default_name=len(files) > 1)
    with _player(bench, surface, slot_s, list(files)) as player:
        devices, mounted = player.loop.devices, player.mounted
        for receiver in devices.receivers:
            if not isinstance(receiver.driver, Capturing):
                raise ValueError(f"[{receiver.spec.place}] cannot record samples. Choose an SDR with --user.")
        longest_s = bursts.longest_capture_s(devices)
        default_s = min(_SAVED_CYCLES * player.cycle_s, longest_s)
        capture_s = player.checked_duration(default_s if duration_s is None else duration_s, longest_s)
        captures = player.loop.holding(
            player.loop.read_back(),
            lambda: bursts.capture_burst(devices, player.board, player.slot_s, capture_s),
        )
        summary = player.summary(capture_s, files)
    for path, capture, unit in zip(files.values(), captures, devices.units, strict=True):
        settings = BurstSettings(
            shape=mounted.shape,
            bits=mounted.bits,
            slot_s=player.slot_s,
            unit=unit,
            full_scale=capture.full_scale,
            places=mounted.wiring.places.tolist(),
            inverted_bits=mounted.wiring.inverted_bits,
            block=mounted.wiring.block,
            simulated=summary["simulated"],
        )
        write_recording(path, capture.samples, capture.sample_rate_hz, capture.centre_hz, settings)
    mark_written(*written)
    return summary


def _recording_names(out: Path, users: Sequence[str]) -> dict[str, Path]:
    """Return each user's metadata file: `out` itself for one user, and for several with their names added."""
    if not out.name or out.is_dir():
        raise ValueError(f"--out is the folder {out}. Give a file's name, as in room{META}.")
    meta = recording_paths(out)[0]
    if len(users) == 1:
        return {users[0]: meta}
    # Users are numbered if their names would not make distinct, portable file names.
    usable = {user.casefold() for user in users if re.fullmatch(r"[\w-]{1,40}", user)}
    suffixes = users if len(usable) == len(users) else range(1, len(users) + 1)
    return {
        user: meta.with_stem(f"{meta.stem}-{suffix}") for user, suffix in zip(users, suffixes, strict=True)
    }


@contextmanager
def _player(
    bench: BenchFile, surface: str | None, slot_s: float | None, users: Sequence[str]
) -> Iterator[_Player]:
    mounted = one_surface(bench.layout, surface)
    if slot_s is not None and not 0 < slot_s <= MAX_SLOT_US / 1e6:
        raise ValueError(f"--slot is {slot_s:g}. Give seconds, up to {MAX_SLOT_US / 1e6:g}, as in 1e-4.")
    with connected(bench, "burst", users) as devices:
        devices.require_all()
        board = devices.surfaces[bench.layout.surfaces.index(mounted)]
        with Loop(devices) as loop:
            support = loop.recovery.persist(lambda _again: bursts.board_support(board))
            if support.slot_s is None:
                raise ValueError(support.reason)
            usual_s = max(bench.burst_slot_s or bursts.DEFAULT_SLOT_S, support.slot_s)
            slot_s = bursts.whole_microseconds(slot_s or usual_s)
            if slot_s < support.slot_s:
                raise ValueError(f"--slot is {slot_s:g}, but this board's shortest is {support.slot_s:g} s.")
            yield _Player(loop, board, mounted, slot_s)
