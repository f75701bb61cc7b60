"""Antenna arrays, lattice fitting, directions and instrument presets."""
