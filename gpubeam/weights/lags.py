"""Tables with one value for each baseline of a lattice.

A table has length 2N - 1 on each axis and is in FFT order, so `table[d]` is the value for
`cells[a] - cells[b] = d`, negative or not.
"""

from typing import Any

import numpy as np
import scipy.fft

from gpubeam.checks import MAX_MATRIX, check_limit
from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray, IntArray, Shape
from gpubeam.geometry.array import AntennaArray, cell_offsets
from gpubeam.geometry.grid import lag_shape


def lag_steps(length: int) -> IntArray:
    """The baseline, in cells, at each index of an axis of odd length."""
    return np.fft.ifftshift(np.arange(length) - length // 2)


def _places(lags: Shape, lengths: Shape) -> Any:
    steps = (lag_steps(n) % length for n, length in zip(lags, lengths, strict=True))
    return (..., *np.ix_(*steps))


def spread_lags(table: AnyArray, lengths: Shape) -> AnyArray:
    """Pads the last axes of a table with zeros, to `lengths`."""
    lead = table.ndim - len(lengths)
    padded = np.zeros(table.shape[:lead] + lengths, table.dtype)
    padded[_places(table.shape[lead:], lengths)] = table
    return padded


def gather_lags(padded: AnyArray, lags: Shape) -> AnyArray:
    """Undoes `spread_lags`."""
    table: AnyArray = padded[_places(lags, padded.shape[-len(lags) :])]
    return table


def autocorrelation(array: AntennaArray, weights: FloatArray) -> FloatArray:
    """Σ weights[a] weights[b] over the pairs on each baseline."""
    lags = lag_shape(array)
    lengths = tuple(scipy.fft.next_fast_len(n, real=True) for n in lags)
    cells = np.zeros(array.shape)
    np.add.at(cells, tuple(cell_offsets(array).T), weights)
    power = np.abs(scipy.fft.rfftn(cells, lengths)) ** 2
    return gather_lags(scipy.fft.irfftn(power, lengths), lags)


def pair_counts(array: AntennaArray) -> FloatArray:
    """How many ordered pairs of antennas share each baseline."""
    counts: FloatArray = np.rint(autocorrelation(array, np.ones(array.n_antennas))) + 0.0
    return counts


def pair_lags(array: AntennaArray, shape: Shape | None = None) -> IntArray:
    """(n, n) flat index of each pair's baseline into a table, or cyclically into `shape`."""
    check_limit("the number of antennas in an n × n matrix", array.n_antennas, MAX_MATRIX)
    differences = array.cells.T[:, :, None] - array.cells.T[:, None, :]
    places = np.ravel_multi_index(tuple(differences), shape or lag_shape(array), mode="wrap")
    return np.asarray(places)


def lag_phasors(phase_steps: FloatArray, length: int) -> ComplexArray:
    """(..., length) values of exp(-2πi d p), for each baseline d of one axis."""
    powers = np.empty((*phase_steps.shape, length), np.complex128)
    half = length // 2
    powers[..., 0] = 1
    # A running product is several times cheaper than exponentials, and loses under 1e-10.
    powers[..., 1 : half + 1] = np.exp(-2j * np.pi * phase_steps)[..., None]
    np.cumprod(powers[..., : half + 1], axis=-1, out=powers[..., : half + 1])
    powers[..., half + 1 :] = powers[..., half:0:-1].conj()
    return powers


def sum_lags(table: AnyArray, phase_steps: FloatArray) -> FloatArray:
    """(n,) real parts of Σ_d table[d] exp(-2πi d·p), for phase steps p (n, k) in turns."""
    totals = np.empty(len(phase_steps))
    order = np.argsort(table.shape)
    table = table.transpose(order)
    chunk = max(1, 2**18 // max(table.shape[-1], table.size // table.shape[-1]))
    for start in range(0, len(totals), chunk):
        steps = phase_steps[start : start + chunk, order]
        partial = table @ lag_phasors(steps[:, -1], table.shape[-1]).T
        for k in reversed(range(table.ndim - 1)):
            partial = (partial * lag_phasors(steps[:, k], table.shape[k]).T).sum(axis=-2)
        totals[start : start + chunk] = partial.real
    return totals
