"""Decibels, frequencies and array types, which every layer uses."""
