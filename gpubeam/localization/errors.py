"""The bias that antennas off their cells give a position, and its covariance."""

import numpy as np
import scipy.fft

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.frame import SkyFrame
from gpubeam.localization.climbing import sharpness
from gpubeam.localization.matched_filter import Evidence, MatchedFilter, chunks
from gpubeam.weights.baselines import last_axes
from gpubeam.weights.lags import gather_lags, spread_lags

Ellipse = tuple[float, float, float]
# The least share of a point source's curvature that a peak is believed to have. It may have far
# less if delays within a channel have taken the source from the long baselines.
FLATTEST = 0.2
FLATTEST_IF_DECORRELATED = 0.005


def true_cosines(search: MatchedFilter, signals: FloatArray, peak: FloatArray) -> FloatArray:
    """Where a source lies whose beam, with the antennas where they were surveyed, peaks at `peak`.

    `signals` is each channel's weight times its excess. Newton's method moves the source until
    the slope of its beam at the peak is zero.
    """
    antennas, frame, residuals = search.antennas, search.frame, search.array.residuals
    channels = np.flatnonzero(signals > 0)
    rates, shares = 2 * np.pi * search.waves[channels], antennas.shares[channels]
    if not channels.size or rates.max() * np.abs(residuals).max() < 1e-6:
        return peak
    slopes = frame.slopes(peak)
    moments = np.einsum("c,cij->ij", signals[channels] * rates**2, antennas.moments[channels])
    curvature = slopes.T @ moments @ slopes
    offsets, pointing = antennas.centred @ slopes, antennas.centred @ frame.directions(peak)
    source = peak
    for _ in range(20):
        direction = frame.directions(source)
        paths = antennas.centred @ direction + antennas.residual_paths(direction) - pointing
        voltages = shares * np.exp(1j * np.outer(rates, paths))
        beams = voltages.sum(axis=1)
        # With under a tenth of the power left, the beam's peak says little of such a source.
        if np.average(np.abs(beams) ** 2, weights=signals[channels]) < 0.1:
            return peak
        tilts = (voltages @ offsets * beams.conj()[:, None]).imag
        tilts /= np.maximum(np.abs(beams) ** 2, 0.1)[:, None]
        step = np.linalg.lstsq(curvature, (signals[channels] * rates) @ tilts)[0]
        source = source - step
        source /= max(1.0, float(np.linalg.norm(source)))
        if step @ curvature @ step < 1e-12 * signals[channels].sum():
            break
    return source


def covariance(
    search: MatchedFilter,
    weights: FloatArray,
    found: Evidence,
    peak: FloatArray,
    phase_error: float,
) -> FloatArray:
    """Of the frame's cosines: the variance of the fit's slope, over its curvature squared.

    That holds whether or not the weights were the best. `found` is the evidence at `peak`.
    """
    antennas, slopes = search.antennas, search.frame.slopes(peak)
    rates, source = 2 * np.pi * search.waves, found.excess[:, 0] / search.kept_share
    moments = slopes.T @ antennas.moments @ slopes
    curvature = 2 * np.einsum("c,cij->ij", weights * source * rates**2, moments)
    curvature = _measured_curvature(search, weights, peak, curvature)

    # The receivers' noise may have risen by more than the source accounts for.
    rise = np.maximum(1, 1 + search.drift - source * antennas.zero_share)

    def slope_variance(level: FloatArray, spread: FloatArray, tilt: FloatArray) -> FloatArray:
        by_spread = (rise * level + source) * rise / search.n_on + level / search.n_off
        by_tilt = rise**2 / search.n_on + 1 / search.n_off
        squares = 2 * (weights * rates) ** 2
        variance = np.einsum("c,cij->ij", squares * by_spread.clip(0), spread)
        # The slope is an imaginary part, so this takes the tilt's square and not its modulus.
        # On the flank of a steady source the tilt is imaginary, and adds to the variance.
        return np.asarray(variance - np.einsum("c,ci,cj->ij", squares * by_tilt, tilt, tilt).real)

    flat = slope_variance(np.ones_like(rates), moments, np.zeros(moments.shape[:2]))
    variance = flat
    if search.background is not None:
        level, spread, tilt = _steady_terms(search, weights, peak)
        variance = slope_variance(1 + level, moments + spread, tilt)
        # Very few samples of background, or antennas off their cells, can give too little on an
        # axis. The background's level then sets the least variance in every direction.
        if np.linalg.eigvalsh(variance - flat / 4)[0] < 0:
            least = slope_variance(found.background[:, 0], moments, np.zeros_like(tilt))
            beyond, axes = np.linalg.eigh(variance - least)
            variance = least + axes * beyond.clip(0) @ axes.T

    offsets = antennas.centred @ slopes
    pulls = 2 * (weights * source * rates)[:, None] * antennas.shares
    pulls = pulls.sum(axis=0)[:, None] * offsets - pulls.T @ (antennas.shares @ offsets)
    # An input that has less weight, for its noise, has a larger error in its phase.
    inputs = antennas.inputs[weights > 0].mean(axis=(0, 1))
    pulls /= np.sqrt(np.where(inputs > 0, inputs / inputs[inputs > 0].mean(), 1))[:, None]
    inverse = np.linalg.inv(curvature + 1e-12 * np.trace(curvature) * np.eye(len(curvature)))
    return np.asarray(
        inverse @ (variance + phase_error**2 * pulls.T @ pulls) @ inverse
        + 1e-30 * np.eye(len(inverse))
    )


