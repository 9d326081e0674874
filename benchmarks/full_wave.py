"""Rooms whose panel is an array of loaded dipoles over a ground plane, solved by NEC-2 (Debian's nec2c).

They are a source of truth about mutual coupling that owes nothing to irsctl's own model. Each port is
excited in turn to give the impedance matrix Z, and a pattern's field is then
`direct + pickup @ inv(Z + diag(loads[states])) @ feed`. Lengths are in wavelengths.

    python -m benchmarks.full_wave
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np

from irsctl.api.optimize import Optimum, optimize
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.baselines.methods import BASELINES
from irsctl.search.protocol import Goal, Probe, drive
from irsctl.sim.scenes import Conditions, Scene
from irsctl.solvers.coupled import CoupledResponse, annealed
from irsctl_units.arrays import Complexes, States

_SEGMENTS = 5  # of a dipole, with the port in the middle one; the time grows with their cube
_RADIUS = 0.002
_ANNEALINGS = 3  # for the optimum; more may raise it a little, and take longer
_LEARNING_BUDGET = 2048
_SAMPLES = 48  # random patterns that set a room's level


@dataclass(frozen=True)
class Dipoles:
    """Horizontal dipoles, which lie along the rows."""

    pitch: tuple[float, float]  # across and down
    length: float
    height: float
    shape: tuple[int, int] = (16, 16)

    def deck(self) -> str:
        """Return NEC-2's input, at the frequency whose wavelength is one metre."""
        places = np.indices(self.shape).reshape(2, -1).T[:, ::-1] * self.pitch
        wires = [
            f"GW {tag} {_SEGMENTS} {x:.4f} {y:.4f} {self.height} {x + self.length:.4f} {y:.4f} {self.height} "
            f"{_RADIUS}"
            for tag, (x, y) in enumerate(places, 1)
        ]
        sources = [f"EX 0 {tag} {_SEGMENTS // 2 + 1} 0 1 0\nXQ" for tag in range(1, len(places) + 1)]
        return "\n".join(["CE", *wires, "GE 1", "GN 1", "FR 0 1 0 0 299.8 0", *sources, "EN", ""])


HALF_WAVE = Dipoles((0.5, 0.5), 0.30, 0.10)
OPEN_SOURCE_RIS = Dipoles((0.37, 0.24), 0.30, 0.10)
THIRD_WAVE = Dipoles((0.33, 0.33), 0.28, 0.15)

# Panels, as dipoles and each state's load in ohms. A lone dipole has a resistance of 7 to 13 ohms.
ONE_BIT, TWO_BITS = (2 + 10j, 2 - 10j), (3 + 18j, 3 + 3j, 3 - 3j, 3 - 18j)
LOOSE = [(HALF_WAVE, ONE_BIT), (HALF_WAVE, TWO_BITS)]
DENSE = [
    (OPEN_SOURCE_RIS, ONE_BIT),
    (OPEN_SOURCE_RIS, TWO_BITS),
    (OPEN_SOURCE_RIS, (5, 5 - 200j)),
    (THIRD_WAVE, (4 + 45j, 4 + 7j, 4 - 7j, 4 - 45j)),
]


@cache
def impedance_matrix(dipoles: Dipoles) -> Complexes:
    """Return the (N, N) impedances between the ports, in ohms. They are kept in the user's cache folder."""
    deck = dipoles.deck()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "irsctl-nec"
    path = folder / f"{hashlib.sha256(deck.encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as work:
            Path(work, "in.nec").write_text(deck, encoding="ascii")
            subprocess.run(["nec2c", "-iin.nec", "-oout.txt"], cwd=work, check=True, capture_output=True)
            admittance = _port_currents(Path(work, "out.txt").read_text("ascii"), int(np.prod(dipoles.shape)))
            np.save(Path(work, "z.npy"), np.linalg.inv((admittance + admittance.T) / 2))
            Path(work, "z.npy").replace(path)
    return np.load(path)


