"""Opens what a job reads: the antennas, the recording, and its gains and mask."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.within import GainsWithin
from gpubeam.checks import check_mask
from gpubeam.dtypes import AnyArray, FloatArray
from gpubeam.geometry.array import AntennaArray, as_positions, off_lattice
from gpubeam.geometry.instruments import instrument
from gpubeam.geometry.lattice import OffLattice
from gpubeam.geometry.site import Site
from gpubeam.io.recordings.formats import open_described
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.arrays import load_array
from gpubeam.io.tables.vectors import AntennaTable, DirectionTable, read_antennas, read_directions
from gpubeam.names import option, warn_unused
from gpubeam.pipeline.gains import load_gains
from gpubeam.pipeline.inspection import read_first_samples
from gpubeam.pipeline.misreading import warn_if_misread
from gpubeam.pipeline.phase_centre import NO_CENTRE, PhaseCentre, find_phase_centre, spell
from gpubeam.pipeline.settings import (
    ArraySettings,
    InputSettings,
    given_names,
    name_of,
    warn_of_given,
)


@dataclass(frozen=True, eq=False)
class FittedArray:
    array: AntennaArray  # Off a lattice it is one cell, and holds the positions as residuals.
    names: list[str] | None
    site: Site | None
    why_no_lattice: str | None = None
    labels: Sequence[list[str]] = ()  # the columns that may hold names, if none is headed so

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
    is_weighted: bool = True  # whether gains that know the inputs' noise are weighted by it
    weights: FloatArray | None = None  # those that are within `gains`
    phase_error: FloatArray | None = None  # (channel, pol) of the gains
    doubt_of_gains: str | None = None
    phase_centre: PhaseCentre | None = None
    is_phasing_unstated: bool = False  # by both the user and the header
    gains_within: GainsWithin | None = None  # how `gains` change across a channel, if that is known

    def with_gains(self, given: Path | Calibration) -> "Input":
        antennas = self.antennas
        gains = load_gains(
            given, self.recording, antennas.names, antennas.labels, is_weighted=self.is_weighted
        )
        if gains.phase_centre is not None and self.is_phasing_unstated:
            warnings.warn(
                f"{name_of('gains', given)} were solved from samples that were phased to "
                f"{spell(gains.phase_centre)}, and these are taken as the wave arrived. Give "
                f"{option('phase_centre')} if they are phased too, or "
                f"{option('phase_centre', NO_CENTRE)} if not",
                stacklevel=2,
            )
        return replace(
            self,
            gains=gains.values,
            weights=gains.weights,
            phase_error=gains.phase_error,
            doubt_of_gains=gains.doubt,
            gains_within=gains.within,
        )


def load_antennas(
    settings: ArraySettings, *, has_other_tables: bool = False, wants_lattice: bool = True
) -> FittedArray:
    if (settings.antennas is None) == (settings.instrument is None):
        raise ValueError(f"give either {option('antennas')} or {option('instrument')}")
    site = None if settings.site is None else Site(*settings.site)
    given = settings.antennas
    if not isinstance(given, Path) and not has_other_tables:
        warn_of_given(settings, "no table is read", "encoding")
    if given is None:
        warn_of_given(settings, "a preset is on its lattice already", "tolerance", "cell_size")
        preset = instrument(str(settings.instrument))
        return FittedArray(preset.array, None, site or preset.site)
    if isinstance(given, AntennaArray):
        warn_of_given(settings, "the array is on its lattice already", "tolerance", "cell_size")
        return FittedArray(given, None, site)
    if isinstance(given, Path):
        given = read_antennas(given, site=site, encoding=settings.encoding)
    table = replace(given, site=site or given.site)
    return replace(_fit_lattice(table, settings, wants_lattice), labels=table._labels)


def _fit_lattice(table: AntennaTable, settings: ArraySettings, is_wanted: bool) -> FittedArray:
    """The antennas on a lattice, or else off one. With a stated tolerance they must fit."""
    name, names, site = name_of("antennas", settings.antennas), table.names, table.site
    try:
        positions = as_positions(table.positions, site)
        if not is_wanted:
            warn_of_given(settings, "the surveyed positions are used", "tolerance", "cell_size")
            return FittedArray(off_lattice(positions), names, site)
        array = AntennaArray.from_positions(
            positions, tolerance=settings.tolerance, cell_size=settings.cell_size
        )
        return FittedArray(array, names, site)
    except OffLattice as error:
        if settings.tolerance is not None or settings.cell_size is not None:
            raise ValueError(f"{name}: {error.describe(names)}") from None
        cause = f"{name}: {error.describe(names, with_advice=False)}"
        return FittedArray(off_lattice(positions), names, site, cause)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def load_directions(given: Path | DirectionTable, encoding: str | None) -> DirectionTable:
    return read_directions(given, encoding=encoding) if isinstance(given, Path) else given


def open_input(
    settings: InputSettings,
    *,
    has_other_tables: bool = False,
    wants_lattice: bool = True,
    has_window: bool = False,
) -> Input:
    """A window keeps its shape only if all inputs respond alike, so then they are not weighted."""
    antennas = load_antennas(
        settings.array, has_other_tables=has_other_tables, wants_lattice=wants_lattice
    )
    recording = _open_recording(settings, antennas.array.n_antennas)
    if recording.paths and (samples := read_first_samples(recording)) is not None:
        warn_if_misread(samples, recording)
    corrections, mask = settings.corrections, None
    if corrections.mask is not None:
        mask = load_array(corrections.mask, "mask")
        n_samples = recording.n_samples or len(np.atleast_1d(mask))
        check_mask(mask, n_samples, recording.layout.n_channels)
    source = Input(
        antennas=antennas,
        recording=recording,
        mask=mask,
        is_phasing_unstated=corrections.phase_centre is None and recording.phase_centre is None,
        phase_centre=find_phase_centre(corrections.phase_centre, recording, antennas.site),
        flags=corrections.flag,
        encoding=settings.array.encoding,
        is_weighted=corrections.weighting == "noise"
        or (corrections.weighting == "auto" and not has_window),
    )
    if corrections.gains is not None:
        source = source.with_gains(corrections.gains)
    if corrections.weighting == "noise" and source.weights is None:
        warn_unused("weighting", "only gains from calibrate know each input's noise")
    return source


def _open_recording(settings: InputSettings, n_antennas: int) -> Recording:
    recording = settings.recording
    if isinstance(recording, Path):
        return open_described(recording, replace(settings.description, n_antennas=n_antennas))
    if stated := given_names(settings.description):
        raise ValueError(
            f"{stated[0]} cannot change a Recording that is open already; "
            "give it to open_recording or Recording.from_blocks"
        )
    if recording.layout.n_antennas != n_antennas:
        raise ValueError(
            f"{recording._name} has {recording.layout.n_antennas:,} antennas, "
            f"and the array has {n_antennas:,}"
        )
    return recording
