"""Voltages in a .npy file."""

import math
import warnings
from functools import partial
from pathlib import Path

from gpubeam.io import containers
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents, Header
from gpubeam.io.recordings.storage import array_storage
from gpubeam.io.recordings.timeline import ByteSpan, Segment, blocks_in_files, join

SUFFIXES: tuple[str, ...] = (".npy",)
OWN_OPTIONS: tuple[str, ...] = ()


def recognizes(path: Path) -> bool:
    return containers.is_npy(path)


def read(path: Path, stated: Description) -> Contents:
    shape, is_fortran, dtype, offset = header = containers.read_npy_header(path)
    storage, n_samples = array_storage(path, shape, dtype, stated)
    n_bytes = path.stat().st_size - offset
    if n_bytes < math.prod(shape) * dtype.itemsize and storage.axes[0] == "time" and not is_fortran:
        (segment,) = blocks_in_files([ByteSpan(path, offset, n_bytes)], storage, 1)
        message = f"{path} is cut short: it holds {segment.length:,} of {n_samples:,} samples"
        warnings.warn(message, stacklevel=2)
    else:
        containers.check_npy_is_whole(path, header)
        whole = partial(
            storage.read_file, path, offset, n_samples, order="F" if is_fortran else "C"
        )
        segment = Segment(0, n_samples, whole)
    return Contents((path,), storage.layout, Header(), *join([segment], storage.layout))
