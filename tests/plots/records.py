"""Run records with known content."""

from pathlib import Path

import numpy as np

from irsctl.runs.calibrations import model_to_json
from irsctl.runs.entries import End, Measured, Result, Start, SurfaceInfo
from irsctl.runs.writer import Recorder
from irsctl_calibration.io.patterns import pattern_to_hex
from irsctl_calibration.model.link import LinkModel

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x$", "[bold]", "_a"]
FREQUENCY_HZ = 2.99792458e9  # a wavelength of 0.1 m


def surface(name="panel", rows=4, columns=6, bits=1, block=(1, 1)):
    return SurfaceInfo(name, rows, columns, bits, [0.05, 0.05], list(block))


class Record:
    """A record being written. Readings are 0.5 s apart, and the first is at 0.5 s."""

    def __init__(self, name="0001-beam", users=("user1",), surfaces=None, root="irsctl-runs", **changes):
        self.folder = Path(root, name).absolute()
        self.folder.mkdir(parents=True)
        usual = {
            "command": name.partition("-")[2],
            "arguments": {"targets": list(users[:1]), "nulls": []},
            "seed": 0,
            "started": "2026-01-02T03:04:05+00:00",
            "simulated": True,
            "frequency_hz": FREQUENCY_HZ,
            "surfaces": surfaces or [surface()],
            "users": list(users),
            "units": ["dBm"] * len(users),
            "bench_path": None,
            "bench_text": "frequency_hz = 3e9\n",
            "devices": {},
            "versions": {"irsctl": "0.1"},
        }
        self.start = Start(**usual | changes)
        self.time_s = 0.0
        self.add(self.start)

    def add(self, *entries):
        recorder = Recorder(self.folder)
        for entry in entries:
            recorder.append(entry)
        recorder.close()

    def hex(self, grids=None):
        surfaces = self.start.surfaces
        grids = grids or [np.zeros((info.rows, info.columns)) for info in surfaces]
        return [pattern_to_hex(grid, info.bits) for grid, info in zip(grids, surfaces, strict=True)]

    def read(self, *powers_db, purpose="search", grids=None, precoder=None):
        """One reading for each of `powers_db`: a list by user, or one number for all users."""
        patterns, readings = self.hex(grids), []
        for power_db in powers_db:
            self.time_s += 0.5
            by_user = np.broadcast_to(power_db, len(self.start.users)).astype(float).tolist()
            readings.append(Measured(self.time_s, purpose, patterns, by_user, precoder=precoder))
        self.add(*readings)


def sloped_link(info, across_deg=25.0, up_deg=10.0, common=1.0):
    """The model of a plane wave across half-wavelength controls, strongest at the top left."""
    rows, columns = info.rows // info.block[0], info.columns // info.block[1]
    row, column = np.divmod(np.arange(rows * columns), columns)
    phases = np.pi * (column * np.sin(np.radians(across_deg)) - row * np.sin(np.radians(up_deg)))
    gains = common * 1e-4 * np.exp(1j * phases) * 0.97 ** (row + column)
    cell = np.exp(2j * np.pi * np.arange(2**info.bits) / 2**info.bits)
    return LinkModel(2e-4 * common, gains, (cell,), (rows * columns,), np.abs(gains) / 10, 1e-12)


def beam_record(name="0001-beam", users=("user1",), info=None, link=None, readings=20, **changes):
    """A finished beam on one surface whose readings are exactly those of `link`, for every user."""
    info = info or surface()
    link = link or sloped_link(info)
    record, rng = Record(name, users, [info], **changes), np.random.default_rng(0)

    def expanded(states):
        return [np.kron(states.reshape(info.rows // info.block[0], -1), np.ones(info.block))]

    for _ in range(readings):
        states = rng.integers(2**info.bits, size=len(link.gains))
        record.read(link.power_db(states), purpose="random", grids=expanded(states))
    best = (link.terms * np.conj(link.direct)).real.argmax(axis=1)
    power_db = float(link.power_db(best))
    record.read(power_db, purpose="verify", grids=expanded(best))
    figures = {"power_db": power_db, "unit": "dBm", "gain_db": 12.34, "zeros_db": None}
    summary = figures | {
        "method": "auto",
        "notes": [f"a note on {users[0]}"],
        "patterns": {info.name: record.hex(expanded(best))[0]},
        "users": dict.fromkeys(users, figures),
    }
    models = {user: model_to_json(link) for user in users}
    record.add(Result(record.time_s, summary, models), End(record.time_s, "finished"))
    return record
