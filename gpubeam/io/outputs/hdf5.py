"""Beams in HDF5. docs/files.md describes the layout."""

import io
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.io.containers import as_text, is_hdf5, open_hdf5
from gpubeam.io.outputs.stored import Heading, Rows, StoredBeams

SUFFIXES: tuple[str, ...] = (".h5", ".hdf5", ".hdf", ".he5")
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


def file_names(output: Path, heading: Heading) -> list[Path]:
    return [output]


def leftovers(output: Path, n_files: int) -> list[Path]:
    return []


class _Forgiving(io.FileIO):
    """Hides a failed write from HDF5, which can neither close nor forget a file after one."""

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


class _Writer:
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
            "array/live_inputs": empty.live_inputs,
        }
        for name, table in tables.items():
            if table is not None:
                file.create_dataset(
                    name, data=table, dtype=h5py.string_dtype() if "names" in name else None
                )
        for name in _UNITS.keys() & {*file, *(f"array/{key}" for key in file["array"])}:
            file[name].attrs["units"] = _UNITS[name]
        self._datasets = [file[name] for name in ("power", "counts", "times")]
        file.flush()

    def append(self, rows: Rows) -> None:
        """The times go last, so after a kill every row that has a time is whole."""
        for dataset, values in zip(self._datasets, rows, strict=True):
            end = len(dataset)
            dataset.resize(end + len(values), axis=0)
            dataset[end:] = values
            if values is not rows.values:
                self._file.flush()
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


def open_writer(paths: Sequence[Path], heading: Heading) -> _Writer:
    return _Writer(paths[0], heading.beams)


def is_beam_file(path: Path) -> bool:
    if not (path.is_file() and is_hdf5(path)):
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
            # A run that was killed may have written some powers, and not yet their times.
            n_rows = len(file["times"])
            rows = slice(*rows.indices(n_rows)) if len(file["power"]) > n_rows else rows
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
                live_inputs=file["array/live_inputs"][()] if "array/live_inputs" in file else None,
            )
        except (KeyError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    if not stored.complete:
        warnings.warn(f"{path} is incomplete: the run that wrote it did not finish", stacklevel=2)
    return stored


def count_rows(path: Path) -> int:
    with open_hdf5(path) as file:
        return len(file["times"])


def read_in_pieces(path: Path, rows: slice = slice(None)) -> Iterator[StoredBeams]:
    """Some rows of a file, a few tens of megabytes at a time."""
    first_row = read_beams(path, rows=slice(0, 1))
    step = max(1, 2**25 // max(1, first_row.power.nbytes + first_row.counts.nbytes))
    start, stop, _ = rows.indices(count_rows(path))
    for first in range(start, stop, step):
        yield read_beams(path, rows=slice(first, min(first + step, stop)))
