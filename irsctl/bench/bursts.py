"""Bursts on a bench: a board plays its cycle while every receiver records, and each capture gives a channel.

Boards have separate clocks, so several surfaces play one after the other while the rest hold their patterns.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from irsctl.bench.controls import POLL_S
from irsctl.bench.devices import Connection, Devices
from irsctl.bench.recovery import blaming
from irsctl.config.layout import Layout, Mounted
from irsctl.config.wired_links import link_from_wire, other_polarity
from irsctl.runs.entries import Burst
from irsctl_calibration.burst.decoder import decode_burst
from irsctl_calibration.burst.panels import joined
from irsctl_calibration.io.patterns import pattern_to_hex
from irsctl_calibration.model.link import LinkModel
from irsctl_drivers.interfaces import (
    BurstPlayer,
    Capture,
    Capturing,
    DeviceError,
    Reading,
    Receiver,
    Surface,
    simultaneously,
)
from irsctl_firmware_proto import cycle as cycles
from irsctl_firmware_proto.messages import MAX_BURST_MS
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import power_to_db

DEFAULT_SLOT_S = 100e-6  # shorter is faster, but spreads the carrier wider and leaves a diode less time
_LONGEST_CAPTURE_S = 10.0  # for all channels of a radio together: 240 MB at 3 MS/s
LONGEST_BURST_S = MAX_BURST_MS / 1e3
# Beyond one cycle, so that every pattern is heard: the board's clock may be slow, and the ends are trimmed.
_SPARE_SHARE, _FEWEST_SPARE_SLOTS = 0.05, 32
_START_ALLOWANCE_S = 3.0  # for a receiver to set its gain and start; the burst is ended as soon as it is done
_MOST_RECORDED_STATES = 2**24  # of one cycle: all of it up to 32 x 64 elements, in a few megabytes of record
_LEAST_POWER = 1e-30  # keeps the level of a silent capture finite

Note = Callable[[str, str], None]  # takes a message, and the device's place in the bench file


@dataclass(frozen=True)
class BurstSupport:
    """Whether a bench can take bursts."""

    slot_s: float | None  # None if it cannot
    reason: str = ""  # why not, and the cure
    worth_noting: bool = False  # only a board's firmware stands in the way


@dataclass(frozen=True, eq=False)
class _Heard:
    """One user's result of one surface's burst."""

    link: LinkModel  # over the surface's controls
    pattern_power: Reals  # (slots,) in the receiver's linear unit; NaN for a pattern that was not heard


def burst_support(devices: Devices) -> BurstSupport:
    """Ask the devices whether they can take bursts, and at what slot. Call it within `Recovery.persist`."""
    if not devices.bench.bursts:
        return BurstSupport(None, "The bench file has bursts = false. Remove that line to use bursts.")
    for receiver in devices.receivers:
        if not isinstance(receiver.driver, Capturing):
            return BurstSupport(
                None, f"[{receiver.spec.place}] cannot record samples. Bursts need an SDR, such as a Pluto."
            )
    slot_s = devices.bench.burst_slot_s or DEFAULT_SLOT_S
    for surface in devices.surfaces:
        support = board_support(surface)
        if support.slot_s is None:
            return support
        slot_s = max(slot_s, support.slot_s)
    slot_s, longest_s = whole_microseconds(slot_s), longest_capture_s(devices)
    for mounted in devices.bench.layout.surfaces:
        if shortest_capture_s(mounted, slot_s) > longest_s:
            return BurstSupport(
                None,
                f"One burst cycle of '{mounted.name}' outlasts the longest capture, {longest_s:g} s. "
                "Split the surface over several boards, or shorten the slot.",
            )
    return BurstSupport(slot_s)


def board_support(surface: Connection[Surface]) -> BurstSupport:
    """Return one board's shortest slot, or why it plays no bursts. Call it within `Recovery.persist`."""
    place, bits = surface.spec.place, surface.spec.table.bits
    if bits > cycles.MAX_BITS:
        return BurstSupport(None, f"[{place}] has {bits} bits an element, and bursts need 1 or 2.")
    if not isinstance(surface.driver, BurstPlayer):
        return BurstSupport(None, f"[{place}] cannot play bursts. They need a board with irsctl's firmware.")
    with blaming(surface):
        slot_s = surface.driver.shortest_slot_s()
    if slot_s is None:
        reason = f"The firmware of [{place}] plays no bursts. Flash this irsctl's firmware to use them."
        return BurstSupport(None, reason, worth_noting=True)
    return BurstSupport(slot_s)


def shortest_capture_s(mounted: Mounted, slot_s: float) -> float:
    """Return the length of a capture that surely holds one whole cycle."""
    slots = cycle_of(mounted).slots
    return (slots + max(_SPARE_SHARE * slots, _FEWEST_SPARE_SLOTS)) * slot_s


def longest_capture_s(devices: Devices) -> float:
    """Return the longest capture. The channels of one radio share its memory."""
    addresses = [receiver.driver.address for receiver in devices.receivers if receiver.driver.address]
    return _LONGEST_CAPTURE_S / max(map(addresses.count, addresses), default=1)


def whole_microseconds(slot_s: float) -> float:
    """Round a slot up to the resolution of a board's timer."""
    return math.ceil(round(slot_s * 1e6, 6)) / 1e6


def cycle_of(mounted: Mounted) -> cycles.Cycle:
    return cycles.burst_cycle(math.prod(mounted.shape), mounted.bits)


