"""The channel from one capture of a burst: carrier, clock, phase and least squares."""
