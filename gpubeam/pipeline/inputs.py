"""Opens what a job reads: the antennas, the recording, and its gains and mask."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpubeam.calibration.gains import read_gains
from gpubeam.checks import broadcast, check_mask
from gpubeam.dtypes import AnyArray, FloatArray
from gpubeam.geometry.array import AntennaArray, as_positions, off_lattice
from gpubeam.geometry.instruments import instrument
from gpubeam.geometry.lattice import OffLattice
from gpubeam.geometry.site import Site
from gpubeam.io.recordings.formats import open_described
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.arrays import load_array
from gpubeam.io.tables.vectors import read_antennas
from gpubeam.names import option
from gpubeam.pipeline.settings import ArraySettings, InputSettings, warn_of_given


@dataclass(frozen=True, eq=False)
class FittedArray:
    array: AntennaArray  # Off a lattice it is one cell, and holds the positions as residuals.
    names: list[str] | None
    site: Site | None
    why_no_lattice: str | None = None

    @property
    def positions(self) -> FloatArray:
        return as_positions(self.array)

    def use_plain_positions(self, how: str) -> bool:
        """Whether there is no lattice. If so, it says why, and `how` the work is done instead."""
        if self.why_no_lattice is not None:
            warnings.warn(f"{self.why_no_lattice}. So {how}", stacklevel=2)
        return self.why_no_lattice is not None


@dataclass(frozen=True, eq=False)
class Input:
    antennas: FittedArray
    recording: Recording
    gains: AnyArray | None = None  # (channel, pol, antenna)
    mask: AnyArray | None = None  # (time, channel)
    flags: bool = False  # whether interference is to be masked
    encoding: str | None = None  # of the tables


def load_antennas(
    settings: ArraySettings, *, has_other_tables: bool = False, wants_lattice: bool = True
) -> FittedArray:
    if (settings.antennas is None) == (settings.instrument is None):
        raise ValueError(f"give either {option('antennas')} or {option('instrument')}")
    site = None if settings.site is None else Site(*settings.site)
    if settings.antennas is None:
        warn_of_given(settings, "a preset is on its lattice already", "tolerance", "cell_size")
        if not has_other_tables:
            warn_of_given(settings, "no table is read", "encoding")
        preset = instrument(str(settings.instrument))
        return FittedArray(preset.array, None, site or preset.site)
    table = read_antennas(settings.antennas, site=site, encoding=settings.encoding)
    positions, names = table.positions, table.names
    try:
        if not wants_lattice:
            warn_of_given(settings, "the surveyed positions are used", "tolerance", "cell_size")
            return FittedArray(off_lattice(positions), names, site)
        sizes = {"tolerance": settings.tolerance, "cell_size": settings.cell_size}
        return FittedArray(AntennaArray.from_positions(positions, **sizes, site=None), names, site)
    except OffLattice as error:
        if settings.tolerance is not None or settings.cell_size is not None:
            raise ValueError(f"{settings.antennas}: {error.describe(names)}") from None
        cause = f"{settings.antennas}: {error.describe(names, with_advice=False)}"
        return FittedArray(off_lattice(positions), names, site, cause)
    except ValueError as error:
        raise ValueError(f"{settings.antennas}: {error}") from None


def load_gains(path: Path, antennas: FittedArray, recording: Recording) -> AnyArray:
    """(channel, pol, antenna) for a recording. A plain array is taken as it is."""
    calibration = read_gains(path, mjd=recording.start_mjd)
    name, layout = str(path), recording.layout
    if calibration.frequencies is None:
        shape = tuple(layout.sizes.values())
        return broadcast(name, calibration.gains, shape, "(channel, pol, antenna)")
    n_pol = calibration.gains.shape[1]
    if n_pol != layout.n_pol:
        raise ValueError(f"{name}: it has {n_pol} polarizations, and the recording {layout.n_pol}")
    try:
        return calibration.gains_for(
            recording.frequencies, antennas.names or [""] * layout.n_antennas
        )
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def open_input(
    settings: InputSettings, *, has_other_tables: bool = False, wants_lattice: bool = True
) -> Input:
    antennas = load_antennas(
        settings.array, has_other_tables=has_other_tables, wants_lattice=wants_lattice
    )
    description = replace(settings.description, n_antennas=antennas.array.n_antennas)
    recording = open_described(settings.recording, description)
    corrections, gains, mask = settings.corrections, None, None
    if corrections.gains is not None:
        gains = load_gains(corrections.gains, antennas, recording)
    if corrections.mask is not None:
        mask = load_array(corrections.mask, "mask")
        n_samples = recording.n_samples or len(np.atleast_1d(mask))
        check_mask(mask, n_samples, recording.layout.n_channels)
    return Input(antennas, recording, gains, mask, corrections.flag, settings.array.encoding)
