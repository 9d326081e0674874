"""Maximise the weighted sum-rate on your own channels, and see what each bit of phase is worth."""

import numpy as np

import irsctl

rng = np.random.default_rng(0)


def hop(to, source, distance_m, arrival_deg, departure_deg):
    """A made-up millimetre-wave channel between arrays of rows x columns. Put your own arrays here."""
    gain = 30 * irsctl.path_gain(distance_m)
    angles = {"arrival_deg": (arrival_deg, 0), "departure_deg": (departure_deg, 0)}
    return irsctl.saleh_valenzuela(to, source, rng, gain=gain, **angles)


def surface(bearing_deg):
    """G from eight antennas to 16 x 16 elements, and Hr from those to two users."""
    G = hop((16, 16), (1, 8), 20, 10, bearing_deg)
    Hr = np.vstack([hop((1, 1), (16, 16), 10, 0, towards_deg) for towards_deg in (-30, 40)])
    return G, Hr


G, Hr = irsctl.join_surfaces([surface(-25), surface(25)])
for bits in (None, 2, 1):
    found = irsctl.solve(G, Hr, power=1000, noise=10**-8.5, weights=[1, 2], bits=bits)  # both in mW
    sinr_db = np.round(10 * np.log10(found.sinr), 1)
    print(f"bits {bits}: {found.rate:.2f} bit/s/Hz, SINRs {sinr_db} dB")
