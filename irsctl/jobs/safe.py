"""Making a bench safe: ending its runs, switching its carrier and elements off, and stopping its table."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.bench.devices import (
    ANY_FAULT,
    MAY_BE_ON,
    Connection,
    Devices,
    as_device_error,
    build_connection,
    in_use,
)
from irsctl.bench.locks import safe_command, stop_holders, unreleased_benches
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Summary
from irsctl.config.file import BenchFile, bench_of_run, load_bench
from irsctl.runs.reader import read_start
from irsctl.runs.store import run_folders
from irsctl_drivers.interfaces import DeviceError, Shared

_STOP_PATIENCE_S = 15.0  # for a live run to let go; it may first have to outwait a device's timeout
_SIMULATED = {"model": "simulated"}  # the identity of a simulated device in a run's record


def make_safe(path: Path | None) -> Summary:
    """Make the bench in `path` safe. Without one, the default bench and those of this folder's runs.

    A real bench that is in use from another folder may be someone else's, so it is only named.
    """
    benches, faults = ([load_bench(path)], []) if path else _benches_here()
    real = [bench for bench in benches if not all(spec.simulated for spec in bench.devices)]
    stopped, off = [], []
    notes: list[str] = []
    for bench in sorted(benches, key=lambda bench: bench not in real):
        holders, outcomes = _switch_off(bench)
        stopped += holders
        name = f"{bench.path}: " if len(real) > 1 else ""
        off += [name + place for place, fault in outcomes.items() if not fault and bench in (real or benches)]
        faults += [f"{name}[{place}] {fault}" for place, fault in outcomes.items() if fault]
    others = set() if path else unreleased_benches() - {bench.path for bench in real}
    (notes if real else faults).extend(
        f"The bench of {other} is in use, or its run was killed, and it was NOT made safe. "
        f"Run {safe_command(other)}."
        for other in sorted(others)
    )
    if not (real or path):
        notes.append("No real device was switched off. For a real bench, run `irsctl safe --bench FILE`.")
    return {
        "simulated": all(bench.simulated for bench in real or benches),
        "benches": [str(bench.path) for bench in real or benches if bench.path],
        "stopped": stopped,
        "off": [] if faults and not (real or path) else off,
        "faults": faults,
        "notes": notes,
    }


def _benches_here() -> tuple[list[BenchFile], list[str]]:
    """Return the benches that `safe` may mean in this folder, and an error for each that does not load.

    They are the default bench, the real one that was used last, and any whose run is live or was killed.
    """
    starts = [read_start(folder) for folder in run_folders()]
    real = [start for start in starts if any(each != _SIMULATED for each in start.devices.values())]
    unreleased = {str(path) for path in unreleased_benches()}
    wanted = {
        start.bench_path: start
        for start in starts
        if start.bench_path in unreleased or start is starts[-1] or (real and start is real[-1])
    }
    benches: dict[Path | None, BenchFile] = {}
    faults = []
    for start in (None, *wanted.values()):
        try:
            bench = bench_of_run(start) if start else load_bench()
        except (ValueError, ImportError, OSError) as error:
            if not wanted:
                raise
            faults.append(f"A bench was NOT made safe: {error}")
            continue
        # Emulators that were used before the latest run have most likely gone, and their ports with them.
        if not (start and bench.emulated) or start is starts[-1] or str(bench.path) in unreleased:
            benches.setdefault(bench.path, bench)
    return list(benches.values()), list(dict.fromkeys(faults))


def _switch_off(bench: BenchFile) -> tuple[list[str], dict[str, Exception | None]]:
    """Return the runs that were stopped, and each device's fault or None.

    Each device is built and opened alone, the transmitter first, so that none holds up another.
    """
    specs = [spec for spec in (*bench.surfaces, bench.positioner, bench.transmitter) if spec]
    outcomes: dict[str, Exception | None] = {spec.place: None for spec in specs}
    built, addresses = [], set()
    shared: Shared = {}
    for spec in reversed(specs):
        try:
            device = build_connection(bench, spec, shared)
            addresses.add(device.driver.address)
            built.append(device)
        except ANY_FAULT as error:
            outcomes[spec.place] = as_device_error(error)
    if bench.path:  # a plug-in with no address has no lock, but a live run holds its folder
        addresses |= {str(folder) for folder in run_folders(bench.path)}
    stopped = stop_holders(addresses - {""}, _STOP_PATIENCE_S)
    for device in built:
        try:
            _switch_off_one(bench, device, shared)
        except ANY_FAULT as error:
            outcomes[device.spec.place] = as_device_error(error)
    if (fault := outcomes.get("transmitter")) and MAY_BE_ON not in str(fault):
        outcomes["transmitter"] = DeviceError(f"{MAY_BE_ON} {fault}")
    return stopped, outcomes


def _switch_off_one(bench: BenchFile, device: Connection[Any], shared: Shared) -> None:
    mounted = tuple(
        each for spec, each in zip(bench.surfaces, bench.layout.surfaces, strict=True) if spec is device.spec
    )
    alone = Devices(
        replace(bench, layout=replace(bench.layout, surfaces=mounted)),
        [device] if mounted else [],
        [],
        device if device.spec is bench.transmitter else None,
        device if device.spec is bench.positioner else None,
        shared,
    )
    with in_use(alone, "safe"):
        if device.fault:
            raise device.fault
        alone.silence()
        alone.halt()
        if mounted:
            Loop(alone).leave([np.zeros(mounted[0].shape, dtype=np.uint8)])
