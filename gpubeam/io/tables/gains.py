"""Files of gains that know their frequencies and antennas: gpubeam's own, and pyuvdata's."""

import importlib.util
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.checks import MAX_TABLE_BYTES, check_limit
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.instant import JULIAN_DATE_OF_MJD_ZERO
from gpubeam.geometry.sky import offline
from gpubeam.io.containers import as_text, first_bytes, is_hdf5, open_hdf5

FORMAT, FORMAT_VERSION = "gpubeam gains", 2
_VERDICTS = ("delays", "chi_square", "converged", "dead", "hot")
# Version 2 added these. Its noise changes the beams, so a reader of version 1 must refuse it.
_LATER_TABLES = ("noise", "phase_error", "rival")


@dataclass(frozen=True, eq=False)
class GainTable:
    gains: ComplexArray  # (channel, pol, antenna), to multiply the samples
    frequencies: FloatArray  # Hz
    names: list[list[str]]  # for each way of naming the antennas, all their names
    # What gpubeam's own files say of the solutions, by the names of a `Calibration`'s fields.
    verdicts: dict[str, Any] = field(default_factory=dict)


def write_gain_table(path: Path, table: GainTable) -> None:
    import h5py

    with path.open("x+b") as raw, h5py.File(raw, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = 1 if table.verdicts["noise"] is None else FORMAT_VERSION
        file.attrs["message"] = table.verdicts["message"]
        file["gains"] = table.gains
        file["frequencies"] = table.frequencies
        for name in _VERDICTS:
            file[name] = table.verdicts[name]
        for name in _LATER_TABLES:
            if table.verdicts[name] is not None:
                file[name] = table.verdicts[name]
        if table.verdicts["mjd"] is not None:
            file.attrs["mjd"] = table.verdicts["mjd"]
        if table.verdicts["phase_centre"] is not None:
            file.attrs["phase_centre"] = table.verdicts["phase_centre"]
        if table.verdicts["has_whole_delays"]:
            file.attrs["has_whole_delays"] = True
        if table.verdicts["doubts"]:
            file.create_dataset("doubts", data=table.verdicts["doubts"], dtype=h5py.string_dtype())
        file["frequencies"].attrs["units"] = "Hz"
        file["delays"].attrs["units"] = "s"
        if table.names:
            file.create_dataset("antenna_names", data=table.names[0], dtype=h5py.string_dtype())


def kind_of_gain_table(path: Path) -> str | None:
    """Which kind a file is: FORMAT, "calfits" or "calh5". None if it is none of them."""
    if first_bytes(path).startswith(b"SIMPLE  ="):
        return "calfits"
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        if "Header/gain_convention" in file:
            return "calh5"
        return FORMAT if as_text(file.attrs.get("format")) == FORMAT else None


def read_gain_table(path: Path, kind: str, mjd: float | None) -> GainTable:
    """Reads a file of a known kind. Of several times it takes the nearest to `mjd`."""
    if kind != FORMAT:
        return _read_uvcal(path, kind, mjd)
    with open_hdf5(path) as file:
        try:
            return _read_own(path, file)
        except KeyError as error:
            raise ValueError(f"{path} is damaged: {error}") from None


def _read_own(path: Path, file: Any) -> GainTable:
    version = file.attrs["format_version"]
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade gpubeam")
    check_limit(f"{path}: the gains' size in bytes", file["gains"].nbytes, MAX_TABLE_BYTES)
    verdicts = {name: file[name][()] for name in _VERDICTS}
    verdicts["message"] = as_text(file.attrs["message"])
    verdicts |= {name: file[name][()] for name in _LATER_TABLES if name in file}
    if "mjd" in file.attrs:
        verdicts["mjd"] = float(file.attrs["mjd"])
    if "phase_centre" in file.attrs:
        verdicts["phase_centre"] = tuple(file.attrs["phase_centre"].tolist())
    verdicts["has_whole_delays"] = bool(file.attrs.get("has_whole_delays", False))
    if "doubts" in file:
        verdicts["doubts"] = file["doubts"].asstr()[()].tolist()
    names = [file["antenna_names"].asstr()[()].tolist()] if "antenna_names" in file else []
    return GainTable(file["gains"][()], file["frequencies"][()], names, verdicts)


def _read_uvcal(path: Path, file_type: str, mjd: float | None) -> GainTable:
    """pyuvdata's visibilities are the conjugates of ours, and so are its gains."""
    if importlib.util.find_spec("pyuvdata") is None:
        raise ImportError(f"{path} is a {file_type} file, which needs: pip install pyuvdata")
    try:
        with offline():
            table = importlib.import_module("pyuvdata").UVCal.from_file(path, file_type=file_type)
    except Exception as error:  # Its readers let all kinds through.
        raise ValueError(f"{path} is not a readable {file_type} file: {error}") from None
    if table.cal_type != "gain" or table.freq_array is None:
        raise ValueError(f"{path} has no gain for each channel; convert it with pyuvdata first")
    jones = list(table.jones_array)
    pols = [jones.index(number) for number in (-5, -6, -1, -2) if number in jones]
    if not 0 < len(pols) <= 2:
        raise ValueError(f"{path} must have the Jones terms xx and yy, or rr and ll")
    if len(pols) < len(jones):
        warnings.warn(f"{path}: its terms between the polarizations are not applied", stacklevel=2)
    dates = np.mean(table.time_range, axis=1) if table.time_array is None else table.time_array
    time = 0 if mjd is None else int(np.abs(dates - float(JULIAN_DATE_OF_MJD_ZERO) - mjd).argmin())
    if len(dates) > 1:
        message = f"{path} has {len(dates)} times; that of Julian date {dates[time]:.6f} is used"
        warnings.warn(message, stacklevel=2)
    stored, flags = (
        values[:, :, time, pols].transpose(1, 2, 0)
        for values in (table.gain_array, table.flag_array)
    )
    is_good = ~flags & np.isfinite(stored) & (stored != 0)
    gains = np.where(is_good, stored, 1).conj() ** (-1 if table.gain_convention == "divide" else 1)
    telescope = table.telescope
    name_of = dict(zip(telescope.antenna_numbers, telescope.antenna_names, strict=True))
    names = [[str(name_of[n]).strip() for n in table.ant_array], [str(n) for n in table.ant_array]]
    return GainTable(gains * is_good, np.ravel(table.freq_array), names)