def lasting_phase_error(search: MatchedFilter, signals: FloatArray, each: FloatArray) -> FloatArray:
    """The phase error of all channels alike that moves a source as far as independent ones do."""
    pulls = signals.clip(0) * search.waves
    return np.asarray(np.linalg.norm(pulls * each) / max(pulls.sum(), 1e-300))


def _measured_curvature(
    search: MatchedFilter, weights: FloatArray, peak: FloatArray, expected: FloatArray
) -> FloatArray:
    """The `expected` curvature of a point source's beam, but less wherever the peak is flatter."""
    channels = np.flatnonzero(weights)
    # Steps of a hundredth of the beam, along axes in which the expected curvature is 1.
    values, axes = np.linalg.eigh(expected)
    if values[0] <= 0:
        return expected
    units = axes / np.sqrt(values)
    steps = (
        units.T
        * 0.01
        / np.sqrt(np.diag(units.T @ sharpness(search, weights, peak) @ units))[:, None]
    )
    points = peak + np.concatenate([-steps, steps])
    if not search.frame.visible(points).all():
        return expected
    before, after = np.split(search.point(search.excess, channels, points, weights[channels])[1], 2)
    measured = units.T @ np.linalg.solve(2 * steps, before - after) @ units
    ratios, turns = np.linalg.eigh((measured + measured.T) / 2)
    back = np.linalg.inv(units).T @ turns
    flattest = FLATTEST_IF_DECORRELATED if search.may_decorrelate else FLATTEST
    return np.asarray(back * ratios.clip(flattest, 1) @ back.T)


def _steady_terms(
    search: MatchedFilter, weights: FloatArray, peak: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What steady sources add to aᴴCa, (qa)ᴴC(qa) and aᴴC(qa), in each channel that has weight.

    C is the background's mean visibility on each pair's baseline, a the steering vector, and q
    the positions along the frame's cosines. Multiplying by C is a convolution, and so an FFT.
    """
    assert search.background is not None
    antennas, fft_shape, n = search.antennas, search.seen.excess.shape[1:], len(peak)
    offsets = antennas.centred @ search.frame.slopes(peak)
    paths, axes = antennas.centred @ search.frame.directions(peak), last_axes(search.array)
    forms = np.zeros((len(weights), n + 1, n + 1), complex)
    channels = np.flatnonzero(weights)
    for batch in chunks(len(channels), (n + 1) * search.seen.excess[0].size):
        some = channels[batch]
        shares = antennas.shares[some]
        pairs = scipy.fft.ifftn(np.abs(antennas.transform(shares, fft_shape)) ** 2, axes=axes).real
        pairs = gather_lags(pairs, search.background.shape[1:])
        smallest = 0.25 * np.where(shares > 0, shares, 1).min() ** 2
        means = np.where(pairs > smallest, search.background[some] / np.maximum(pairs, smallest), 0)
        spectrum = scipy.fft.fftn(spread_lags(means, fft_shape), axes=axes).real
        steering = shares * np.exp(2j * np.pi * np.outer(search.waves[some], paths))
        about_centre = offsets.T - (shares @ offsets)[..., None]
        factors = np.concatenate([np.ones_like(about_centre[:, :1]), about_centre], axis=1)
        fields = antennas.transform(steering[:, None] * factors, fft_shape).reshape(
            len(some), n + 1, -1
        )
        weighted = fields.conj() * spectrum.reshape(len(some), 1, -1)
        forms[some] = weighted @ fields.swapaxes(1, 2) / fields.shape[2]
    return forms[:, 0, 0].real, forms[:, 1:, 1:].real, forms[:, 0, 1:]


def on_the_sky(frame: SkyFrame, own: FloatArray, peak: FloatArray) -> tuple[FloatArray, Ellipse]:
    """A covariance of the frame's cosines as one of east and north, and as an ellipse."""
    if frame.rank == 1:
        east, north, _ = frame.axes[0]
        across = np.array([-north, east]) if np.hypot(east, north) > 1e-9 else np.ones(2)
        unknown = np.outer(across, across)
        known = own[0, 0] * np.outer([east, north], [east, north])
        matrix = np.where(np.abs(unknown) > 1e-12, np.copysign(np.inf, unknown), known)
        return matrix, (np.inf, float(np.sqrt(own[0, 0])), _bearing(across))
    slopes = frame.slopes(peak)[:2]
    matrix = slopes @ own @ slopes.T
    variances, axes = np.linalg.eigh(matrix)
    minor, major = np.sqrt(variances.clip(0)).tolist()
    return matrix, (major, minor, _bearing(axes[:, 1]))


def _bearing(vector: FloatArray) -> float:
    return float(np.round(np.degrees(np.arctan2(*vector)), 9) % 180)
