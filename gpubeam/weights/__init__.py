"""Regridding and window weights: host side, float64, pure functions."""
