"""Conversions among visibilities, FFT beams and pointed beams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.typing import ArrayLike

from gpubeam.checks import as_frequencies, as_host
from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray, as_array
from gpubeam.geometry.directions import as_directions
from gpubeam.geometry.grid import BeamGrid, as_fft_shape, check_invertible, lag_shape
from gpubeam.threads import usable_cores
from gpubeam.weights.apply import apply_shaping
from gpubeam.weights.baselines import last_axes
from gpubeam.weights.lags import gather_lags, pair_counts, pair_lags
from gpubeam.weights.shaping import Shaper
from gpubeam.weights.windows import Aperture, Window


def as_beams(array: AntennaArray, beams: Any, name: str = "beams") -> FloatArray:
    """Real (..., *fft_shape) beams that hold every baseline. float32 stays float32."""
    values: AnyArray = as_host(name, beams)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be real powers, got {values.dtype}")
    check_invertible(as_array(array), values.shape[-len(array.shape) :], f"the shape of {name}")
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def with_channel_axis(array: AntennaArray, beams: FloatArray, n_channels: int) -> FloatArray:
    """Beams (..., channel, *fft_shape); the axis may have been left out for one channel."""
    lead = beams.shape[: -len(array.shape)]
    if not lead and n_channels == 1:
        return beams[None]
    if lead[-1:] != (n_channels,):
        raise ValueError(
            f"beams must have shape (..., channel={n_channels}, *fft_shape), got {beams.shape}"
        )
    return beams


def beams_from_visibilities(
    array: AntennaArray, visibilities: ArrayLike, *, fft_shape: int | Sequence[int] | None = None
) -> FloatArray:
    """FFT beams (..., *fft_shape) from Hermitian matrices (..., n, n) of mean(x_a conj(x_b))."""
    shape, n = as_fft_shape(as_array(array), fft_shape), array.n_antennas
    matrices = as_host("visibilities", visibilities)
    if matrices.dtype.kind not in "fciu":
        raise TypeError(f"visibilities must be numbers, got {matrices.dtype}")
    if matrices.shape[-2:] != (n, n):
        raise ValueError(f"visibilities must have shape (..., {n}, {n}), got {matrices.shape}")
    places = pair_lags(array, shape).ravel()
    stack = scipy.sparse.csr_array(
        (np.full(n * n, 1 / n), (places, np.arange(n * n))), shape=(np.prod(shape), n * n)
    )
    stacked = (stack @ matrices.reshape(-1, n * n).T).T.reshape(matrices.shape[:-2] + shape)
    return np.ascontiguousarray(scipy.fft.fftn(stacked, axes=last_axes(array)).real)


def visibilities_from_beams(array: AntennaArray, beams: ArrayLike) -> ComplexArray:
    """Redundancy-stacked visibilities (..., *(2N - 1)) from FFT beams (..., *fft_shape).

    Entry `[..., d0, d1]`, with negative indices as in Python, is the sum of V[a, b] over the
    pairs with `cells[a] - cells[b] = (d0, d1)`. Divide by `baseline_counts` for their mean.
    """
    padded = scipy.fft.ifftn(as_beams(array, beams), axes=last_axes(array))
    return gather_lags(padded, lag_shape(array)) * array.n_antennas


def baseline_counts(array: AntennaArray) -> IntArray:
    """(*(2N - 1)) ordered pairs of antennas on each baseline, indexed as stacked visibilities."""
    return pair_counts(as_array(array)).astype(np.int64)


def regrid(
    array: AntennaArray,
    frequencies: ArrayLike,
    beams: ArrayLike,
    directions: ArrayLike,
    *,
    window: Window = None,
    taps: int | None = None,
) -> FloatArray:
    """Pointed beams (..., channel, n_directions) from FFT beams (..., channel, *fft_shape).

    `frequencies` is in Hz. For one frequency the channel axis may be left out.
    """
    given, channels = as_beams(array, beams), as_frequencies(frequencies)
    vectors, n_axes = as_directions(directions), len(array.shape)
    grid = BeamGrid(array, given.shape[-n_axes:])
    lead = given.shape[:-n_axes]
    values = given if len(channels) == 1 else with_channel_axis(array, given, len(channels))
    rows = grid.sort_axes(values).reshape(-1, len(channels), grid.size).swapaxes(0, 1)
    result = np.empty((len(channels), rows.shape[1], len(vectors)), given.dtype)
    aperture = Aperture(array, window)
    # A few channels at a time, so that the weights stay small however wide the band is.
    step = max(1, 2**23 // (len(vectors) * sum(grid.lengths)))
    for start in range(0, len(channels) if result.size else 0, step):
        some = slice(start, start + step)
        shaping = Shaper(grid, channels[some], aperture, taps, given.dtype).for_directions(vectors)
        with np.errstate(all="ignore"):
            result[some] = apply_shaping(rows[some], shaping, slice(0, step), usable_cores())
    return np.ascontiguousarray(result.swapaxes(0, 1)).reshape(*lead, len(vectors))
