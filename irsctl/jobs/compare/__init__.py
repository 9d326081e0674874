"""Comparing search methods on one bench."""
