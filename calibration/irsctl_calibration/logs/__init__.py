"""Measurement logs from any rig."""
