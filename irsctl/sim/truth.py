"""The true channel of a simulated room: what any pattern gives, and which pattern is best."""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.sim.propagation import wave
from irsctl.solvers.coupled import CoupledResponse, aligned_starts, log_amplitude
from irsctl.solvers.discrete import best_pattern, climb
from irsctl_units.arrays import Complexes, Reals, States

MAX_COUPLED_ELEMENTS = 1024  # each reading of a coupled panel solves a dense system of this size


@dataclass(frozen=True, eq=False)
class TrueChannel:
    """field = direct + outgoing @ inv(inv(diag(reflection)) - scattering) @ incoming, users x antennas."""

    direct: Complexes  # (U, A)
    outgoing: Complexes  # (U, N)
    incoming: Complexes  # (N, A)
    reflection: Complexes  # (N, S) of each element in each state, faults included
    scattering: Complexes | None = None  # (N, N) mutual coupling between the elements

    def channel(self, states: States) -> Complexes:
        """Return the (..., U, A) effective channel for (..., N) patterns."""
        reflection = self.reflection[np.arange(len(self.reflection)), states]
        if self.scattering is None:
            return self.direct + np.tensordot(
                reflection, self.outgoing.T[:, :, None] * self.incoming[:, None], 1
            )
        if reflection.ndim > 1:  # one at a time, to bound the memory
            return np.array([self.channel(pattern) for pattern in states])
        system = np.eye(len(reflection)) - reflection[:, None] * self.scattering
        return self.direct + self.outgoing @ np.linalg.solve(system, reflection[:, None] * self.incoming)

    def of(self, user: int, weights: Complexes) -> "TrueChannel":
        """Return one user's channel under the (A,) transmit `weights`, as if from one antenna."""
        return replace(
            self,
            direct=self.direct[[user]] @ weights[:, None],
            outgoing=self.outgoing[[user]],
            incoming=self.incoming @ weights[:, None],
        )

    def faded(self, share: float, direct: Complexes, elements: Complexes) -> "TrueChannel":
        """Return the channel with `share` of each path's power replaced by (U, A) and (U, N) unit fades."""
        steady, varying = np.sqrt(1 - share), np.sqrt(share)
        return replace(
            self,
            direct=self.direct * (steady + varying * direct),
            outgoing=self.outgoing * (steady + varying * elements),
        )

    def best_states(self, controls: np.ndarray | None = None) -> States:
        """Return the best pattern for the first user and antenna; `controls` numbers each element's gang.

        It is exact without coupling. With coupling it is the best of several climbs.
        """
        controls = np.arange(len(self.reflection)) if controls is None else controls
        terms = np.zeros((controls.max() + 1, self.reflection.shape[1]), complex)
        np.add.at(terms, controls, (self.outgoing[0] * self.incoming[:, 0])[:, None] * self.reflection)
        states = best_pattern(self.direct[0, 0], terms)[controls]
        if self.scattering is None or len(terms) < len(controls):
            return states
        ports = self.direct[0, :1], self.outgoing[:1], self.incoming.T[:1]
        starts = aligned_starts(self.direct[0, 0], terms)
        responses = [CoupledResponse(self.scattering, self.reflection, start, *ports) for start in starts]
        return max(responses, key=lambda response: climb(response, log_amplitude)[-1]).states


def scattering_matrix(elements: Reals, strength: float) -> Complexes | None:
    """Return the (N, N) mutual coupling of elements at (N, 3) positions, or None for a `strength` of 0.

    A nearest neighbour couples with a quarter of `strength`, and the others as the inverse square of their
    distance, as dipoles over a ground plane do.
    """
    if not strength or len(elements) < 2:
        return None
    if len(elements) > MAX_COUPLED_ELEMENTS:
        raise ValueError(
            f"coupling is simulated for up to {MAX_COUPLED_ELEMENTS:,} elements. Give fewer, or no coupling."
        )
    distances = np.linalg.norm(elements[:, None] - elements, axis=2)
    apart = np.where(distances > 0, distances, np.inf)
    return strength / 4 * (apart.min() / apart) ** 2 * 1j * wave(distances)


def break_elements(
    reflection: Complexes, dead: float, stuck: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Make shares of an (N, S) table dead and stuck, in place, and return those elements' numbers."""
    size, states = reflection.shape
    order, first = rng.permutation(size), round(dead * size)
    dead_ones, stuck_ones = order[:first], order[first : first + round(stuck * size)]
    reflection[dead_ones] = 0
    reflection[stuck_ones] = reflection[stuck_ones, rng.integers(states, size=len(stuck_ones))][:, None]
    return dead_ones, stuck_ones
