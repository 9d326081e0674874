"""Drivers for surfaces on a serial port."""
