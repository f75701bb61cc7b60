"""Opens what a job reads: the antennas, the recording, and its gains and mask."""

from dataclasses import dataclass, replace

import numpy as np

from gpubeam.checks import broadcast, check_mask
from gpubeam.dtypes import AnyArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instruments import instrument
from gpubeam.geometry.lattice import OffLattice
from gpubeam.io.recordings.formats import open_described
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.arrays import load_array
from gpubeam.io.tables.vectors import read_antennas
from gpubeam.names import option
from gpubeam.pipeline.settings import ArraySettings, InputSettings, warn_of_given


@dataclass(frozen=True, eq=False)
class Input:
    array: AntennaArray
    antenna_names: list[str] | None
    recording: Recording
    gains: AnyArray | None = None  # (channel, pol, antenna)
    mask: AnyArray | None = None  # (time, channel)
    encoding: str | None = None  # of the tables


def load_antennas(
    settings: ArraySettings, *, has_other_tables: bool = False
) -> tuple[AntennaArray, list[str] | None]:
    """The array, and the antennas' names if its table has them."""
    if (settings.antennas is None) == (settings.instrument is None):
        raise ValueError(f"give either {option('antennas')} or {option('instrument')}")
    if settings.antennas is None:
        warn_of_given(settings, "a preset is on its lattice already", "tolerance", "cell_size")
        if not has_other_tables:
            warn_of_given(settings, "no table is read", "encoding")
        return instrument(str(settings.instrument)).array, None
    names, positions = read_antennas(settings.antennas, settings.encoding)
    try:
        array = AntennaArray.from_positions(
            positions, tolerance=settings.tolerance, cell_size=settings.cell_size
        )
    except ValueError as error:
        cause = error.describe(names) if isinstance(error, OffLattice) else error
        raise ValueError(f"{settings.antennas}: {cause}") from None
    return array, names


def open_input(settings: InputSettings, *, has_other_tables: bool = False) -> Input:
    array, names = load_antennas(settings.array, has_other_tables=has_other_tables)
    description = replace(settings.description, n_antennas=array.n_antennas)
    recording = open_described(settings.recording, description)
    layout, corrections, gains, mask = recording.layout, settings.corrections, None, None
    if corrections.gains is not None:
        table, shape = load_array(corrections.gains, "gains"), tuple(layout.sizes.values())
        gains = broadcast(str(corrections.gains), table, shape, "(channel, pol, antenna)")
    if corrections.mask is not None:
        mask = load_array(corrections.mask, "mask")
        check_mask(mask, recording.n_samples or len(np.atleast_1d(mask)), layout.n_channels)
    return Input(array, names, recording, gains, mask, settings.array.encoding)
