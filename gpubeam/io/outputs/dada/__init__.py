"""Voltage beams as PSRDADA."""
