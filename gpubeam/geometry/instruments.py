"""Nominal layouts and bands of real instruments."""

from dataclasses import dataclass

import numpy as np

from gpubeam.checks import as_choice
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.site import Site

INSTRUMENTS = ("chime", "chord", "hirax", "casm")
_DRAO = Site(49.3207, -119.6237, 545)
_KAROO = Site(-30.6964, 21.5720, 1113)
_OVRO = Site(37.2339, -118.2817, 1222)


@dataclass(frozen=True, eq=False)
class Instrument:
    """A telescope's nominal values. Its antenna order is ours, not that of its cabling."""

    name: str
    array: AntennaArray
    frequencies: FloatArray  # Hz
    sample_time: float  # seconds
    n_pol: int
    samples_averaged: int  # coarse samples in one output of its burst search
    site: Site | None = None


def instrument(name: str) -> Instrument:
    """The preset "chime", "chord", "hirax" or "casm", in any letter case."""
    name = as_choice("instrument", str(name).lower(), INSTRUMENTS)
    if name == "chime":
        array = AntennaArray.grid((4, 256), (22.0, 0.3048))
        return Instrument(name, array, 800e6 - np.arange(1024) / 2.56e-6, 2.56e-6, 2, 384, _DRAO)
    if name == "hirax":
        array = AntennaArray.grid((16, 16), (6.5, 8.5))
        return Instrument(name, array, 400e6 + np.arange(1024) / 2.56e-6, 2.56e-6, 2, 384, _KAROO)
    if name == "chord":
        # Which cells are filled is not settled, so the dishes take the 512 nearest the centre.
        full = AntennaArray.grid((24, 24), (6.3, 8.5))
        nearest = np.argsort(((full.cells - 11.5) ** 2).sum(axis=1), kind="stable")[:512]
        array = AntennaArray(full.cells[np.sort(nearest)], full.basis)
        return Instrument(name, array, 300e6 + np.arange(6144) / 5.12e-6, 5.12e-6, 2, 192, _DRAO)
    # Columns 0.38 and 0.445 m apart in turn are three pairs: two index axes along east.
    cells = np.indices((3, 2, 43)).reshape(3, -1).T[:256]
    array = AntennaArray(cells, [[0.825, 0, 0], [0.38, 0, 0], [0, 0.5, 0]])
    return Instrument(name, array, 484.375e6 - np.arange(3072) / 32.768e-6, 32.768e-6, 2, 32, _OVRO)
