"""Solvers for a frame of fading slots: SVD-ZF and rsPSO."""