def take_burst(
    devices: Devices, patterns: Sequence[States], slot_s: float, capture_s: float, note: Note
) -> tuple[list[Reading], Burst]:
    """Play a burst on each surface in turn. Returns each user's mean power, and what the record keeps.

    The boards must hold `patterns`, and hold them again afterwards. Each capture lasts `capture_s`, or a
    whole cycle if that is longer. Call it within `Recovery.persist`.
    """
    layout, longest_s = devices.bench.layout, longest_capture_s(devices)
    heard: list[list[_Heard | None]] = [[] for _ in devices.receivers]  # by user, then by surface
    mean_power, total_s = np.zeros(len(heard)), 0.0
    for surface, mounted in zip(devices.surfaces, layout.surfaces, strict=True):
        duration_s = min(max(capture_s, shortest_capture_s(mounted, slot_s)), longest_s)
        total_s += duration_s
        for user, capture in enumerate(capture_burst(devices, surface, slot_s, duration_s)):
            mean_power[user] += _mean_power(capture) / len(patterns)
            try:
                heard[user].append(_decode(capture, mounted, slot_s))
            except ValueError as error:
                note(
                    f"no channel from the burst of '{mounted.name}': {error}",
                    devices.receivers[user].spec.place,
                )
                heard[user].append(None)
    complete = [None if None in row else cast(list[_Heard], row) for row in heard]
    held = [each.wiring.reduce(pattern) for each, pattern in zip(layout.surfaces, patterns, strict=True)]
    links = [joined([each.link for each in row], held).to_json() if row else None for row in complete]
    reads = [Reading(float(level)) for level in power_to_db(np.maximum(mean_power, _LEAST_POWER))]
    return reads, Burst(slot_s, total_s / len(patterns), links, *_pattern_levels(layout, patterns, complete))


def capture_burst(
    devices: Devices, surface: Connection[Surface], slot_s: float, capture_s: float
) -> list[Capture]:
    """Return every user's capture of one burst of `surface`. Call it within `Recovery.persist`."""
    by_device = defaultdict(list)
    for receiver in devices.receivers:
        by_device[receiver.driver.address].append(receiver)
    first, *others = by_device.values()

    def capture(channels: list[Connection[Receiver]]) -> dict[Connection[Receiver], Capture]:
        with simultaneously(channel.driver for channel in channels):
            return {channel: _capture(channel, capture_s) for channel in channels}

    duration_s = min(len(devices.receivers) * 2 * capture_s + _START_ALLOWANCE_S, LONGEST_BURST_S)
    with playing(surface, slot_s, duration_s), ThreadPoolExecutor(max(len(others), 1)) as threads:
        running = [threads.submit(capture, channels) for channels in others]
        captures = capture(first)
        while wait(running, POLL_S).not_done:  # on Windows, Ctrl-C cannot end one long wait
            pass
        for finished in running:
            captures |= finished.result()
    return [captures[receiver] for receiver in devices.receivers]


@contextmanager
def playing(surface: Connection[Surface], slot_s: float, duration_s: float) -> Iterator[None]:
    """Let a board play a burst during the block, then end it and confirm that the board was not reset."""
    with blaming(surface):
        cast(BurstPlayer, surface.driver).start_burst(slot_s, duration_s)
    try:
        yield
    except BaseException:
        with suppress(DeviceError):
            surface.driver.confirm()  # any request ends a burst
        raise
    with blaming(surface):
        surface.driver.confirm()


def _capture(receiver: Connection[Receiver], capture_s: float) -> Capture:
    with blaming(receiver):
        capture = cast(Capturing, receiver.driver).capture(capture_s)
        if np.ndim(capture.samples) != 1 or not 0 <= _mean_power(capture) < math.inf:
            raise DeviceError("the capture is not one row of finite samples. Check the receiver's driver.")
    return capture


def _mean_power(capture: Capture) -> float:
    return float(np.vdot(capture.samples, capture.samples).real) / max(len(capture.samples), 1)


def _decode(capture: Capture, mounted: Mounted, slot_s: float) -> _Heard:
    """Decode in the order and polarity of the wire, and map the result to the surface's controls."""
    cycle, cell = cycle_of(mounted), other_polarity(mounted.cell, mounted.wiring)
    decoded = decode_burst(
        capture.samples, capture.sample_rate_hz, slot_s, cycle, cell, full_scale=capture.full_scale
    )
    return _Heard(link_from_wire(decoded.link, mounted.wiring), decoded.pattern_power)


def _pattern_levels(
    layout: Layout, held: Sequence[States], heard: Sequence[list[_Heard] | None]
) -> tuple[list[list[str]], list[list[float] | None]]:
    """Return the patterns that were played, as hex for each surface, and each user's level of them in dB.

    A pattern is left out unless every user with a channel heard it.
    """
    held_hex = layout.to_hex(held)
    played = [_cycle_as_hex(mounted) for mounted in layout.surfaces]
    patterns = [
        [*held_hex[:index], text, *held_hex[index + 1 :]]
        for index, texts in enumerate(played)
        for text in texts
    ]
    powers = {
        user: np.concatenate(
            [each.pattern_power[: len(texts)] for each, texts in zip(row, played, strict=True)]
        )
        for user, row in enumerate(heard)
        if row
    }
    kept = np.flatnonzero(np.isfinite(list(powers.values())).all(axis=0)) if powers else np.array([], int)
    levels_db = {user: power_to_db(np.maximum(power[kept], _LEAST_POWER)) for user, power in powers.items()}
    return [patterns[slot] for slot in kept], [
        levels_db[user].round(3).tolist() if user in levels_db else None for user in range(len(heard))
    ]


@lru_cache(maxsize=16)
def _cycle_as_hex(mounted: Mounted) -> list[str]:
    """Return the cycle's patterns as seen from the front; on a very large surface, only the first of them."""
    cycle = cycle_of(mounted)
    states = cycle.states(np.arange(min(cycle.slots, _MOST_RECORDED_STATES // cycle.elements)))
    return [pattern_to_hex(mounted.wiring.from_wire(wire), mounted.bits) for wire in states]
