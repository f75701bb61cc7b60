"""Beams in HDF5. docs/files.md describes the layout."""

import io
import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.dtypes import FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.io.arrays import as_text, open_hdf5

FORMAT, FORMAT_VERSION = "gpubeam beams", 1
_UNITS = {
    "power": "squared sample units, times the squared gains",
    "counts": "samples",
    "times": "s",
    "frequencies": "Hz",
    "directions": "unit vector (east, north, up)",
    "array/basis": "m",
    "array/positions": "m",
}


@dataclass(frozen=True, eq=False)
class StoredBeams:
    """The content of an output file of `gpubeam run`."""

    power: FloatArray  # float32 (time, channel, [product,] beam or *fft_shape)
    counts: IntArray  # (time, channel) samples kept in each average
    times: FloatArray  # s from the recording's first sample to the centre of each average
    frequencies: FloatArray  # Hz
    directions: FloatArray | None  # (beam, 3); None for FFT beams and for baseline weights
    beam_names: list[str] | None
    products: tuple[str, ...]
    array: AntennaArray
    antenna_names: list[str] | None
    time_step: float  # s
    start_mjd: float | None  # UTC, of the recording's first sample
    settings: dict[str, Any]
    complete: bool = True


class _Forgiving(io.FileIO):
    """Keeps a failed write from HDF5, which can neither close nor forget a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        left = view
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


class BeamWriter:
    """Writes a file like `empty`, which has no rows, and then adds rows to it."""

    def __init__(self, path: Path, empty: StoredBeams) -> None:
        import h5py

        self._raw = _Forgiving(path, "x+")
        file = self._file = h5py.File(self._raw, "w", rdcc_nbytes=0)
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, complete=False)
        file.attrs.update(time_step=empty.time_step, products=list(empty.products))
        file.attrs["settings"] = json.dumps(empty.settings, default=str)
        if empty.start_mjd is not None:
            file.attrs["start_mjd"] = empty.start_mjd
        for name in ("power", "counts", "times"):
            rows = getattr(empty, name)
            shape, row_bytes = rows.shape[1:], rows.itemsize * int(np.prod(rows.shape[1:]))
            chunks = [max(1, min(1024, 2**16 // row_bytes)), *shape]
            if row_bytes > 2**24:
                chunks[1] = 1
            file.create_dataset(
                name, rows.shape, rows.dtype, maxshape=(None, *shape), chunks=tuple(chunks)
            )
        tables = {
            "frequencies": empty.frequencies,
            "directions": empty.directions,
            "beam_names": empty.beam_names,
            "array/cells": empty.array.cells,
            "array/basis": empty.array.basis,
            "array/positions": as_positions(empty.array),
            "array/names": empty.antenna_names,
        }
        for name, table in tables.items():
            if table is not None:
                file.create_dataset(
                    name, data=table, dtype=h5py.string_dtype() if "names" in name else None
                )
        for name in _UNITS.keys() & {*file, *(f"array/{key}" for key in file["array"])}:
            file[name].attrs["units"] = _UNITS[name]
        self._datasets = [file[name] for name in ("power", "counts", "times")]

    def append(self, power: FloatArray, counts: IntArray, times: FloatArray) -> None:
        for dataset, rows in zip(self._datasets, (power, counts, times), strict=True):
            end = len(dataset)
            dataset.resize(end + len(rows), axis=0)
            dataset[end:] = rows
            self._check()

    def close(self, *, complete: bool) -> None:
        if self._raw.closed:
            return
        with self._raw:
            self._file.flush()
            # Only once all the rest is on the disk may the file say that it is whole.
            if complete and self._raw.error is None:
                os.fsync(self._raw.fileno())
                self._file.attrs.modify("complete", True)
            self._file.close()
        self._check()

    def _check(self) -> None:
        if self._raw.error is not None:
            raise OSError(self._raw.error.errno, self._raw.error.strerror, self._raw.name)


def is_beam_file(path: Path) -> bool:
    import h5py

    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return as_text(file.attrs.get("format")) == FORMAT


def read_beams(path: str | os.PathLike[str], *, rows: slice = slice(None)) -> StoredBeams:
    """Reads an HDF5 file that `gpubeam run` wrote, or some `rows` of its time axis.

    A file from a run that was interrupted gives a warning, and has `complete` false.
    """
    with open_hdf5(Path(path)) as file:
        attributes = file.attrs
        if as_text(attributes.get("format")) != FORMAT:
            raise ValueError(f"{path} is not a file of beams from gpubeam")
        try:
            if attributes["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {attributes['format_version']}, and this gpubeam "
                    f"reads up to {FORMAT_VERSION}; upgrade gpubeam"
                )
            array = AntennaArray(file["array/cells"][()], file["array/basis"][()])
            beam_names, antenna_names = (
                file[name].asstr()[()].tolist() if name in file else None
                for name in ("beam_names", "array/names")
            )
            stored = StoredBeams(
                **{name: file[name][rows] for name in ("power", "counts", "times")},
                frequencies=file["frequencies"][()],
                directions=file["directions"][()] if "directions" in file else None,
                beam_names=beam_names,
                products=tuple(map(as_text, attributes["products"])),
                array=array._surveyed_at(file["array/positions"][()]),
                antenna_names=antenna_names,
                time_step=float(attributes["time_step"]),
                start_mjd=float(attributes["start_mjd"]) if "start_mjd" in attributes else None,
                settings=json.loads(attributes["settings"]),
                complete=bool(attributes["complete"]),
            )
        except (KeyError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    if not stored.complete:
        warnings.warn(f"{path} is incomplete: the run that wrote it did not finish", stacklevel=2)
    return stored
