"""The position of a point source, by maximum likelihood on FFT beams."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import ArrayLike

from gpubeam.checks import as_count, as_frequencies
from gpubeam.dtypes import BoolArray, FloatArray, Shape
from gpubeam.geometry.array import AntennaArray, path_turns
from gpubeam.geometry.directions import as_direction
from gpubeam.localization.matched_filter import POINTS_PER_BEAM, MatchedFilter
from gpubeam.localization.observation import check_finite, observe
from gpubeam.weights.baselines import last_axes
from gpubeam.weights.conversions import as_beams, with_channel_axis
from gpubeam.weights.lags import lag_phasors, pair_counts, spread_lags, sum_lags

FALSE_ALARM = 1e-3  # the chance that noise alone is called a source
TIE = 0.5  # in log likelihood: one standard deviation
EXCLUDED = 1e-4  # in likelihood
GUESS_REACH = 2.0  # beam widths


@dataclass(frozen=True, eq=False)
class Localization:
    """Where a source is. Believe it only if `converged`."""

    direction: FloatArray  # unit vector (east, north, up)
    covariance: FloatArray  # (2, 2) of the east and north cosines; infinite where unknown
    snr: float
    converged: bool
    aliases: FloatArray  # (n, 3) other directions that the data do not exclude, likeliest first
    alias_likelihoods: FloatArray  # (n,), where the likeliest of all directions has 1
    # One standard error along the major and minor axes, in direction cosine, and the major
    # axis's angle in degrees from north through east.
    ellipse: tuple[float, float, float]
    message: str


def localize(
    array: AntennaArray,
    frequencies: ArrayLike,
    beams: ArrayLike,
    *,
    background: ArrayLike,
    n_samples: ArrayLike,
    guess: ArrayLike | None = None,
    spectrum: ArrayLike | None = None,
    background_samples: ArrayLike | None = None,
    nearest: int | None = None,
) -> Localization:
    """Finds a point source in unwindowed FFT beams, jointly over their channels.

    Parameters
    ----------
    frequencies : (channel,) Hz
    beams : (channel, *fft_shape)
        Averaged over the time that the source was on.
    background : number, (channel,) or (channel, *fft_shape)
        The off-source power. Off-source beams also take steady sources out.
    n_samples : number or (channel,)
        How many samples, over time and polarization, each channel's beams average.
    guess
        A direction within about two beam widths of the source or of an alias of it. Without it
        the brightest source in the sky is found.
    spectrum : (channel,)
        The source's relative power; flat by default. A zero leaves a channel out.
    background_samples : number or (channel,)
        As `n_samples`, for off-source beams whose own noise should count in the errors.
    nearest
        Use only this many FFT beams on each axis, around `guess` or else around the source.
        With `guess` the other beams are never read.
    """
    hertz = as_frequencies(frequencies)
    values = with_channel_axis(array, as_beams(array, beams), len(hertz))
    if values.ndim != len(array.shape) + 1:
        raise ValueError(
            f"beams must be (channel, *fft_shape), got {values.shape}; average time first"
        )
    observation = observe(hertz, values, background, n_samples, background_samples, spectrum)
    hint = None if guess is None else as_direction(guess, "guess")
    near = None
    if nearest is not None:
        nearest = as_count("nearest", nearest, minimum=3)
        if hint is not None:
            near = _near_beams(array, observation.frequencies, values.shape[1:], hint, nearest)
            observation = replace(observation, excess=np.where(near, observation.excess, 0))
    check_finite(observation)

    search = MatchedFilter(array, observation)
    starts, n_points = _find_starts(search, hint)
    peaks, excess, reached = search.climb(starts)
    toward = np.array([0.0, 0.0, 1.0]) if hint is None else hint
    index, directions, likelihoods = _rank(search, peaks, excess, toward)
    peak, found, converged = peaks[index], excess[:, index], bool(reached[index])
    if nearest is not None:
        if near is None:
            near = _near_beams(
                array, observation.frequencies, values.shape[1:], directions[0], nearest
            )
        moved, found, converged = _fit_near(search, near, peak, found)
        directions[0] += search.frame.directions(moved, toward) - search.frame.directions(
            peak, toward
        )
        peak = moved
    directions[:, 2] = directions[:, 2].clip(0)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    snr, message = float(search.weights @ found), "found"
    if _false_alarm(search, snr, n_points) > FALSE_ALARM:
        message = f"no source: noise alone could give the highest peak, of {snr:.1f} σ"
    elif not converged:
        message = "no position: the fit did not converge"
    if message != "found":
        unknown = np.diag([np.inf, np.inf]), snr, False, np.empty((0, 3)), np.empty(0)
        return Localization(directions[0], *unknown, (np.inf, np.inf, 0.0), message)
    covariance, ellipse = _errors(search, peak, found)
    if search.frame.rank == 1:
        message = "found along the line of antennas; the cosine across it is unknown"
    return Localization(
        directions[0], covariance, snr, True, directions[1:], likelihoods[1:], ellipse, message
    )


def _find_starts(search: MatchedFilter, guess: FloatArray | None) -> tuple[FloatArray, int]:
    """The peaks of a coarse map that might prove the highest, and the map's number of points."""
    from scipy.ndimage import maximum_filter

    array, (cosines, snr) = search.array, search.sky_map()
    n_points = int(np.isfinite(snr).sum())
    is_peak = (snr == maximum_filter(snr, 3, mode="nearest")) & np.isfinite(snr)
    cosines, snr = cosines[is_peak], snr[is_peak]
    if guess is not None:
        paths = search.paths(cosines)
        offsets = (paths - array.basis @ guess) * np.average(search.waves, weights=search.weights)
        close = (np.abs(offsets - np.rint(offsets)) * array.shape <= GUESS_REACH).all(axis=1)
        if close.any():
            # A poor guess finds only a sidelobe of the brightest source, which is then meant.
            steps = np.outer(search.waves, paths[close][snr[close].argmax()] - paths[snr.argmax()])
            pattern = sum_lags(pair_counts(array), steps) / array.n_antennas**2
            shares = search.weights * search.observation.spectrum
            if snr[close].max() > 2 * snr.max() * np.average(pattern, weights=shares):
                cosines, snr = cosines[close], snr[close]
    n_aliases = n_points / (POINTS_PER_BEAM ** cosines.shape[1] * np.prod(array.shape))
    most = min(int(2 * n_aliases) + 16, max(128, 2**17 // len(search.waves)))
    if _false_alarm(search, 1.6 * float(snr.max()), n_points) > FALSE_ALARM:
        most = 1
    order = np.argsort(-snr)[:most]
    # The map can miss a top by a third, and a rival may lie 4.3 σ² of chi-square below the best.
    floor = 0.6 * np.sqrt(max(0.0, float(snr.max()) ** 2 + 2 * np.log(EXCLUDED)))
    return cosines[order[: max(1, int((snr[order] > floor).sum()))]], n_points


def _brightness(search: MatchedFilter, excess: FloatArray) -> float:
    """How many times the source's own noise raises the variance of a slope of its beam."""
    seen, squares = search.observation, (search.weights * search.waves) ** 2
    extra = squares @ (seen.level * excess / seen.n_samples)
    return float(1 + max(0.0, extra) / (squares @ seen.variance))


def _rank(
    search: MatchedFilter, peaks: FloatArray, excess: FloatArray, toward: FloatArray
) -> tuple[int, FloatArray, FloatArray]:
    """The chosen peak's index; then it and its rivals as directions, with their likelihoods."""
    from scipy.spatial import KDTree

    snr = (search.weights @ excess).clip(0)
    best = snr.argmax()
    log_likelihoods = (snr**2 - snr[best] ** 2) / (2 * _brightness(search, excess[:, best]))
    # Two starts may have climbed the same peak.
    scale = np.linalg.cholesky(search.sharpness(peaks[best])) * search.waves.max()
    for pair in KDTree(peaks @ scale).query_pairs(0.5):
        log_likelihoods[min(pair, key=lambda i: (snr[i], i == best))] = -np.inf
    directions = search.frame.directions(peaks, toward)
    directions = np.vstack([directions, search.frame.mirrored(directions)])
    log_likelihoods = np.tile(log_likelihoods, 2)
    kept = np.flatnonzero((log_likelihoods > np.log(EXCLUDED)) & np.isfinite(directions[:, 0]))
    kept = kept[np.lexsort((-directions[kept] @ toward, -log_likelihoods[kept].round(3)))]
    tied = kept[log_likelihoods[kept] >= -TIE]
    chosen = tied[(directions[tied] @ toward).argmax()]
    order = np.concatenate([[chosen], kept[kept != chosen]])
    return int(chosen % len(peaks)), directions[order], np.exp(log_likelihoods[order])


def _false_alarm(search: MatchedFilter, snr: float, n_points: int) -> float:
    """About how many peaks this high noise gives in the whole sky."""
    seen, n_cosines = search.observation, search.frame.n_cosines
    # A sum of few powers has a long tail: take the gamma distribution of the same skewness.
    skewness = 2 * ((search.weights * seen.level) ** 3 / seen.n_samples**2).sum()
    shape = 4 / skewness**2
    tail = scipy.special.gammaincc(shape, shape + max(snr, 0) * np.sqrt(shape))
    # Aliases repeat the same noise, until the band is wide enough to move them by a beam.
    n_shifts = 1 + 2 * np.ptp(search.waves) * np.ptp(search.array.positions, axis=0).max()
    n_distinct = np.prod(search.array.shape) * n_shifts**n_cosines
    n_beams = min(n_points / POINTS_PER_BEAM**n_cosines, n_distinct)
    return float(n_beams * max(snr, 1) ** n_cosines * tail)


def _errors(
    search: MatchedFilter, peak: FloatArray, excess: FloatArray
) -> tuple[FloatArray, tuple[float, float, float]]:
    """The variance of the likelihood's slope over its curvature squared, which holds whether or
    not the spectrum was right."""
    slope_variance = (search.weights * search.waves) ** 2 @ search.observation.variance
    curvature = (search.weights * search.waves**2) @ excess
    variance = slope_variance * _brightness(search, excess) / curvature**2
    own = variance * np.linalg.inv(search.sharpness(peak))
    if search.frame.rank == 1:
        east, north, _ = search.frame.axes[0]
        across = np.array([-north, east]) if np.hypot(east, north) > 1e-9 else np.ones(2)
        unknown = np.outer(across, across)
        known = own[0, 0] * np.outer([east, north], [east, north])
        covariance = np.where(np.abs(unknown) > 1e-12, np.copysign(np.inf, unknown), known)
        return covariance, (np.inf, float(np.sqrt(own[0, 0])), _bearing(across))
    slopes = search.frame.slopes(peak)[:2]
    covariance = slopes @ own @ slopes.T
    variances, axes = np.linalg.eigh(covariance)
    minor, major = np.sqrt(variances.clip(0)).tolist()
    return covariance, (major, minor, _bearing(axes[:, 1]))


def _bearing(vector: FloatArray) -> float:
    return float(np.round(np.degrees(np.arctan2(*vector)), 9) % 180)


def _near_beams(
    array: AntennaArray,
    frequencies: FloatArray,
    fft_shape: Shape,
    direction: FloatArray,
    count: int,
) -> BoolArray:
    """(channel, *fft_shape), true for the `count` beams nearest to a direction on each axis."""
    steps = path_turns(array.basis, frequencies, direction[None])[:, 0]
    near = np.ones((len(frequencies), *fft_shape), bool)
    for k, length in enumerate(fft_shape):
        first = np.rint(steps[:, k, None] * length - (count - 1) / 2)
        others = tuple(j + 1 for j in range(len(fft_shape)) if j != k)
        near &= np.expand_dims((np.arange(length) - first) % length < count, others)
    return near


def _fit_near(
    search: MatchedFilter, near: BoolArray, peak: FloatArray, excess: FloatArray
) -> tuple[FloatArray, FloatArray, bool]:
    """Fits again with the far beams replaced by what the fit predicts. Zeros there would bias a
    bright source's position."""
    array = search.array
    pairs = pair_counts(array) / array.n_antennas**2
    for _ in range(20):
        tables = np.multiply.outer(excess, pairs)
        for k, path in enumerate(search.paths(peak)):
            others = tuple(j + 1 for j in range(pairs.ndim) if j != k)
            tables = tables * np.expand_dims(
                lag_phasors(-search.waves * path, pairs.shape[k]), others
            )
        model = scipy.fft.fftn(spread_lags(tables, near.shape[1:]), axes=last_axes(array)).real
        search.load(np.where(near, search.observation.excess, model))
        peaks, found, reached = search.climb(peak[None])
        step, peak, excess = peaks[0] - peak, peaks[0], found[:, 0]
        distance = np.sqrt(step @ search.sharpness(peak) @ step) * search.waves.max()
        if distance * (search.weights @ excess) < 0.01:
            return peak, excess, bool(reached[0])
    return peak, excess, False
