"""Solvers for a frame of fading slots: SVD-ZF in each slot, and rsPSO or gradients for the frame."""
