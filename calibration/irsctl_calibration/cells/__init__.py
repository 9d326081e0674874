"""Unit cells: the reflection of each state over frequency."""