def _port_currents(output: str, ports: int) -> Complexes:
    """Return (ports, ports) currents, with one row for each excitation."""
    currents = []
    for table in output.split("CURRENTS AND LOCATION")[1:]:
        lines = [line for line in table.splitlines() if line[:6].strip().isdigit()][: ports * _SEGMENTS]
        currents.append(
            [complex(*map(float, line.split()[-4:-2])) for line in lines[_SEGMENTS // 2 :: _SEGMENTS]]
        )
    return np.array(currents)


class FullWaveScene(Scene):
    """A scene whose panel is NEC-2's. The search is still told that its cell is ideal.

    Each state's load is one of `loads_ohm`, in series with the reactance that tunes a lone dipole.
    """

    def __init__(
        self, dipoles: Dipoles, loads_ohm: tuple[complex, ...], conditions: Conditions, seed: int
    ) -> None:
        bits = len(loads_ohm).bit_length() - 1
        super().__init__(replace(conditions, shape=dipoles.shape, pitch=dipoles.pitch, bits=bits), seed)
        impedances = impedance_matrix(dipoles)
        own = impedances.diagonal().mean()
        loads = np.array(loads_ohm) - 1j * own.imag
        self.reflection = np.tile(own.real / (own + loads), (self.rig.size, 1))
        scattering = (own * np.eye(self.rig.size) - impedances) / own.real
        feed = replace(self.paths, scrambling=np.ones_like(self.paths.scrambling)).incoming()
        self.truth = replace(self.truth, incoming=feed, reflection=self.reflection, scattering=scattering)
        rng = np.random.default_rng([seed, 1])
        fields = self.field(np.array([self.rig.random_states(rng) for _ in range(_SAMPLES)]))
        scale = np.sqrt(self.rig.size / fields.var(axis=0))
        self.truth = replace(self.truth, outgoing=scale[:, None] * self.truth.outgoing)

    def optimized(self, budget: int, seed: int, coupling: dict | None = None) -> Optimum:
        """Return what `irsctl.optimize` finds, told only the shape, the bits, the pitch and any coupling."""
        room = self.conditions

        def measure(states: States) -> float:
            return self.observe(Probe(states.ravel())).power_db[0]

        return optimize(
            measure, room.shape, room.bits, budget, seed, pitch_wavelengths=room.pitch, coupling=coupling
        )

    def best_states(self, user: int = 0) -> States:
        """Return the best pattern that annealing finds on the true model, from the best of several climbs."""
        truth, rng = self.truth, np.random.default_rng(0)
        ports = truth.direct[[user], 0], truth.outgoing[[user]], truth.incoming.T[:1]
        assert truth.scattering is not None
        best = CoupledResponse(truth.scattering, truth.reflection, super().best_states(user), *ports)
        for _ in range(_ANNEALINGS):
            best = annealed(best, rng)
        return best.states


def _print_row(name: str, panels: list, couplings: list, room: Conditions, budget: int, seeds: range) -> None:
    """Print how far below the optimum each method ends, in rooms that take the panels in turn."""
    runs = []
    for seed in seeds:
        scene = FullWaveScene(*panels[seed % len(panels)], room, seed)
        coupling, optimum_db = couplings[seed % len(panels)], scene.optimum_db()
        found = {"auto": scene.optimized(budget, seed, coupling).states.ravel()}
        found["linear"] = scene.optimized(budget, seed).states.ravel() if coupling else found["auto"]
        for method in BASELINES:
            search = find_beam(scene.rig, Goal(), np.random.default_rng(seed), method=method, budget=budget)
            found[method] = drive(search, scene.observe).states
        runs.append({key: optimum_db - scene.power_db(states)[0] for key, states in found.items()})
    figures = {key: np.quantile([run[key] for run in runs], (0.5, 1)) for key in runs[0]}
    best = min(BASELINES, key=lambda method: figures[method][0])
    cells = (f"{figures[key][0]:.1f} / {figures[key][1]:.1f}" for key in ("auto", "linear", best))
    print(f"{name:36}{budget:9}", *(f"{cell:>14}" for cell in cells), best, flush=True)


def print_table(rooms: int, first_seed: int) -> None:
    """Print the shortfalls in `rooms` rooms of each kind. Each dense panel is first learned in another."""
    if not shutil.which("nec2c"):
        print("The full-wave rooms need the program nec2c, which is not installed.")
        return
    sight, rich, seeds = Conditions(), Conditions("rich"), range(first_seed, first_seed + rooms)
    print(f"NEC-2 dipoles: dB below the optimum, median / worst of {rooms} rooms")
    print(f"{'':36}{'readings':>9} {'default':>14} {'no coupling':>14} {'best baseline':>14}")
    _print_row("half a wavelength, line of sight", LOOSE, [None] * len(LOOSE), sight, 64, seeds)
    couplings = [
        FullWaveScene(*panel, (rich, sight, sight, rich)[index], seed)
        .optimized(_LEARNING_BUDGET, seed)
        .coupling
        for index, (panel, seed) in enumerate(zip(DENSE, count(seeds.stop), strict=False))
    ]
    _print_row("dense, line of sight", DENSE, couplings, sight, 128, seeds)
    _print_row("dense, rich scattering", DENSE, couplings, rich, 768, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=10_000)
    given = parser.parse_args()
    print_table(given.rooms, given.first_seed)


if __name__ == "__main__":
    main()
