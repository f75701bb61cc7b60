"""Visibilities, beam response, noise, localization and simulation."""
