"""Writes beams to HDF5. docs/files.md describes the layout."""

import io
import json
import os
import secrets
from collections.abc import Sequence
from dataclasses import astuple
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.dtypes import AnyArray
from gpubeam.geometry.array import as_positions
from gpubeam.geometry.instant import has_date
from gpubeam.io.containers import as_text, open_hdf5
from gpubeam.io.outputs.hdf5.reading import FORMAT
from gpubeam.io.outputs.stored import Heading, OutputRows, Pointing, StoredBeams, Writer

NAME = "HDF5"
NEEDS_SKY = False
HAS_FILE_PER_BEAM = False
SUFFIXES: tuple[str, ...] = (".h5", ".hdf5", ".hdf", ".he5")
OWN_OPTIONS: tuple[str, ...] = ("rollover", "parts")
START_DECIMALS = 12  # of a second
UNITS = {
    "power": "squared sample units, times the squared gains",
    "counts": "samples",
    "times": "s",
    "frequencies": "Hz",
    "directions": "unit vector (east, north, up)",
    "sources": "degrees (right ascension, declination), ICRS",
    "pointing/times": "s",
    "pointing/directions": "unit vector (east, north, up)",
    "array/phase_error": "rad",
    "array/basis": "m",
    "array/positions": "m",
}


def bits(wanted: int) -> int:
    return 32


def file_names(output: Path, heading: Heading) -> list[Path]:
    return [output]


def is_own(path: Path, output: Path, stretch: int | None) -> bool:
    try:
        with open_hdf5(path) as file:
            is_beams = as_text(file.attrs["format"]) == FORMAT
            written_as = Path(json.loads(file.attrs["settings"])["output"])
    except (KeyError, OSError, TypeError, ValueError):
        return False
    return is_beams and written_as.name == output.name


def write_tables(file: Any, empty: StoredBeams) -> None:
    """All but the rows. A file says version 1 unless a reader of that would misread it."""
    import h5py

    file.attrs.update(
        format=FORMAT, format_version=1, complete=False, identity=secrets.token_hex(8)
    )
    file.attrs.update(time_step=empty.time_step, products=list(empty.products))
    file.attrs["settings"] = json.dumps(empty.settings, default=_as_json)
    if empty.start_mjd is not None:
        file.attrs["start_mjd"] = empty.start_mjd
    if empty.start_time is not None and has_date(empty.start_time):
        file.attrs["start_utc"] = empty.start_time.isoformat(START_DECIMALS)
    if empty.site is not None:
        file.attrs["site"] = astuple(empty.site)
    if empty.phase_centre is not None:
        file.attrs["phase_centre"] = empty.phase_centre
    tables = {
        "frequencies": empty.frequencies,
        "directions": empty.directions,
        "sources": empty.sources,
        "beam_names": empty.beam_names,
        "array/cells": empty.array.cells,
        "array/basis": empty.array.basis,
        "array/positions": as_positions(empty.array),
        "array/names": empty.antenna_names,
        "array/live_inputs": empty.live_inputs,
        "array/input_weights": empty.input_weights,
        "array/phase_error": empty.phase_error,
    }
    for name, table in tables.items():
        if table is not None:
            file.create_dataset(
                name, data=table, dtype=h5py.string_dtype() if "names" in name else None
            )
            file[name].attrs.update({"units": UNITS[name]} if name in UNITS else {})


def _as_json(setting: object) -> float | str:
    return float(setting) if isinstance(setting, Decimal | Fraction) else str(setting)


def _growing(file: Any, name: str, like: AnyArray) -> Any:
    shape, row_bytes = like.shape[1:], like.itemsize * int(np.prod(like.shape[1:]))
    chunks = [max(1, min(1024, 2**16 // row_bytes)), *shape]
    if row_bytes > 2**24:
        chunks[1] = 1
    dataset = file.create_dataset(
        name, (0, *shape), like.dtype, maxshape=(None, *shape), chunks=tuple(chunks)
    )
    dataset.attrs["units"] = UNITS[name]
    return dataset


def _extend(dataset: Any, values: AnyArray) -> None:
    end = len(dataset)
    dataset.resize(end + len(values), axis=0)
    dataset[end:] = values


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


class _Hdf5Writer(Writer):
    n_clipped = 0

    def __init__(self, path: Path, heading: Heading) -> None:
        import h5py

        self._raw, self._heading = _Forgiving(path, "x+"), heading
        file = self._file = h5py.File(self._raw, "w", rdcc_nbytes=0)
        write_tables(file, heading.beams)
        self._datasets = [
            _growing(file, name, getattr(heading.beams, name))
            for name in ("power", "counts", "times")
        ]
        self._pointing: Pointing | None = None
        file.flush()

    def append(self, rows: OutputRows) -> None:
        """The times go last, so after a kill every row that has a time is whole."""
        power, counts, times = self._datasets
        for pointing in rows.pointings:
            if pointing.is_recorded and pointing is not self._pointing:
                self._record(pointing, is_first_row=len(times) == 0)
        _extend(power, rows.values)
        _extend(counts, rows.counts)
        self._file.flush()
        _extend(times, rows.times)
        self._file.flush()
        self._check()

    def _record(self, pointing: Pointing, *, is_first_row: bool) -> None:
        file, entries = self._file, [(pointing.start, pointing.directions)]
        if self._pointing is None:
            file.attrs.modify("format_version", 2)
            _growing(file, "pointing/times", np.empty(0))
            _growing(file, "pointing/directions", pointing.directions[None])
            if not is_first_row:
                entries.insert(0, (self._heading.delay, file["directions"][()]))
        for start, directions in entries:
            _extend(file["pointing/directions"], directions[None])
            _extend(file["pointing/times"], np.array([start]))
        self._pointing = pointing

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


def open_writer(paths: Sequence[Path], heading: Heading) -> _Hdf5Writer:
    return _Hdf5Writer(paths[0], heading)
