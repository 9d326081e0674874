"""One pattern for a whole frame of a fading link, with a precoder for each slot from outdated CSI."""

import numpy as np

import irsctl

# The lines of sight: from four antennas to an 8 x 8 surface, and on to one user with two antennas.
G = np.outer(irsctl.planar_response((8, 8), -20), irsctl.linear_response(4, 30))
Hr = np.outer(irsctl.linear_response(2, 10), irsctl.planar_response((8, 8), 35))
Hd = 8 * np.outer(irsctl.linear_response(2, -50), irsctl.linear_response(4, -10))

correlation = irsctl.jakes_correlation(doppler_hz=100, delay_s=1e-3)
frame = irsctl.solve_two_timescale(G, Hr, Hd, kappa=0.87, correlation=correlation, noise=10, bits=2)

print(f"correlation {correlation:.2f}, {frame.streams} streams; mean rates on fresh samples:")
print(f"  at the start    {frame.start_rate:.2f} bit/s/Hz, and {frame.method_rate:.2f} after the swarm")
for scheme, rate in frame.rates.items():
    print(f"  {scheme:<15} {rate:.2f} bit/s/Hz")
print(frame.states.reshape(8, 8))
