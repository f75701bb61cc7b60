"""Finds gains that follow a blend of two sources, of which only one was listed.

Free gains take up much of an unlisted source, so what a fit leaves understates it. But two
sources can be told apart whatever the gains g are. Their visibilities are V Vᴴ, where the row of
V for input a is

    g_a (√S₁ exp(iφ_a), √S₂ exp(iψ_a))

The data give V only up to a unitary 2×2 matrix. Think of each row as a polarized wave: the matrix
then turns the Poincaré sphere. Every true row has Q/I = (S₁ - S₂)/(S₁ + S₂), so the rows lie on a
circle however the sphere is turned. The circle's axis gives the matrix, and so the two sources.
"""

from typing import NamedTuple

import numpy as np

from gpubeam.calibration.fitting import kept_share, norms, sum_of_squares, top_eigenvector
from gpubeam.calibration.verdict import SAME_GAINS
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray

# A blend is sought if a fit leaves this share of its source. Two equal sources that leave less are
# within a small part of a beam, and gains that follow their blend keep either.
LEAST_RIVAL = 0.03
# The inputs' variance off the circle's plane, over the least within it. Two point sources give
# under 0.1 unless they are faint, and noise or a diffuse sky mostly over 0.3.
THICKEST_CIRCLE = 0.3
# Of the misfit, the share that a second source must explain. A crowded sky may give a thin circle
# by chance, but then most of the misfit is still left.
LEAST_EXPLAINED = 0.5
N_STARTING_STEPS = 2  # toward the strongest thing that is left
N_STEPS = 4  # toward the two strongest signals
# The Stokes parameters Q, U and V of a row w are w σ wᴴ, for these three matrices σ.
_PAULI = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


class Blend(NamedTuple):
    """The two sources that fit the data best. Each array has a value for each problem."""

    # The fainter one's flux over the brighter's; 0 if the fitted gains suit them both.
    flux_ratio: FloatArray
    is_clear: BoolArray  # whether the data do look like two point sources


def find_blend(coefficients: ComplexArray, voltages: ComplexArray, n_samples: FloatArray) -> Blend:
    """Takes the brightest fitted source, with the strongest thing that is left, for two sources.

    `coefficients` (problem, antenna, antenna) are those of `whiten`. `voltages` (problem, antenna,
    source) are what each listed source gives each input, according to the fit.
    """
    brightest = np.linalg.norm(voltages, axis=1).argmax(axis=1)
    fitted = voltages[np.arange(len(voltages)), :, brightest]
    left = _add_sources(coefficients, voltages, sign=-1)
    without_others = coefficients
    if voltages.shape[2] > 1:
        without_others = _add_sources(left, fitted[..., None], sign=1)
    start = np.stack([fitted, top_eigenvector(left, N_STARTING_STEPS)], axis=2)
    waves = _two_strongest(without_others, start)
    brighter, fainter, thickness = _separate(waves)

    n_inputs = np.count_nonzero(fitted, axis=1)
    of_noise = n_inputs * (n_inputs - 1) / 2 / n_samples
    before = sum_of_squares(left)
    after = _residual(without_others, waves)
    explains_misfit = before - after > LEAST_EXPLAINED * (before - of_noise)

    least_kept = np.minimum(kept_share(fitted, brighter), kept_share(fitted, fainter))
    flux_ratio = (norms(fainter) / norms(brighter).clip(1e-30))[:, 0] ** 2
    return Blend(
        flux_ratio=np.where(least_kept < SAME_GAINS, flux_ratio, 0),
        is_clear=explains_misfit & (thickness < THICKEST_CIRCLE),
    )


def _separate(waves: ComplexArray) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """The brighter source, the fainter, and the circle's thickness, from V."""
    intensity = (np.abs(waves) ** 2).sum(axis=2, keepdims=True)
    products = waves[..., None] * waves[..., None, :].conj()
    stokes = (products.reshape(*waves.shape[:2], 4) @ _PAULI.reshape(3, 4).T).real

    # The plane is fitted by least squares, with each input weighted by the square of its intensity.
    total_weight = (intensity**2).sum(axis=1, keepdims=True).clip(1e-30)
    centre = (intensity * stokes).sum(axis=1, keepdims=True) / total_weight
    offsets = stokes - intensity * centre
    variances, axes = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)
    thickness = variances[:, 0] / variances[:, 1].clip(1e-30)

    # The two states at the ends of the circle's axis are the two sources.
    _, states = np.linalg.eigh(np.einsum("ps,sij->pij", axes[:, :, 0], _PAULI))
    sources = waves @ states
    order = np.linalg.norm(sources, axis=1, keepdims=True).argsort(axis=2)
    fainter, brighter = np.take_along_axis(sources, order, axis=2).transpose(2, 0, 1)
    return brighter, fainter, thickness


def _two_strongest(coefficients: ComplexArray, start: ComplexArray) -> ComplexArray:
    """The V (problem, antenna, 2) for which V Vᴴ fits best, by subspace iteration.

    The diagonal is unknown, so each step takes it from the last V.
    """
    product = start
    diagonal = np.abs(start[..., :1]) ** 2
    for _ in range(N_STEPS):
        basis = np.linalg.qr(product).Q
        product = coefficients @ basis + diagonal * basis
        powers, turns = np.linalg.eigh(basis.conj().swapaxes(1, 2) @ product)
        waves = basis @ turns * np.sqrt(powers.clip(0))[:, None]
        diagonal = (np.abs(waves) ** 2).sum(axis=2, keepdims=True)
    return np.asarray(waves)


def _add_sources(coefficients: ComplexArray, voltages: ComplexArray, *, sign: int) -> ComplexArray:
    """The coefficients plus or minus V Vᴴ, with zero on the diagonal."""
    sums = (sign * voltages) @ voltages.conj().swapaxes(1, 2)
    sums += coefficients
    np.einsum("paa->pa", sums)[...] = 0
    return np.asarray(sums)


def _residual(coefficients: ComplexArray, waves: ComplexArray) -> FloatArray:
    """Σ |R - V Vᴴ|² over the pairs a < b. The square is expanded, so that no n × n is formed."""
    cross = (waves.conj() * (coefficients @ waves)).real.sum(axis=(1, 2))
    of_model = sum_of_squares(waves.conj().swapaxes(1, 2) @ waves)
    on_diagonal = ((np.abs(waves) ** 2).sum(axis=2) ** 2).sum(axis=1) / 2
    return np.asarray(sum_of_squares(coefficients) - cross + of_model - on_diagonal)
