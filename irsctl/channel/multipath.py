"""The Saleh-Valenzuela channel: a line of sight and a few scattered plane waves."""

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.channel.geometry import planar_response
from irsctl_units.arrays import Complexes


def saleh_valenzuela(
    receiver_shape: tuple[int, int],
    transmitter_shape: tuple[int, int],
    rng: np.random.Generator,
    *,
    arrival_deg: tuple[float, float] = (0.0, 0.0),
    departure_deg: tuple[float, float] = (0.0, 0.0),
    gain: float = 1.0,
    echoes: int = 2,
    echo_amplitude: float = 0.01,
) -> Complexes:
    """Return the (receiving elements, transmitting elements) channel between two half-wavelength arrays.

    Shapes are rows x columns: (1, n) is a linear array and (1, 1) one antenna. The line of sight has the
    power `gain`, a random phase and the given (azimuth, elevation) at each end. Each echo has random angles
    and a Rayleigh amplitude whose RMS is `echo_amplitude` times that of the line of sight.
    """
    if gain < 0 or echoes < 0:
        raise ValueError(
            f"gain is {gain} and echoes is {echoes}. Neither may be negative; gain is not in dB."
        )
    amplitudes = [np.exp(2j * np.pi * rng.random()), *(echo_amplitude * complex_normal(rng, (echoes,)))]
    scattered = rng.uniform((-90, -45), (90, 45), size=(2, echoes, 2))
    arriving = np.array([planar_response(receiver_shape, *at) for at in (arrival_deg, *scattered[0])])
    leaving = np.array([planar_response(transmitter_shape, *at) for at in (departure_deg, *scattered[1])])
    return np.sqrt(gain) * (arriving.T * amplitudes) @ leaving
