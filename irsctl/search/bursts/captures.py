"""Take bursts, each longer than the last, until every user's link is known well enough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.search.protocol import Probe, Rig, Search
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel
from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_units.arrays import States
from irsctl_units.decibels import db_to_power

_FIRST_CYCLES = 1.05  # every pattern is then heard, although the board's clock may be slow
_UNHEARD_FACTOR = 5.0  # lengthens a capture that gave no link; each step reaches 3 to 7 dB further down
_MARGIN = 1.3  # on the length that a precision needs, so that one more burst is seldom wanted
_LEAST_FACTOR = 1.5  # a burst is repeated only if it can be this much longer
_BEAM_LOSS_DB = 0.25  # to accept in a beam; half of it would take twice as long on a weak link
_FINE_ERROR = 0.004  # of the steerable power, for nulls and calibrations: 24 dB down
_NONLINEAR_ERROR = 0.04  # with more that no length removes, the linear model's beam falls notably short


@dataclass(frozen=True)
class CaptureLimits:
    """How long to go on lengthening."""

    bursts: int = 4
    longest_s: float = 2.0  # beyond this, ordinary readings would be about as quick


@dataclass(frozen=True, eq=False)
class Captured:
    links: tuple[LinkModel, ...]  # one a user, with the noise of one slot; none unless every user was heard
    bursts: int
    capture_s: float  # of the last one, for each surface
    total_s: float  # of all of them, for each surface
    nonlinear: bool = False  # a longer capture left the error as it was, so noise is not its cause


def shortest_capture_s(rig: Rig) -> float:
    assert rig.burst_slot_s is not None
    slots = max(burst_cycle(panel.size, len(panel.cell).bit_length() - 1).slots for panel in rig.panels)
    return _FIRST_CYCLES * slots * rig.burst_slot_s


def capture_links(
    rig: Rig, held: States, fine: Sequence[int], limits: CaptureLimits, capture_s: float = 0.0
) -> Search[Captured]:
    """Return every user's link: good enough for a beam, and for the users in `fine` also for a null.

    The boards hold `held` before and after a burst. The first capture lasts `capture_s`, or one cycle.
    """
    capture_s = max(capture_s, shortest_capture_s(rig))
    best: list[LinkModel | None] = [None] * rig.users
    lengths_s, nonlinear, bursts, total_s = np.zeros(rig.users), False, 0, 0.0
    while True:
        seen = yield Probe(held, "burst", capture_s=capture_s)
        bursts, capture_s = bursts + 1, seen.probe.capture_s
        total_s += capture_s
        for user, link in enumerate(seen.links):
            if link is None:
                continue
            if (before := best[user]) and len(rig.panels) == 1:
                nonlinear |= _stalled(before, link, capture_s / lengths_s[user])
            if before is None or link.prediction_variance < before.prediction_variance:
                best[user], lengths_s[user] = link, capture_s
        links = tuple(link for link in best if link)
        wanted_s = max(
            _MARGIN * lengths_s[user] * _excess(link, user in fine) if link else _UNHEARD_FACTOR * capture_s
            for user, link in enumerate(best)
        )
        longer_s = min(wanted_s, limits.longest_s)
        # Several surfaces' bursts are joined by the field of the held pattern, so a strong one helps as well.
        realign = bursts == 1 and len(rig.panels) > 1 and bool(links) and wanted_s > _MARGIN * capture_s
        enough = longer_s < _LEAST_FACTOR * capture_s and not realign
        if enough or nonlinear or bursts >= limits.bursts:
            return Captured(links if len(links) == rig.users else (), bursts, capture_s, total_s, nonlinear)
        if len(rig.panels) > 1 and links:
            held = _strong_for_all(links)
        capture_s = capture_s if realign else longer_s


def error_share(link: LinkModel) -> float:
    """Return the variance of a prediction, over the power that the states control."""
    return link.prediction_variance / (link.steerable_power + np.finfo(float).tiny)


def _excess(link: LinkModel, fine: bool) -> float:
    """Return the link's error over that which is wanted. Noise alone makes it fall as 1 / length."""
    if fine:
        return error_share(link) / _FINE_ERROR
    # An error share e costs the surface's part of a beam 10 log10(1 + e) dB; the direct path loses nothing.
    surface = np.sqrt(2 / np.pi * len(link.gains) * link.steerable_power) + np.finfo(float).tiny
    share = surface / (surface + abs(link.direct + link.terms.mean(axis=1).sum()))
    return share * error_share(link) / (db_to_power(_BEAM_LOSS_DB) - 1)


def _stalled(before: LinkModel, after: LinkModel, lengthened: float) -> bool:
    """Return whether two captures show a large part of the error that does not fall with their length."""
    if lengthened < _LEAST_FACTOR:
        return False
    lasting = (lengthened * error_share(after) - error_share(before)) / (lengthened - 1)
    return lasting > max(_NONLINEAR_ERROR, 0.6 * error_share(after))


def _strong_for_all(links: Sequence[LinkModel]) -> States:
    """Return the best pattern for the sum of the users' fields, each scaled to its own strength."""
    scales = [(link.steerable_power + np.finfo(float).tiny) ** -0.5 for link in links]
    terms = [
        scale * (link.terms - link.terms.mean(axis=1, keepdims=True))
        for scale, link in zip(scales, links, strict=True)
    ]
    return best_pattern(0j, np.sum(terms, axis=0))
