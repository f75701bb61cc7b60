"""Exact weights for antennas at any positions, and the cheaper of the two ways to apply them."""

from dataclasses import dataclass

import numpy as np

from gpubeam.checks import MAX_MATRIX, MAX_TABLE_BYTES, check_limit
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import steering_vectors


@dataclass(frozen=True, eq=False)
class Steering:
    """A beam is the mean of |Σ_a w_a x_a|²: summed directly, or from the visibilities."""

    table: ComplexArray  # w as complex64 (channel, antenna, beam)
    correlates: bool


@dataclass(frozen=True)
class Visibilities:
    """No weights: the visibilities themselves come out."""


def steering_table(
    positions: FloatArray, frequencies: FloatArray, directions: FloatArray, scale: float = 1.0
) -> ComplexArray:
    """Complex64 (channel, antenna, beam) weights that undo each direction's phases."""
    shape = (len(frequencies), len(positions), len(directions))
    n_bytes = 8 * shape[0] * shape[1] * shape[2]
    check_limit("the weights' size in bytes", n_bytes, MAX_TABLE_BYTES, "use fewer directions")
    table, step = np.empty(shape, np.complex64), max(1, 2**16 // (shape[1] * shape[2]))
    for some in (slice(start, start + step) for start in range(0, shape[0], step)):
        sources = steering_vectors(positions, frequencies[some], directions)
        table[some] = sources.conj().swapaxes(1, 2) * scale
    return table


def is_cheaper_to_correlate(n_antennas: int, n_beams: int, n_samples: int, n_products: int) -> bool:
    """By flops for one output of `n_samples`, over time and polarization."""
    direct = 8 * n_antennas * n_beams * n_samples
    # Stokes takes four matrices from all the samples. Each is also written, summed and read.
    per_pair = 4 * n_samples * (4 if n_products == 4 else 1) + n_products * (4 * n_beams + 100)
    return n_antennas <= MAX_MATRIX and n_antennas**2 * per_pair < direct


def smearing_loss(
    positions: FloatArray, taper: FloatArray, groups: FloatArray, directions: FloatArray
) -> float:
    """The worst share of a source that is lost by steering a group at its mean frequency."""
    offsets = groups - groups.mean(axis=1, keepdims=True)
    widest, spread = offsets[offsets.var(axis=1).argmax()], np.cov(positions.T, ddof=0)
    deepest = directions[((directions @ spread) * directions).sum(axis=1).argmax()]
    beams = steering_vectors(positions, widest, deepest[None])[:, 0] @ taper / taper.sum()
    return max(0.0, float(1 - np.mean(np.abs(beams) ** 2)))
