"""Files of gains that know their frequencies and antennas: gpubeam's own, and pyuvdata's."""

import importlib.util
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpubeam.calibration.solution import Calibration
from gpubeam.checks import MAX_TABLE_BYTES, check_limit
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.instant import JULIAN_DATE_OF_MJD_ZERO
from gpubeam.geometry.sky import offline
from gpubeam.io.containers import as_text, first_bytes, is_hdf5, open_hdf5

FORMAT, FORMAT_VERSION = "gpubeam gains", 1
_TABLES = ("gains", "delays", "chi_square", "converged", "dead", "hot")


@dataclass(frozen=True, eq=False)
class GainTable:
    gains: ComplexArray  # (channel, pol, antenna), to multiply the samples
    frequencies: FloatArray  # Hz
    names: list[list[str]]  # for each way of naming the antennas, all their names
    calibration: Calibration | None = None  # in a file of gpubeam's own


def write_gains(
    path: Path, calibration: Calibration, frequencies: FloatArray, names: list[str] | None
) -> None:
    import h5py

    with path.open("x+b") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, message=calibration.message)
        for name in _TABLES:
            file[name] = getattr(calibration, name)
        file["frequencies"] = frequencies
        file["frequencies"].attrs["units"], file["delays"].attrs["units"] = "Hz", "s"
        if names is not None:
            file.create_dataset("antenna_names", data=names, dtype=h5py.string_dtype())


def read_gain_table(path: Path, mjd: float | None = None) -> GainTable | None:
    """None if the file is of neither kind. Of several times it takes the nearest to `mjd`."""
    if first_bytes(path).startswith(b"SIMPLE  ="):
        return _read_uvcal(path, "calfits", mjd)
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        is_calh5 = "Header/gain_convention" in file
        if not is_calh5 and as_text(file.attrs.get("format")) == FORMAT:
            try:
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise ValueError(f"{path} has format version {version}; upgrade gpubeam")
                check_limit(
                    f"{path}: the gains' size in bytes", file["gains"].nbytes, MAX_TABLE_BYTES
                )
                tables = {name: file[name][()] for name in _TABLES}
                calibration = Calibration(**tables, message=as_text(file.attrs["message"]))
                names = (
                    [file["antenna_names"].asstr()[()].tolist()] if "antenna_names" in file else []
                )
                return GainTable(calibration.gains, file["frequencies"][()], names, calibration)
            except KeyError as error:
                raise ValueError(f"{path} is damaged: {error}") from None
    return _read_uvcal(path, "calh5", mjd) if is_calh5 else None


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
