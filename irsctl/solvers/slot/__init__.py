"""Solvers for one slot, whose channel is known: AO, SDP and UCMO."""
