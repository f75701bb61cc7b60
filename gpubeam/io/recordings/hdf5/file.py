"""Voltages in an HDF5 dataset."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.checks import MAX_CHANNELS, as_real, as_scalar, check_limit
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.instant import Instant, as_exact, as_instant
from gpubeam.io.containers import as_text, find_dataset, is_hdf5, open_hdf5
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.hdf5.gaps import Coverage
from gpubeam.io.recordings.recording import Contents, Header
from gpubeam.io.recordings.storage import Allocate, array_storage
from gpubeam.io.recordings.timeline import Block

SUFFIXES: tuple[str, ...] = (".h5", ".hdf5")
OWN_OPTIONS: tuple[str, ...] = ("dataset",)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def recognizes(path: Path) -> bool:
    return is_hdf5(path)


def read(path: Path, stated: Description) -> Contents:
    with open_hdf5(path) as file:
        dataset = find_dataset(file, stated.dataset or "voltages", or_only=stated.dataset is None)
        if stated.axes is None and (axes := _text(dataset, "axes")) is not None:
            stated = replace(stated, axes=axes.replace(",", " ").split())
        stated = replace(
            stated, sample_format=stated.sample_format or _text(dataset, "sample_format")
        )
        storage, n_samples = array_storage(path, dataset.shape, dataset.dtype, stated)
        name, header = dataset.name, _read_header(dataset, stated)
        coverage = Coverage(dataset, storage.axes)

    def read_blocks(channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        with open_hdf5(path) as file:
            dataset = file[name]
            for start in range(0, n_samples, most):
                times = slice(start, min(start + most, n_samples))
                index = storage.select(times, channels)
                shape = np.broadcast_to(False, dataset.shape)[index].shape
                stored = empty(shape, dataset.dtype)
                mask = coverage.mask(times, channels)
                if mask is not None:  # HDF5 may write nothing where a dataset holds no data.
                    stored[...] = 0
                try:
                    dataset.read_direct(stored, index)
                except OSError as error:
                    raise ValueError(f"{path}, from sample {start:,}: {error}") from None
                yield storage.convert(stored), mask

    return Contents((path, *coverage.sources), storage.layout, header, n_samples, read_blocks)


def _attribute(dataset: Any, key: str) -> Any:
    """The dataset's own attribute, or else the file's. No other is read, so none can fail."""
    holders = [holder for holder in (dataset, dataset.file) if key in holder.attrs]
    value = holders[0].attrs[key] if holders else None
    return None if type(value).__name__ == "Empty" else value


def _text(dataset: Any, key: str) -> str | None:
    value = _attribute(dataset, key)
    return None if value is None else ",".join(map(as_text, np.ravel(value))).strip()


def _number(dataset: Any, key: str) -> float | None:
    value, name = _attribute(dataset, key), f"{dataset.file.filename}: {key}"
    return None if value is None else as_scalar(name, as_real(name, value))


def _read_header(dataset: Any, stated: Description) -> Header:
    """Only what the user has not stated, so that an option can stand in for a damaged value."""
    width, seconds = (
        _number(dataset, key) if getattr(stated, key) is None else None
        for key in ("channel_width", "sample_time")
    )
    return Header(
        frequencies=_read_frequencies(dataset) if stated.first_frequency is None else None,
        channel_width=width or None,
        sample_time=None if seconds is None else as_exact("sample_time", seconds),
        epoch=_read_start(dataset) if stated.start_time is None else None,
    )


def _read_start(dataset: Any) -> Instant | None:
    if (text := _text(dataset, "start_utc")) is not None:
        return as_instant(f"{dataset.file.filename}: start_utc", text)
    mjd = _number(dataset, "start_mjd")
    return None if mjd is None else Instant.from_mjd(mjd)


def _read_frequencies(dataset: Any) -> FloatArray | None:
    file = dataset.file
    name = f"{file.filename}: frequencies"
    if "frequencies" not in file:
        listed = _attribute(dataset, "frequencies")
        return None if listed is None else as_real(name, listed)
    table = find_dataset(file, "frequencies")
    check_limit(f"{file.filename}: the number of frequencies", table.size, MAX_CHANNELS)
    units = [_text(table, key) for key in ("units", "unit") if key in table.attrs]
    unit = next(filter(None, units), "Hz")
    if unit.lower() not in _HERTZ:
        raise ValueError(f"{name} must be in Hz, kHz, MHz or GHz, got the unit {unit[:40]!r}")
    return as_real(name, table[()]) * _HERTZ[unit.lower()]
