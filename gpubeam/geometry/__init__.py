"""Antenna arrays, lattices, directions, the site, and instrument presets."""
