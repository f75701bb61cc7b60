"""The part of the sky that is searched, where a wide array has too many beams for all of it."""

import math
from dataclasses import dataclass

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.names import option

WIDE = 128  # wavelengths across, beyond which a direction that is given limits the search
CELLS_PER_WAVELENGTH = 4  # on which antennas off a lattice are imaged
# The default radius in beam widths. Many channels reduce it, to keep to about a gigabyte.
USUAL_REACH = 24.0
LEAST_REACH = 4.0
USUAL_BEAMS = 2**23  # over all channels
MAX_CURVATURE = 0.5  # radians rms that the antennas' heights may leave at a patch's edge
LOWEST = 0.05  # the sine of an elevation below which a patch is treated as if it were there


@dataclass(frozen=True, eq=False)
class Patch:
    """The directions whose east and north cosines are within `radius` of the centre's."""

    centre: FloatArray  # unit vector
    radius: float

    @property
    def degrees(self) -> float:
        """It holds all the sky within this angle of its centre."""
        return math.degrees(self.radius)

    def directions(self, offsets: FloatArray) -> FloatArray:
        """Unit vectors (..., 3), from offsets (..., 2) east and north in units of the radius."""
        cosines = self.centre[:2] + self.radius * offsets
        cosines /= np.maximum(1, np.linalg.norm(cosines, axis=-1, keepdims=True))
        up = np.sqrt(np.maximum(0, 1 - (cosines**2).sum(axis=-1, keepdims=True)))
        return np.concatenate([cosines, up], axis=-1)

    def shrink(self, positions: FloatArray) -> FloatArray:
        """A small, level array, which sees its whole sky as these antennas see the patch."""
        tilt = self.centre[:2] / max(self.centre[2], LOWEST)
        level = positions[:, :2] - np.outer(positions[:, 2], tilt)
        return np.pad(level * self.radius, ((0, 0), (0, 1)))


def wavelengths_across(positions: FloatArray, frequencies: FloatArray) -> float:
    return float(np.ptp(positions, axis=0).max() * frequencies.max() / SPEED_OF_LIGHT)


def count_beams(positions: FloatArray, frequencies: FloatArray) -> float:
    """About how many FFT beams image one channel's whole sky, off a lattice."""
    sizes = np.ptp(positions[:, :2], axis=0) * frequencies.max() / SPEED_OF_LIGHT
    return float(np.prod(2 * CELLS_PER_WAVELENGTH * sizes + 1))


def usual_radius(positions: FloatArray, frequencies: FloatArray) -> float:
    """In direction cosine."""
    affordable = math.sqrt(USUAL_BEAMS / len(frequencies)) / (2 * CELLS_PER_WAVELENGTH)
    reach = np.clip(affordable, LEAST_REACH, USUAL_REACH)
    return float(min(1.0, reach / wavelengths_across(positions, frequencies)))


def flat_radius(positions: FloatArray, frequencies: FloatArray, centre: FloatArray) -> float:
    """The largest radius within which `Patch.shrink` holds, for all the antennas' heights."""
    phases = 2 * np.pi * positions[:, 2].std() * frequencies.max() / SPEED_OF_LIGHT
    curvature = phases / max(centre[2], LOWEST) ** 3 / 2
    return math.sqrt(MAX_CURVATURE / max(curvature, 1e-300))


def choose_patch(
    positions: FloatArray,
    frequencies: FloatArray,
    centre: FloatArray,
    degrees: float | None,
    *,
    is_lattice: bool,
) -> Patch:
    """With the radius that was asked for, or else the usual one."""
    largest = math.inf if is_lattice else flat_radius(positions, frequencies, centre)
    if degrees is None:
        return Patch(centre, min(usual_radius(positions, frequencies), largest))
    smallest = LEAST_REACH / wavelengths_across(positions, frequencies)
    radius = max(math.radians(degrees), smallest)
    if radius > max(largest, smallest):
        raise ValueError(
            f"{option('search_radius')} can be at most {math.degrees(largest):.2g} degrees in this "
            f"direction, since the antennas are not level; search with several values of "
            f"{option('guess')} instead"
        )
    return Patch(centre, min(radius, 2.0))
