"""Trying every device, and measuring how readings have to be taken."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np
from scipy.special import stdtrit

from irsctl.bench.devices import Devices, connected
from irsctl.bench.loop import Loop, stated_timing
from irsctl.bench.recheck import Change, recheck
from irsctl.bench.recording import Summary
from irsctl.bench.timing import NO_TONE_PROBLEM
from irsctl.config.file import BenchFile
from irsctl.runs.entries import Measured
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.gain import keeping, shows_effect, with_errors
from irsctl.search.protocol import Goal, Observation, Rig, drive
from irsctl_drivers.interfaces import DeviceError
from irsctl_units.arrays import Flags, Reals
from irsctl_units.decibels import mean_db
from irsctl_units.wording import counted

DRIFT_SHARE = 0.06  # of the amplitude: half a dB
_FEWEST_PATTERNS, _MOST_PATTERNS = 12, 64
_RECHECKS = 4  # the first patterns, not the highest: noise raised those, so a still room would seem to fade
_DRIFT_TIME_S, _DRIFT_READS = 1.0, 8  # a longer look would show a slower drift
# Means of so many reads: the fewest on a real bench, and what fits that time on an emulated or simulated one.
_DRIFT_LEVELS, _EMULATED_LEVELS, _SIMULATED_LEVELS = 4, 24, 400
_STRONG_DRIFT_DB_PER_MIN = 1.0  # more spoils a search; a lower limit would warn of every warm-up
_TRIAL_BEAM_READINGS = 256  # enough to find a line of sight beside a direct path that drowns random patterns


def survey_summary(loop: Loop, drift: Change | None) -> dict[str, Summary]:
    """Return what was measured of each user's receiver."""
    devices, findings = loop.devices, loop.findings
    return {
        name: {
            "unit": devices.units[index],
            **(asdict(findings[index]) if findings else {}),
            "problem": loop.problems.get(name),
            "drift_db": float(drift.level_db[index]) if drift else None,
            "drift_error_db": float(drift.level_error_db[index]) if drift else None,
        }
        for index, name in enumerate(devices.users)
    }


def _drift_rates(loop: Loop, strongest: Measured) -> tuple[Reals, Reals]:
    """Return each user's drift in dB a minute, and its 95% error, from a line through repeated reads."""
    patterns, began = loop.layout.from_hex(strongest.patterns), time.perf_counter()
    levels_db: list[Reals] = []
    elapsed_s = 0.0
    fixed = _EMULATED_LEVELS if loop.devices.bench.emulated else _SIMULATED_LEVELS
    fewest, least_s = (fixed, 0.0) if loop.repeatable else (_DRIFT_LEVELS, _DRIFT_TIME_S)
    while len(levels_db) < fewest or elapsed_s < least_s:
        levels_db.append(mean_db(loop.repeat(_DRIFT_READS, patterns), axis=0))
        if loop.repeatable:
            due = began + _DRIFT_TIME_S * len(levels_db) / fewest
            loop.controls.sleep(max(0.0, due - time.perf_counter()))
        elapsed_s = time.perf_counter() - began
    minutes = np.linspace(0, elapsed_s / 60, len(levels_db), endpoint=False)  # each level takes as long
    times, levels = minutes - np.mean(minutes), levels_db - np.mean(levels_db, axis=0)
    slopes, freedom = times @ levels / (times @ times), len(times) - 2
    variances = np.sum((levels - np.outer(times, slopes)) ** 2, axis=0) / freedom / (times @ times)
    return slopes, stdtrit(freedom, 0.975) * np.sqrt(variances)


def _beam_shows_effect(loop: Loop, user: int) -> bool:
    """Return whether a short search raises a user's power, where random patterns did not change it."""
    rig, goal = Rig(loop.layout.panels, len(loop.devices.users)), Goal((user,))
    seen: list[Observation] = []
    search = find_beam(rig, goal, np.random.default_rng(0), budget=_TRIAL_BEAM_READINGS)
    beam = drive(search, keeping(loop.observe, seen))
    return shows_effect(with_errors(beam, seen, goal), user)


def _advice(loop: Loop, drifting: Flags) -> list[str]:
    devices, stated, found = loop.devices, stated_timing(loop.devices), loop.timing
    advice = []
    if stated.settle_s is not None and (found.settle_s or 0) > stated.settle_s:
        advice.append(
            f"The surface settles slowly: raise settle_s to {found.settle_s:g}, or leave the key out."
        )
    for index, finding in enumerate(loop.findings):
        user, lag = devices.users[index], stated.lags[index]
        if finding.problem:
            continue
        if lag is not None and finding.lag > lag:
            advice.append(f"{user} lags: raise lag to {finding.lag}, or leave the key out.")
        if finding.averages > stated.averages[index]:
            advice.append(
                f"{user} is noisy: set averages = {finding.averages}, or run `irsctl calibrate`, which does."
            )
        if drifting[index]:
            advice.append(f"{user} drifts. Let the radios warm up, and keep the room still.")
    if loop.recovery.faults:
        advice.append(f"It recovered from {counted(loop.recovery.faults, 'device fault')}. Check the cables.")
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
        while len(readings) < (_FEWEST_PATTERNS if loop.timing_known else _MOST_PATTERNS):
            readings.append(loop.measure(loop.layout.expand(rig.random_states(rng)), "random"))
        drift = recheck(loop, readings[:_RECHECKS], _RECHECKS)
        rates, errors = _drift_rates(loop, max(readings, key=lambda reading: min(reading.power_db)))
        problems = loop.problems
        faint = [
            user
            for index, user in enumerate(devices.users)
            if problems.get(user) not in (None, NO_TONE_PROBLEM) and _beam_shows_effect(loop, index)
        ]
        loop.leave(before)
    users = survey_summary(loop, drift)
    for user, rate, error in zip(users.values(), rates, errors, strict=True):
        user |= {"drift_db_per_min": float(rate), "drift_error_db_per_min": float(error)}
    notes = _advice(
        loop, drift.beyond(DRIFT_SHARE) | (np.abs(rates) > _STRONG_DRIFT_DB_PER_MIN + 1.5 * errors)
    )
    for name in faint:
        users[name]["problem"] = None
        notes.append(
            f"{name} hears a beam, but its direct path drowns random patterns. Screen it if you can."
        )
    summary = {
        "readings": loop.readings,
        "settle_s": loop.timing.settle_s or 0.0,
        "users": users,
        "notes": notes,
    }
    return summary, [f"[users.{user}] {problem}" for user, problem in problems.items() if user not in faint]


def check_bench(bench: BenchFile, progress: Callable[[int, int | None], None] | None = None) -> Summary:
    """Try every device, and list all faults under `faults`. The boards end as they were found."""
    measured: Summary = {"readings": 0, "settle_s": None, "users": {}, "notes": []}
    with connected(bench, "check", bench.user_names, turn=True) as devices:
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
