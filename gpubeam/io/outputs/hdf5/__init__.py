"""Beam powers in HDF5. docs/files.md describes the layout."""
