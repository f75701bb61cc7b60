"""Tells a recording's format, and opens it."""

import re
from pathlib import Path

from gpubeam.io.arrays import HDF5_MAGIC, NPY_MAGIC, first_bytes, open_hdf5_voltages, open_npy
from gpubeam.io.binary import open_binary
from gpubeam.io.dada import open_dada
from gpubeam.io.guppi import open_guppi
from gpubeam.io.recording import Description, Recording

_OPENERS = {
    "guppi": open_guppi,
    "dada": open_dada,
    "npy": open_npy,
    "hdf5": open_hdf5_voltages,
    "binary": open_binary,
}
FILE_FORMATS = tuple(_OPENERS)
_SUFFIXES = {".raw": "guppi", ".dada": "dada", ".npy": "npy", ".h5": "hdf5", ".hdf5": "hdf5"}


def _guess_format(path: Path) -> str:
    """By content, and then by suffix, so that a damaged header is not read as samples."""
    start = first_bytes(path, 4096)
    if start.startswith(NPY_MAGIC):
        return "npy"
    if start.startswith(HDF5_MAGIC):
        return "hdf5"
    if re.match(rb"[A-Z][A-Z0-9_ -]{7}=[ -~]{71}", start):
        return "guppi"
    if re.search(rb"^(HDR_SIZE|HDR_VERSION|UTC_START)\s", start, re.M):
        return "dada"
    return _SUFFIXES.get(path.suffix.lower(), "binary")


def open_recording(path: Path, stated: Description) -> Recording:
    """The path "-" is standard input, which has no header."""
    if str(path) == "-":
        if stated.file_format not in (None, "binary"):
            raise ValueError(f"standard input must be headerless binary, not {stated.file_format}")
        return open_binary(None, stated)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; to read a pipe, give - and redirect it")
    return _OPENERS[stated.file_format or _guess_format(path)](path, stated)
