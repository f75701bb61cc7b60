"""The covariance of beams, and weights that account for it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import MAX_MATRIX, as_complex, as_frequency, as_size, check_limit
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import (
    AntennaArray,
    as_array,
    as_positions,
    path_turns,
    steering_vectors,
)
from gpubeam.geometry.directions import as_direction, as_directions
from gpubeam.sensitivity.response import responses
from gpubeam.weights.conversions import visibilities_from_beams
from gpubeam.weights.lags import pair_counts, pair_lags, sum_lags
from gpubeam.weights.windows import Aperture, Window


def as_covariance(noise: ArrayLike, n_antennas: int) -> ComplexArray:
    """(n, n) from a noise power for all antennas, one for each, or their covariance."""
    check_limit("the number of antennas in an n × n matrix", n_antennas, MAX_MATRIX)
    values = as_complex("noise", noise)
    if values.shape in ((), (n_antennas,)):
        values = np.eye(n_antennas) * values
    if values.shape != (n_antennas, n_antennas):
        raise ValueError(
            f"noise must be a number, ({n_antennas},) powers or their ({n_antennas}, {n_antennas}) "
            f"covariance, got shape {values.shape}"
        )
    asymmetry = np.abs(values - values.conj().T).max()
    if asymmetry > 1e-5 * np.abs(values).max() or values.diagonal().real.min() <= 0:
        raise ValueError("noise must be Hermitian, with positive powers on its diagonal")
    return values


def solve_covariance(covariance: ComplexArray, right: Any) -> ComplexArray:
    try:
        lower = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("noise must be positive definite; add the receivers' noise") from None
    return np.asarray(np.linalg.solve(lower.conj().T, np.linalg.solve(lower, right)))


def simple_covariance(aperture: Aperture, frequency: float, pointings: FloatArray) -> FloatArray:
    """Of single samples of beams, for unit noise that antennas do not share."""
    check_limit("the number of beams in a covariance", len(pointings), MAX_MATRIX // 4)
    offsets = (pointings[:, None] - pointings).reshape(-1, 3)
    overlaps = sum_lags(aperture.overlap, path_turns(aperture.array.basis, frequency, offsets))
    return overlaps.reshape(len(pointings), -1)


def beam_covariance(
    array: AntennaArray,
    frequency: float,
    directions: ArrayLike,
    *,
    window: Window = None,
    taper: Window = None,
    noise: ArrayLike = 1.0,
    n_samples: float = 1,
) -> FloatArray:
    """(n_beams, n_beams) covariance of the beams toward `directions`.

    Parameters
    ----------
    noise : number, (n_antennas,) or (n_antennas, n_antennas)
        The antennas' noise power or covariance, sky included. `antenna_covariance` estimates it.
    n_samples
        Independent samples, over time and polarization, that each beam averages.
    """
    aperture, pointings = Aperture(as_array(array), window, taper), as_directions(directions)
    hertz, n_samples = as_frequency(frequency), as_size("n_samples", n_samples)
    if np.ndim(noise) == 0:
        return (
            simple_covariance(aperture, hertz, pointings) * as_size("noise", noise) ** 2 / n_samples
        )
    steering = steering_vectors(array.positions, hertz, pointings).conj()
    if aperture.window is None:
        fields = steering * aperture.equivalent
        shared = fields @ as_covariance(noise, array.n_antennas) @ fields.conj().T
        return np.asarray(np.abs(shared) ** 2 / n_samples)
    way_out = "ask for fewer directions"
    check_limit("beams × antennas²", len(pointings) * array.n_antennas**2, 2**27, way_out)
    weights = steering[:, :, None] * steering[:, None].conj() * aperture.pair_weights()
    return weights_covariance(weights, noise=noise, n_samples=n_samples)


def weights_covariance(
    weights: ArrayLike, *, noise: ArrayLike = 1.0, n_samples: float = 1
) -> FloatArray:
    """The covariance of any beams Σ_ab w[a, b] V[a, b], from Hermitian weights (n_beams, n, n)."""
    matrices = as_complex("weights", weights)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2]:
        raise ValueError(f"weights must have shape (n_beams, n, n), got {matrices.shape}")
    covariance = as_covariance(noise, matrices.shape[1])
    # Σ w_ab C_ac conj(C_bd) conj(w'_cd)
    spread = (covariance.T @ matrices @ covariance.conj()).reshape(len(matrices), -1)
    products = spread @ matrices.reshape(len(matrices), -1).conj().T
    return np.asarray(products.real / as_size("n_samples", n_samples))


def antenna_covariance(array: AntennaArray, beams: ArrayLike) -> ComplexArray:
    """The covariance (..., n, n) that FFT beams (..., *fft_shape) imply for a redundant array."""
    means = visibilities_from_beams(array, beams) / np.maximum(pair_counts(array), 1)
    flat = means.reshape(*means.shape[: -len(array.shape)], -1)
    return np.asarray(flat[..., pair_lags(array)])


def cumulative_sensitivity(
    array: AntennaArray,
    frequency: float,
    directions: ArrayLike,
    source: ArrayLike,
    *,
    window: Window = None,
    taper: Window = None,
    noise: ArrayLike = 1.0,
) -> FloatArray:
    """(n_beams,) share of the array's full signal-to-noise ratio on a weak source that the first
    1, 2, ... of the beams toward `directions` hold together."""
    left = beam_covariance(array, frequency, directions, window=window, taper=taper, noise=noise)
    hertz, toward = as_frequency(frequency), as_direction(source, "source")[None]
    signal = responses(Aperture(array, window, taper), hertz, as_directions(directions), toward)[
        :, 0
    ]
    gained, floor = np.zeros(len(left)), 1e-10 * left.diagonal().max()
    for i in range(len(left)):
        # What beam i adds is the part of it that the earlier beams do not predict.
        if left[i, i] > floor:
            gained[i], share = signal[i] ** 2 / left[i, i], left[:, i] / left[i, i]
            signal, left = signal - share * signal[i], left - np.outer(share, left[i])
    if np.ndim(noise) == 0:
        full = array.n_antennas / as_size("noise", noise)
    else:
        field = steering_vectors(array.positions, hertz, toward)[0]
        full = (field.conj() @ solve_covariance(as_covariance(noise, len(field)), field)).real
    return np.asarray(np.sqrt(gained.cumsum()) / full)


def pointed_weights(
    array: AntennaArray | ArrayLike,
    frequency: float,
    direction: ArrayLike,
    *,
    responses: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> ComplexArray:
    """Weights (n, n) of the beam Σ_ab w[a, b] V[a, b] on an unpolarized source; Σ |w|² is 1.

    Parameters
    ----------
    array : AntennaArray or (n_antennas, 3) metres
    responses : (n_antennas,) or (n_antennas, 2)
        Each antenna's voltage response toward the source, to one or to both polarizations.
    noise : (n_antennas,) or (n_antennas, n_antennas)
        Without it the weights give the most signal. With it they give the best signal-to-noise
        ratio, and so null any interferer that the covariance holds.
    """
    positions, toward = as_positions(array), as_direction(direction, "direction")
    n = len(positions)
    check_limit("the number of antennas in an n × n matrix", n, MAX_MATRIX)
    jones = as_complex("responses", np.ones(n) if responses is None else responses)
    if jones.shape not in ((n,), (n, 1), (n, 2)) or not jones.any():
        raise ValueError(
            f"responses must be ({n},) or ({n}, 2) and not all zero, got {jones.shape}"
        )
    fields = (
        jones.reshape(n, -1) * steering_vectors(positions, as_frequency(frequency), toward[None]).T
    )
    if noise is not None:
        fields = solve_covariance(as_covariance(noise, n), fields)
    weights: ComplexArray = fields.conj() @ fields.T
    return weights / np.linalg.norm(weights)
