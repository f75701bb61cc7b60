"""Recordings of voltages. `formats` lists one module for each format."""
