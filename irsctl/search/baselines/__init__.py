"""Baseline methods, which fit no model."""
