"""Voltages, gains and other arrays in .npy and HDF5 files."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.checks import MAX_CHANNELS, MAX_TABLE_BYTES, as_real, as_scalar, check_limit
from gpubeam.dtypes import AnyArray, Shape
from gpubeam.formats import AXES, Layout
from gpubeam.io.binary import body_reader, read_block
from gpubeam.io.recording import Description, Header, Recording, make_recording, select

NPY_MAGIC, HDF5_MAGIC = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"


def first_bytes(path: Path, count: int = 8) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    first_bytes(path)  # a missing file gets the plain message
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(f"{path} is not a readable HDF5 file: {error}") from None
    with file:
        yield file


def as_text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _find_dataset(file: Any, name: str, path: Path, *, or_only: bool) -> Any:
    names = [key for key in file if hasattr(file.get(key), "dtype")]
    found = file.get(names[0] if or_only and len(names) == 1 else name)
    if getattr(found, "shape", None) is None:
        raise ValueError(
            f"{path} has no dataset {name!r}; it has {', '.join(map(repr, names[:20])) or 'none'}"
        )
    return found


def _npy_header(path: Path) -> tuple[Shape, bool, np.dtype[Any], int]:
    with path.open("rb") as file:
        try:
            is_old = np.lib.format.read_magic(file) == (1, 0)
            read: Any = (
                np.lib.format.read_array_header_1_0
                if is_old
                else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran, dtype = read(file)
        except Exception as error:  # NumPy lets its tokenizer's errors through.
            raise ValueError(
                f"{path}, header at byte 0: not a .npy header ({str(error)[:80]!r})"
            ) from None
        if dtype.kind not in "biufc" or min(shape, default=0) < 0:
            raise ValueError(
                f"{path}, header at byte 0: {dtype} {shape} is not an array of numbers"
            )
        return shape, is_fortran, dtype, file.tell()


def _check_whole(path: Path, shape: Shape, dtype: np.dtype[Any], offset: int) -> None:
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if size < needed:
        raise ValueError(
            f"{path}, header at byte 0: {shape} needs {needed:,} bytes, and the file has {size:,}"
        )


def load_array(path: Path, name: str) -> AnyArray:
    """A .npy file, mapped; or the dataset `name` of an HDF5 file, or its only one."""
    if first_bytes(path).startswith(NPY_MAGIC):
        shape, _, dtype, offset = _npy_header(path)
        _check_whole(path, shape, dtype, offset)
        return np.asarray(np.load(path, mmap_mode="r"))
    if first_bytes(path) != HDF5_MAGIC:
        raise ValueError(f"{path} must be a .npy or HDF5 file of {name}")
    with open_hdf5(path) as file:
        dataset = _find_dataset(file, name, path, or_only=True)
        check_limit(f"{path}: the size of {name} in bytes", dataset.nbytes, MAX_TABLE_BYTES)
        return np.asarray(dataset[()])


def _layout(
    path: Path, shape: Shape, dtype: np.dtype[Any], stated: Description
) -> tuple[Layout, int]:
    axes, sample_format = stated.axes or AXES, stated.sample_format
    if sample_format is None:
        is_paired = dtype.name in ("int8", "int16") and shape[len(axes) :] == (2,)
        sample_format = dtype.name if is_paired else "complex"
    sizes = dict(zip(axes, shape, strict=False))
    try:
        if 0 in shape or sizes.get("pol", 1) > 2:
            raise ValueError(
                f"the shape {shape} does not fit the axes {','.join(axes)}; see --axes"
            )
        counts = sizes.get("channel", 1), sizes.get("pol", 1), sizes.get("antenna", 1)
        layout = Layout(sample_format, axes, *counts, bool(stated.conjugate))
        return layout, layout.check(shape, dtype)[0]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def open_npy(path: Path, stated: Description) -> Recording:
    shape, is_fortran, dtype, offset = _npy_header(path)
    layout, n_samples = _layout(path, shape, dtype, stated)
    whole, present = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if present < whole and layout.time_axis == 0 and not is_fortran:
        body = body_reader(path, offset, present, layout, dtype, None)
        warnings.warn(
            f"{path} is cut short: it holds {body[0]:,} of {n_samples:,} samples", stacklevel=2
        )
        return make_recording(str(path), (path,), layout, Header(), stated, *body)
    _check_whole(path, shape, dtype, offset)

    def read(channels: slice, most: int) -> Iterator[AnyArray]:
        times = range(0, n_samples, most)
        return read_block(
            path, offset, layout, dtype, n_samples, times, channels, "F" if is_fortran else "C"
        )

    return make_recording(str(path), (path,), layout, Header(), stated, n_samples, read)


def open_hdf5_voltages(path: Path, stated: Description) -> Recording:
    with open_hdf5(path) as file:
        dataset = _find_dataset(
            file, stated.dataset or "voltages", path, or_only=stated.dataset is None
        )
        said, name = {**file.attrs, **dataset.attrs}, dataset.name
        if "frequencies" in file:
            table = _find_dataset(file, "frequencies", path, or_only=False)
            check_limit(f"{path}: the number of frequencies", table.size, MAX_CHANNELS)
            said["frequencies"] = table[()]
        if stated.axes is None and "axes" in said:
            names = ",".join(map(as_text, np.atleast_1d(said["axes"])))
            stated = replace(stated, axes=tuple(names.replace(",", " ").split()))
        if stated.sample_format is None and "sample_format" in said:
            stated = replace(stated, sample_format=as_text(said["sample_format"]))
        layout, n_samples = _layout(path, dataset.shape, dataset.dtype, stated)

    def read(channels: slice, most: int) -> Iterator[AnyArray]:
        with open_hdf5(path) as file:
            for start in range(0, n_samples, most):
                yield file[name][select(layout, slice(start, start + most), channels)]

    keys = "channel_width", "sample_time", "start_mjd"
    numbers = [as_scalar(k, as_real(f"{path}: {k}", said[k])) if k in said else None for k in keys]
    header = Header(said.get("frequencies"), *numbers)
    return make_recording(str(path), (path,), layout, header, stated, n_samples, read)
