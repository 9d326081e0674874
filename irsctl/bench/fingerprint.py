"""What a saved model depends on. Ports and addresses are left out: they change at every replug."""

import hashlib
from typing import Any

from irsctl.bench.devices import Connection, Devices
from irsctl.config.file import BenchFile
from irsctl.config.wiring import Wiring
from irsctl.runs.calibrations import Setup
from irsctl_calibration.model.link import pairs
from irsctl_drivers.interfaces import Device


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _identity(device: Connection[Device]) -> list[str | None]:
    return [device.spec.table.driver, device.identity.get("serial_number")]


def _wiring(wiring: Wiring) -> list[str | int]:
    return [_digest(str(wiring.places.tolist()).encode()), wiring.inverted_bits]


def surface_tables(bench: BenchFile) -> dict[str, Any]:
    """Return each surface's wiring and cell as they were resolved, since their files may be changed later."""
    return {
        each.name: {"wiring": _wiring(each.wiring), "cell": pairs(each.cell)}
        for each in bench.layout.surfaces
    }


def bench_setup(devices: Devices) -> Setup:
    bench, surfaces = devices.bench, devices.bench.layout.surfaces
    return {
        "bench file": str(bench.path) if bench.path else None,
        "frequency": bench.frequency_hz,
        "set of surfaces": [[each.name, *each.shape, each.bits] for each in surfaces],
        "wiring": [[*_wiring(each.wiring), *each.wiring.block] for each in surfaces],
        "board": [_identity(surface) for surface in devices.surfaces],
        "transmitter": [*_identity(devices.transmitter), devices.antennas] if devices.transmitter else None,
        "simulated room": _digest(bench.room.model_dump_json(exclude_defaults=True).encode())
        if bench.simulated
        else None,
    }


def receiver_setups(devices: Devices) -> dict[str, Setup]:
    return {
        each.spec.name: {"device": _identity(each), "unit": each.driver.unit} for each in devices.receivers
    }
