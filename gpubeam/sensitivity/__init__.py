"""Beam shapes, noise, losses and radiometry."""
