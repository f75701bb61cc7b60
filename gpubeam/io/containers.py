"""The .npy and HDF5 containers, which hold voltages, gains and beams alike."""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubeam.dtypes import Shape

_NPY_MAGIC, _HDF5_MAGIC = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"


def first_bytes(path: Path, count: int = 4096) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def stamp(path: Path) -> tuple[int, int, int] | None:
    """A value that changes when a file is rewritten or replaced, or None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def is_npy(path: Path) -> bool:
    return first_bytes(path).startswith(_NPY_MAGIC)


class NpyHeader(NamedTuple):
    shape: Shape
    is_fortran: bool
    dtype: np.dtype[Any]
    offset: int  # of the data, in bytes


def read_npy_header(path: Path) -> NpyHeader:
    with path.open("rb") as file:
        try:
            npy: Any = np.lib.format  # Not every NumPy annotates it.
            is_old = npy.read_magic(file) == (1, 0)
            read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, is_fortran, dtype = read(file)
        except Exception as error:  # NumPy lets its tokenizer's errors through.
            raise ValueError(
                f"{path}, header at byte 0: not a .npy header ({str(error)[:80]!r})"
            ) from None
        kinds = {dtype[name].kind for name in dtype.names} if dtype.names else {dtype.kind}
        if not kinds <= set("biufc") or min(shape, default=0) < 0:
            raise ValueError(
                f"{path}, header at byte 0: {dtype} {shape} is not an array of numbers"
            )
        return NpyHeader(shape, is_fortran, dtype, file.tell())


def check_npy_is_whole(path: Path, header: NpyHeader) -> None:
    needed = header.offset + math.prod(header.shape) * header.dtype.itemsize
    if (size := path.stat().st_size) < needed:
        raise ValueError(
            f"{path}, header at byte 0: {header.shape} needs {needed:,} bytes, "
            f"and the file has {size:,}"
        )


def is_hdf5(path: Path) -> bool:
    """The signature is at the start, or after a user block of 512 bytes times a power of two."""
    with path.open("rb") as file:
        place, size = 0, os.fstat(file.fileno()).st_size
        while place < size:
            file.seek(place)
            if file.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC:
                return True
            place = 2 * place or 512
    return False


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    first_bytes(path)  # so that a missing file gets the system's plain message
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        try:
            # A file that a recorder is writing in SWMR mode opens only in that mode.
            file = h5py.File(path, "r", swmr=True)
        except (OSError, RuntimeError):
            raise ValueError(f"{path} is not a readable HDF5 file: {error}") from None
    with file:
        yield file


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def find_dataset(file: Any, name: str, *, or_only: bool = False) -> Any:
    """The dataset `name`; with `or_only`, a file's only dataset serves whatever it is called."""
    found = file.get(name)
    if getattr(found, "shape", None) is None:
        names = [key for key in file if getattr(file.get(key), "shape", None) is not None]
        if not (or_only and len(names) == 1):
            listed = ", ".join(map(repr, names[:20])) or "none"
            raise ValueError(f"{file.filename} has no dataset {name!r}; it has {listed}")
        found = file[names[0]]
    check_filters(found)
    return found


def check_filters(dataset: Any) -> None:
    """Loads the filters that a dataset was compressed with, or says which one is missing."""
    import h5py

    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        number, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            raise ValueError(
                f"{dataset.file.filename} needs the HDF5 filter {number} ({as_text(name)[:60]}); "
                "for the usual ones, such as bitshuffle, run: pip install hdf5plugin"
            )
