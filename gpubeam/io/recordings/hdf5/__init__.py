"""Voltages in HDF5."""
