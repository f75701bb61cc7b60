"""Reads the HDF5 files of beams that gpubeam writes, of every version."""

import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instant import Instant, as_instant, exact_start
from gpubeam.geometry.site import Site
from gpubeam.io.containers import as_text, is_hdf5, open_hdf5
from gpubeam.io.outputs.stored import StoredBeams

FORMAT, FORMAT_VERSION = "gpubeam beams", 2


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
            if "parts" in file:
                _check_parts(file, Path(path))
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
                live_inputs=_read_optional(file, "array/live_inputs"),
                input_weights=_read_optional(file, "array/input_weights"),
                phase_error=_read_optional(file, "array/phase_error"),
                site=Site(*attributes["site"]) if "site" in attributes else None,
                sources=_read_optional(file, "sources"),
                phase_centre=_read_phase_centre(attributes),
                start_time=_read_start(attributes),
                **_read_pointings(file, file["times"][rows]),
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


def _check_parts(file: Any, path: Path) -> None:
    """HDF5 itself would give zeros for a part that is missing."""
    names, identities = (file[f"parts/{key}"].asstr()[()] for key in ("files", "identities"))
    for name, identity in zip(names, identities, strict=True):
        part = path.resolve().parent / name
        if not part.is_file():
            raise ValueError(f"{path} lacks its part {name}")
        with open_hdf5(part) as own:
            if own.attrs.get("identity") != identity:
                raise ValueError(f"{name} is from another run than {path}")


def _read_start(attributes: Any) -> Instant | None:
    text = attributes.get("start_utc")
    start = None if text is None else as_instant("start_utc", as_text(text))
    return exact_start(start, attributes.get("start_mjd"))


def _read_phase_centre(attributes: Any) -> tuple[float, float] | None:
    if "phase_centre" not in attributes:
        return None
    ra, dec = attributes["phase_centre"]
    return float(ra), float(dec)


def _read_optional(file: Any, name: str) -> Any:
    return file[name][()] if name in file else None


def _read_pointings(file: Any, times: FloatArray) -> dict[str, Any]:
    """Those that serve these rows."""
    if "pointing" not in file:
        return {}
    starts = file["pointing/times"][()]
    first, end = 0, 0
    if len(times):
        # Just under half a row, since rounding blurs the starts that lie on the rows' edges.
        reach = 0.499999 * file.attrs["time_step"]
        first, end = np.searchsorted(starts, [times.min() - reach, times.max() + reach], "right")
    some = slice(max(0, first - 1), end)
    return {"pointing_times": starts[some], "pointings": file["pointing/directions"][some]}
