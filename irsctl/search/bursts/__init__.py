"""Strategies that learn the links from bursts, and check them with ordinary readings."""
