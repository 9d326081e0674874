"""Take a fresh link model from a burst while tracking, and stop trying where bursts do not work."""

from irsctl.search.bursts.captures import CaptureLimits, capture_links
from irsctl.search.protocol import Rig, Search
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import States

_LIMITS = CaptureLimits(bursts=3, longest_s=2.0)
_READING_S = 0.01  # a usual reading's time, by which a burst's interruption is weighed against probes
_SHORTENING = 0.9  # of a capture that was long enough, so that its length follows a link that recovers
_FIRST_PAUSE = 16  # readings without bursts after one has failed; each further failure doubles it
_MOST_DOUBLINGS = 9


class BurstUpdates:
    """The length of capture that has worked, and when a burst may next be tried. Time is in readings."""

    def __init__(self, rig: Rig, user: int) -> None:
        self._rig, self._user = rig, user
        self._capture_s, self._failures, self._next = 0.0, 0, 0

    def ready(self, now: int) -> bool:
        return self._rig.burst_slot_s is not None and now >= self._next

    def take(self, held: States) -> Search[tuple[LinkModel | None, int]]:
        """Return the user's link, if it was heard, and the readings that the bursts' time is worth."""
        captured = yield from capture_links(self._rig, held, (), _LIMITS, self._capture_s)
        # A longer capture does not help if the room changes within it, or if nothing is heard.
        useful = captured.links and not captured.nonlinear
        self._capture_s = _SHORTENING * captured.capture_s if useful else 0.0
        readings = round(captured.total_s * len(self._rig.panels) / _READING_S)
        return captured.links[self._user] if captured.links else None, max(readings, 1)

    def judge(self, worked: bool, now: int) -> None:
        self._failures = 0 if worked else min(self._failures + 1, _MOST_DOUBLINGS)
        self._next = now if worked else now + _FIRST_PAUSE * 2 ** (self._failures - 1)
