"""The shape of a beam on the sky."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from gpubeam.checks import MAX_DIRECTIONS, as_frequency, as_positive, broadcast, check_limit
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import (
    SPEED_OF_LIGHT,
    AntennaArray,
    as_array,
    path_turns,
    steering_vectors,
)
from gpubeam.geometry.directions import as_direction, as_directions
from gpubeam.geometry.frame import SkyFrame
from gpubeam.weights.lags import spread_lags, sum_lags
from gpubeam.weights.windows import Aperture, Window


def responses(
    aperture: Aperture, frequency: float, pointings: FloatArray, directions: FloatArray
) -> FloatArray:
    """(n_pointings, n_directions) power that each beam gives for a unit source."""
    array = aperture.array
    if aperture.equivalent is None or len(pointings) < 4:
        offsets = (pointings[:, None] - directions).reshape(-1, 3)
        power = sum_lags(aperture.response, path_turns(array.basis, frequency, offsets))
        return power.reshape(len(pointings), -1)
    beams = steering_vectors(array.positions, frequency, pointings).conj() * aperture.equivalent
    groups = np.array_split(directions, -(-len(directions) * array.n_antennas // 2**20))
    fields = [beams @ steering_vectors(array.positions, frequency, group).T for group in groups]
    return np.asarray(np.abs(np.hstack(fields)) ** 2)


def beam_response(
    array: AntennaArray,
    frequency: float,
    pointing: ArrayLike,
    directions: ArrayLike,
    *,
    window: Window = None,
    taper: Window = None,
    primary_beam: Callable[[FloatArray], ArrayLike] | ArrayLike | None = None,
) -> FloatArray:
    """(n_directions,) power in the beam toward `pointing` from a unit source in each direction.

    The unwindowed peak is `n_antennas`, as in `Beamformer`. `primary_beam` is one antenna's
    power response: a value for each direction, or a function of (n, 3) unit vectors.
    """
    aperture, sky = Aperture(as_array(array), window, taper), as_directions(directions)
    centre = as_direction(pointing, "pointing")
    power: FloatArray = responses(aperture, as_frequency(frequency), centre[None], sky)[0]
    if primary_beam is None:
        return power
    values = primary_beam(sky) if callable(primary_beam) else primary_beam
    values = as_positive("primary_beam", values, or_zero=True)
    return power * broadcast("primary_beam", values, power.shape, "(direction,)")


def beam_width(
    array: AntennaArray, frequency: float, *, window: Window = None, taper: Window = None
) -> FloatArray:
    """Full widths at half maximum along (east, north), in direction cosine, at the zenith.

    A width is infinite if the beam never falls that far, as across a line.
    """
    from scipy.optimize import brentq

    response = Aperture(as_array(array), window, taper).response
    steps = path_turns(array.basis, as_frequency(frequency), np.eye(2, 3))

    def above_half(offset: FloatArray, step: FloatArray) -> FloatArray:
        return sum_lags(response, np.outer(offset, step)) - float(response.sum()) / 2

    widths = np.full(2, np.inf)
    for axis, step in enumerate(steps):
        if (across := np.ptp(array.cells @ step)) > 0:
            offsets = np.linspace(0, 16 / across, 257)
            if (below := np.argmax(above_half(offsets, step) < 0)) > 0:
                ends = offsets[below - 1 : below + 1]
                widths[axis] = 2 * brentq(lambda x, s: above_half(x, s)[0], *ends, args=(step,))
    return widths


def sidelobe_level(array: AntennaArray, *, window: Window = None, taper: Window = None) -> float:
    """The highest sidelobe in decibels from the peak, not counting aliases; -inf if none."""
    from scipy.ndimage import maximum_filter

    response = Aperture(as_array(array), window, taper).response
    lengths = tuple(scipy.fft.next_fast_len(4 * n) if n > 1 else 1 for n in response.shape)
    power = scipy.fft.fftn(spread_lags(response, lengths)).real / response.sum()
    is_lobe = (
        (power == maximum_filter(power, 3, mode="wrap")) & (power > 1e-12) & (power < 1 - 1e-9)
    )
    if not is_lobe.any():
        return -np.inf
    # The grid misses each top by a little, so look closely around the highest few.
    tops = np.argwhere(is_lobe)[np.argsort(power[is_lobe])[-8:]]
    around = list(itertools.product(np.linspace(-0.5, 0.5, 11), repeat=len(lengths)))
    steps = ((tops[:, None] + around) / lengths).reshape(-1, len(lengths))
    return float(10 * np.log10(sum_lags(response, steps).max() / response.sum()))


def alias_directions(array: AntennaArray, frequency: float, direction: ArrayLike) -> FloatArray:
    """(n, 3) other directions in which a beam toward `direction` has at least half of its peak.

    They are the lattice's grating lobes, nearest first. For a line each stands for a whole cone.
    """
    frame, centre = SkyFrame(as_array(array)), as_direction(direction, "direction")
    hertz = as_frequency(frequency)
    # Any lobe is one of the sublattice with the largest cells; the response sorts out the rest.
    vectors = (array.basis @ frame.axes.T)[np.array(array.shape) > 1] * hertz / SPEED_OF_LIGHT
    choices = (np.array(rows) for rows in itertools.combinations(vectors, frame.n_cosines))
    cell = max(choices, key=lambda rows: abs(np.linalg.det(rows)))
    reach = np.ceil(2 * np.linalg.norm(cell, axis=1)).astype(int)
    check_limit("the number of aliases", int(np.prod(2.0 * reach + 1)), MAX_DIRECTIONS)
    orders = np.indices(2 * reach + 1).reshape(len(reach), -1).T - reach
    cosines = frame.axes @ centre + orders @ np.linalg.inv(cell).T
    lobes = frame.directions(cosines[frame.visible(cosines)], centre)
    lobes = np.vstack([lobes, frame.mirrored(lobes)])
    distances = np.linalg.norm(lobes - centre, axis=1)
    lobes = lobes[np.argsort(distances)][np.sort(distances) > 1e-6]
    power = responses(Aperture(array), hertz, centre[None], lobes)[0] if len(lobes) else np.empty(0)
    strong: FloatArray = lobes[power >= array.n_antennas / 2]
    return strong
