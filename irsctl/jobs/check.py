"""Trying every device, and measuring how readings have to be taken."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from irsctl.bench.devices import Devices, connected
from irsctl.bench.loop import Loop, stated_timing
from irsctl.bench.recheck import Change, recheck
from irsctl.bench.recording import Summary
from irsctl.config.file import BenchFile
from irsctl.runs.entries import Measured
from irsctl.search.protocol import Rig
from irsctl_drivers.interfaces import DeviceError

DRIFT_SHARE = 0.06  # of the amplitude: half a dB
_FEWEST_PATTERNS, _MOST_PATTERNS = 12, 64


def survey_summary(loop: Loop, drift: Change | None) -> dict[str, Summary]:
    """What was measured of each user's receiver."""
    devices, findings = loop.devices, loop.survey.findings
    return {
        name: {
            "unit": devices.units[index],
            **(asdict(findings[index]) if findings else {}),
            "problem": loop.problems.get(name),
            "drift_db": float(drift.level_db[index]) if drift else None,
        }
        for index, name in enumerate(devices.users)
    }


def _advice(loop: Loop, drift: Change) -> list[str]:
    devices, stated, found = loop.devices, stated_timing(loop.devices), loop.survey.timing
    advice = []
    if stated.settle_s is not None and (found.settle_s or 0) > stated.settle_s:
        advice.append(
            f"The surface settles slowly: raise settle_s to {found.settle_s:g}, or leave the key out."
        )
    for index, finding in enumerate(loop.survey.findings):
        user, lag = devices.users[index], stated.lags[index]
        if finding.problem:
            continue
        if lag is not None and finding.lag > lag:
            advice.append(f"{user} lags: raise lag to {finding.lag}, or leave the key out.")
        if finding.averages > stated.averages[index]:
            advice.append(
                f"{user} is noisy: set averages = {finding.averages}, or run `irsctl calibrate`, which does."
            )
        if drift.beyond(DRIFT_SHARE)[index]:
            advice.append(f"{user} drifts. Let the radios warm up, and keep the room still.")
    if loop.recovery.faults:
        advice.append(f"{loop.recovery.faults} device faults were recovered from. Check the cables.")
    return advice


def _measure(
    devices: Devices, progress: Callable[[int, int | None], None] | None
) -> tuple[Summary, list[str]]:
    rig, rng = Rig(devices.bench.layout.panels), np.random.default_rng(0)
    with Loop(devices, thorough=True) as loop:
        if progress:
            loop.on_reading = lambda: progress(loop.readings, None)
        before = loop.read_back()
        readings: list[Measured] = []
        while len(readings) < (_FEWEST_PATTERNS if loop.survey.done else _MOST_PATTERNS):
            readings.append(loop.measure(loop.layout.expand(rig.random_states(rng)), "random"))
        drift = recheck(loop, readings[:_FEWEST_PATTERNS], len(devices.users))
        loop.leave(before)
    summary = {
        "readings": loop.readings,
        "settle_s": loop.survey.timing.settle_s or 0.0,
        "users": survey_summary(loop, drift),
        "notes": _advice(loop, drift),
    }
    return summary, [f"[users.{user}] {problem}" for user, problem in loop.problems.items()]


def check_bench(bench: BenchFile, progress: Callable[[int, int | None], None] | None = None) -> Summary:
    """Every fault at once, under `faults`. The boards end as they were found."""
    measured: Summary = {"readings": 0, "settle_s": None, "users": {}, "notes": []}
    with connected(bench, "check", bench.user_names) as devices:
        faults = [f"[{each.spec.place}] {each.fault}" for each in devices.all if each.fault]
        working = replace(devices, receivers=[each for each in devices.receivers if not each.fault])
        if working.receivers and not any(each.fault for each in working.all):
            try:
                measured, problems = _measure(working, progress)
            except DeviceError as error:
                problems = [str(error)]
            faults += problems
    found = {
        each.spec.place: {"driver": each.spec.table.driver, "ok": not each.fault, "identity": each.identity}
        for each in devices.all
    }
    return {"ok": not faults, "simulated": bench.simulated, "faults": faults, "devices": found, **measured}
