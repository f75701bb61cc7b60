"""Gains, masks, windows and other arrays in .npy and HDF5 files."""

from pathlib import Path

import numpy as np

from gpubeam.checks import MAX_TABLE_BYTES, check_limit
from gpubeam.dtypes import AnyArray
from gpubeam.io import containers


def load_array(path: Path | AnyArray, name: str) -> AnyArray:
    """A .npy file, mapped; or the dataset `name` of an HDF5 file, or its only one.

    An array that stands in place of a file is given back.
    """
    if not isinstance(path, Path):
        return path
    if containers.is_npy(path):
        containers.check_npy_is_whole(path, containers.read_npy_header(path))
        return np.asarray(np.load(path, mmap_mode="r"))
    if not containers.is_hdf5(path):
        raise ValueError(f"{path} must be a .npy or HDF5 file of {name}")
    with containers.open_hdf5(path) as file:
        dataset = containers.find_dataset(file, name, or_only=True)
        check_limit(f"{path}: the size of {name} in bytes", dataset.nbytes, MAX_TABLE_BYTES)
        return np.asarray(dataset[()])
