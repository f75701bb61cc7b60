"""The position of a point source, by maximum likelihood on FFT beams."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_count, as_flag, as_frequencies, as_positive, as_size
from gpubeam.dtypes import BoolArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray
from gpubeam.geometry.directions import as_direction
from gpubeam.geometry.frame import SkyFrame
from gpubeam.localization import errors
from gpubeam.localization.antennas import LiveAntennas, SignalPath, live_inputs
from gpubeam.localization.climbing import climb, sharpness
from gpubeam.localization.detection import FALSE_ALARM, GUESS_REACH, MAP_LOSS, Detection, Searcher
from gpubeam.localization.doubts import choose_lobe, doubt_of_smearing, judge, loud_channels
from gpubeam.localization.lobes import score_lobes
from gpubeam.localization.matched_filter import MatchedFilter
from gpubeam.localization.nearest import fill_far, fit_near, near_beams
from gpubeam.localization.observation import Observation, finite_channels, observe
from gpubeam.localization.patch import Patch
from gpubeam.localization.sky_grid import SkyGrid
from gpubeam.localization.spectrum import fit_spectra
from gpubeam.sensitivity.response import alias_directions
from gpubeam.weights.conversions import as_beams, with_channel_axis

MOST_IN_LOUD = 0.8  # A source with more of its signal in a few loud channels may be interference.
SAME_PLACE = 5.0  # standard errors
TIE = 0.5  # in log likelihood: one standard deviation
EXCLUDED = 1e-4  # in likelihood
_ZENITH = np.array([0.0, 0.0, 1.0])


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
    band: tuple[float, float] | None = None  # Hz: the lowest and highest channel that it is in
    # (channel,) its power at one antenna over the noise; NaN in channels that were left out
    spectrum: FloatArray | None = None
    false_alarm: float = 1.0  # about the chance that noise alone gives such a peak
    # Why one far source does not explain the data, and what to try. If there are any, `converged`
    # is false, and the other fields show the best fit.
    doubts: list[str] = field(default_factory=list)
    misfit: float = 0.0  # the χ² that the source leaves beyond noise, over the χ² that it explains
    misfit_sigma: float = 0.0  # how significant that is
    phase_error: float = 0.0  # radians rms that the ellipse allows for: as given, or as measured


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
    gains: ArrayLike | None = None,
    phase_error: ArrayLike = 0.0,
    n_trials: float = 1.0,
    weights: ArrayLike | None = None,
    alone: bool = False,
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
        The source's relative power, in the beams' units. A zero leaves a channel out. By default
        the spectrum is fitted, and its `band` is reported.
    background_samples : number or (channel,)
        As `n_samples`, for off-source beams whose own noise should count in the errors.
    nearest
        Use only this many FFT beams on each axis, around `guess` or else around the source.
        With `guess` the other beams are never read, and only the sky near it is searched.
    gains : broadcast to (channel, pol, antenna)
        Those that formed the beams. Antennas whose gain was zero do not count in the errors.
    phase_error : number, (channel,) or (channel, pol)
        What calibration leaves in each antenna's phase, in radians rms. It widens the errors, and
        sets how large a misfit is doubted. A number is an error that all channels share. An array,
        such as `Calibration.phase_error`, holds errors that are independent.
    n_trials
        How many independent sets of beams, as of other times, these were picked from. It raises
        the chance of a false alarm.
    weights : broadcast to (channel, pol, antenna)
        If the gains were multiplied by weights that go as one over each input's noise, those.
    alone
        Whether to doubt a second source though there is a `guess`, or the background is only a
        level. Otherwise either of those lets other sources be in view.
    """
    hertz = as_frequencies(frequencies)
    values = with_channel_axis(array, as_beams(array, beams), len(hertz))
    if values.ndim != len(array.shape) + 1:
        raise ValueError(
            f"beams must be (channel, *fft_shape), got {values.shape}; average time first"
        )
    seen = observe(hertz, values, background, n_samples, background_samples, spectrum)
    query = Query(
        array=array,
        live=live_inputs(gains, len(hertz), array.n_antennas, weights),
        guess=None if guess is None else as_direction(guess, "guess"),
        nearest=None if nearest is None else as_count("nearest", nearest, minimum=3),
        phase_errors=as_phase_errors(phase_error, len(hertz)),
        fits_spectrum=spectrum is None,
        n_trials=_as_trials(n_trials),
        alone=as_flag("alone", alone),
    )
    if query.guess is not None and query.nearest is not None:
        seen = fill_far(seen, *near_beams(array, seen, query.guess, query.nearest))
    return find_source(finite_channels(seen), query)


def find_source(seen: Observation, query: "Query") -> Localization:
    search = _make_filter(seen, query)
    found = _locate(search, query, tries_windows=query.fits_spectrum)
    if query.fits_spectrum and (found.converged or found.doubts):
        return _without_interference(search, query, found) or found
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Query:
    """The checked options of `localize`. Arrays have all the channels that it was given."""

    array: AntennaArray
    live: FloatArray  # (channel, pol, antenna) weights
    guess: FloatArray | None
    nearest: int | None
    phase_errors: FloatArray  # one for all channels, or (channel,) independent ones
    fits_spectrum: bool
    n_trials: float
    alone: bool
    toward: FloatArray | None = None  # without a guess, the nearest of equal aliases is chosen
    patch: Patch | None = None  # nothing outside it is searched or listed
    signal_path: SignalPath = field(default_factory=SignalPath)


def as_phase_errors(value: ArrayLike, n_channels: int) -> FloatArray:
    errors = as_positive("phase_error", value, "rad", or_zero=True)
    if errors.shape in ((), (1,)):
        return errors.reshape(())
    if errors.ndim > 2 or len(errors) != n_channels:
        raise ValueError(
            f"phase_error must be a number, or have shape (channel={n_channels},) or "
            f"(channel, pol); got {errors.shape}"
        )
    by_pol = errors.reshape(n_channels, -1)
    n_pol = np.count_nonzero(by_pol, axis=1).clip(1)
    return np.asarray(np.linalg.norm(by_pol, axis=1) / n_pol)


def _as_trials(n_trials: float) -> float:
    count = as_size("n_trials", n_trials)
    if count < 1:
        raise ValueError(f"n_trials must be at least 1, got {count}")
    return count


def _without_interference(
    search: MatchedFilter, query: Query, first: Localization
) -> Localization | None:
    """A broad source, if a signal in a few loud channels has taken its place or spoiled its fit."""
    assert first.spectrum is not None
    signals = first.spectrum[search.seen.channels] ** 2 * search.n_on
    in_few = np.sort(signals)[-(len(signals) // 4 + 1) :].sum()
    if first.converged and in_few < MOST_IN_LOUD * signals.sum():
        return None
    is_loud = loud_channels(search)
    if not is_loud.any():
        return None
    quiet = MatchedFilter(search.antennas.take(~is_loud), search.seen.take(~is_loud))
    broad = _locate(quiet, query, tries_windows=False)
    if not broad.converged or (first.converged and _is_preferred(first, broad, query.guess)):
        return None
    lowest = search.seen.frequencies[is_loud][0] / 1e6
    left_out = f"{is_loud.sum():,} loud channels from {lowest:.6g} MHz are left out as interference"
    return replace(broad, message=f"{broad.message}; {left_out}")


def _is_preferred(narrow: Localization, broad: Localization, guess: FloatArray | None) -> bool:
    """Whether a narrow source is only the broad one's brightest part, or is what a guess means."""
    if guess is not None and narrow.direction @ guess > broad.direction @ guess:
        return True
    misses = np.vstack([broad.direction, broad.aliases]) - narrow.direction
    error = max(size for size in (*broad.ellipse[:2], *narrow.ellipse[:2]) if np.isfinite(size))
    return bool(np.linalg.norm(misses[:, :2], axis=1).min() < SAME_PLACE * error)


def _locate(search: MatchedFilter, query: Query, *, tries_windows: bool) -> Localization:
    """With `tries_windows`, parts of the band are searched if the whole of it shows nothing."""
    guess = query.guess
    nearest = query.nearest
    splits_band = query.fits_spectrum
    grid = _choose_grid(search, query)
    grid.check_size()
    searcher = Searcher(search, grid, guess)
    detection = searcher.detect(query.n_trials, splits_band=tries_windows)
    toward = next(way for way in (guess, query.toward, _ZENITH) if way is not None)
    if detection.false_alarm > FALSE_ALARM:
        snr = search.evidence(detection.cosines[None]).snr(detection.weights)
        message = f"no source: noise alone could give the highest peak, of {snr:.1f} σ"
        return _failure(search.frame, detection, toward, snr, message)

    weights = _weights_at(search, detection.cosines, detection.weights, splits_band)
    adds_aliases = grid.is_local and query.patch is None
    starts, is_complete = _starts(searcher, search, detection, weights, toward, adds_aliases)
    hidden = searcher.hidden_peaks(weights, detection.cosines)
    peaks, scores = score_lobes(
        search, weights, np.vstack([starts, hidden]), splits_band=splits_band
    )
    is_expected = guess is not None or query.toward is not None
    order, is_mirrored, likelihoods = _rank(search, weights, peaks, scores, toward, is_expected)
    first = choose_lobe(search, weights, peaks[order])
    for ranked in (order, is_mirrored, likelihoods):  # That lobe moves to the front of each.
        ranked[: first + 1] = np.roll(ranked[: first + 1], 1)
    weights = _weights_at(search, peaks[order[0]], weights, splits_band)
    (peak,), (converged,) = climb(search, weights, peaks[order[:1]])
    if nearest is not None:
        centre = search.frame.directions(peak) if guess is None else guess
        search, peak, converged = fit_near(search, weights, peak, centre, nearest)
    found = search.evidence(peak[None])
    snr = found.snr(weights)
    # A smeared peak is too flat to be climbed, but it is shown with its doubt, as the next guess.
    if not converged and not doubt_of_smearing(search, search.frame.directions(peak)):
        return _failure(
            search.frame, detection, toward, snr, "no position: the fit did not converge"
        )

    peaks[order[0]] = peak
    signals = weights * found.excess[:, 0]
    cosines = np.array([errors.true_cosines(search, signals, peaks[i]) for i in order])
    directions = search.frame.directions(cosines, toward)
    images = search.frame.mirrored(directions)
    directions = np.where(is_mirrored[:, None] & np.isfinite(images), images, directions)
    directions = _above_horizon(directions)
    # Only off-source beams take the steady sky out, and a guess may pick one of several sources.
    allows_others = not query.alone and (search.background is None or guess is not None)
    fitted = search.frame.directions(cosines[0], toward)
    given = query.phase_errors
    in_one_channel = given[search.seen.channels] if given.ndim else np.full(len(weights), given)
    stated_error = float(np.sqrt(np.average(in_one_channel**2, weights=weights)))
    misfit, doubts = judge(
        search, weights, fitted, grid, stated_error=stated_error, allows_others=allows_others
    )
    if given.ndim:
        given = errors.lasting_phase_error(search, signals, in_one_channel)
    phase_error = max(float(given), misfit.phase_error)
    own = errors.covariance(search, weights, found, peak, phase_error)
    covariance, ellipse = errors.on_the_sky(search.frame, own, peak)
    spectrum = np.full(len(query.live), np.nan)
    powers = fit_spectra(search, found, splits_band=splits_band).powers
    spectrum[search.seen.channels] = powers[:, 0]
    low, high = search.seen.frequencies[np.flatnonzero(weights)[[0, -1]]].tolist()

    message = "found"
    if search.frame.rank == 1:
        message = "found along the line of antennas; the cosine across it is unknown"
    is_cut_short = not is_complete or len(hidden) == searcher.most_peaks
    if is_cut_short and 2 * len(set(order)) > max(len(starts), len(hidden)):
        message += "; there are more aliases than could be listed"
    if doubts:
        message = "doubted: the best fit does not explain the data"
    return Localization(
        direction=directions[0],
        covariance=covariance,
        snr=snr,
        converged=not doubts,
        aliases=directions[1:],
        alias_likelihoods=likelihoods[1:],
        ellipse=ellipse,
        message=message,
        band=(low, high),
        spectrum=spectrum,
        false_alarm=detection.false_alarm,
        doubts=doubts,
        misfit=misfit.share,
        misfit_sigma=misfit.sigma,
        phase_error=phase_error,
    )


def _choose_grid(search: MatchedFilter, query: Query) -> SkyGrid:
    if query.patch is not None:
        return SkyGrid(search.array, search.waves, query.patch.centre, radius=query.patch.radius)
    grid = SkyGrid(search.array, search.waves)
    if query.guess is not None and (query.nearest is not None or grid.is_too_large):
        return SkyGrid(search.array, search.waves, query.guess, GUESS_REACH + 1)
    return grid


def _make_filter(seen: Observation, query: Query) -> MatchedFilter:
    antennas = LiveAntennas(query.array, query.live[seen.channels], query.signal_path)
    has_baseline = antennas.zero_share < 1 - 1e-9
    if not has_baseline.any():
        raise ValueError("this needs antennas at two or more places, and they are all at one")
    if has_baseline.all():
        return MatchedFilter(antennas, seen)
    return MatchedFilter(antennas.take(has_baseline), seen.take(has_baseline))


def _failure(
    frame: SkyFrame, detection: Detection, toward: FloatArray, snr: float, message: str
) -> Localization:
    return Localization(
        direction=_above_horizon(frame.directions(detection.cosines[None], toward))[0],
        covariance=np.diag([np.inf, np.inf]),
        snr=snr,
        converged=False,
        aliases=np.empty((0, 3)),
        alias_likelihoods=np.empty(0),
        ellipse=(np.inf, np.inf, 0.0),
        message=message,
        false_alarm=detection.false_alarm,
    )


def _above_horizon(directions: FloatArray) -> FloatArray:
    directions[:, 2] = directions[:, 2].clip(0)
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _weights_at(
    search: MatchedFilter, cosines: FloatArray, otherwise: FloatArray, splits_band: bool
) -> FloatArray:
    spectra = fit_spectra(search, search.evidence(cosines[None]), splits_band=splits_band)
    weights = spectra.weights[:, 0]
    return weights if weights.any() else otherwise


def _starts(
    searcher: Searcher,
    search: MatchedFilter,
    detection: Detection,
    weights: FloatArray,
    toward: FloatArray,
    adds_aliases: bool,
) -> tuple[FloatArray, bool]:
    """Points near every peak that the data may not exclude, and whether there was room for all."""
    ratios = weights / np.maximum(detection.weights, 1e-300)
    is_flat = detection.weights.all() and ratios.min() > 0.5 * ratios.max()
    peaks = detection.whole_band if is_flat else searcher.map_peaks(weights)
    floor = MAP_LOSS * np.sqrt(max(0.0, peaks.heights[0] ** 2 + 2 * np.log(EXCLUDED)))
    starts = peaks.cosines[peaks.heights > floor]
    if adds_aliases:
        hertz = np.average(search.waves, weights=weights) * SPEED_OF_LIGHT
        direction = _above_horizon(search.frame.directions(detection.cosines[None], toward))[0]
        aliases = alias_directions(search.array, hertz, direction)
        starts = np.vstack(
            [starts, aliases[np.argsort(-aliases @ direction)] @ search.frame.axes.T]
        )
    is_complete = len(starts) < searcher.most_peaks
    return np.vstack([detection.cosines, starts[: searcher.most_peaks]]), is_complete


def _rank(
    search: MatchedFilter,
    weights: FloatArray,
    peaks: FloatArray,
    scores: FloatArray,
    toward: FloatArray,
    is_expected: bool,
) -> tuple[IntArray, BoolArray, FloatArray]:
    """The answer and then its rivals: their peaks, which are mirror images, and the likelihoods.

    Of those that tie, the answer is the nearest to `toward`. If the source `is_expected` there,
    that one weighs as much as all its rivals together, of which some are ahead by chance.
    """
    from scipy.spatial import KDTree

    best = scores.argmax()
    log_likelihoods = scores - scores.max()
    # Two starts may have climbed the same peak.
    scale = np.linalg.cholesky(sharpness(search, weights, peaks[best]))
    for pair in KDTree(peaks @ scale).query_pairs(0.5):
        log_likelihoods[min(pair, key=lambda i: (scores[i], i == best))] = -np.inf
    directions = search.frame.directions(peaks, toward)
    directions = np.vstack([directions, search.frame.mirrored(directions)])
    log_likelihoods = np.tile(log_likelihoods, 2)
    kept = np.flatnonzero((log_likelihoods > np.log(EXCLUDED)) & np.isfinite(directions[:, 0]))
    kept = kept[np.lexsort((-directions[kept] @ toward, -log_likelihoods[kept].round(3)))]
    n_rivals = max(1, len(kept) - 1)
    margin = TIE + np.log(n_rivals) if is_expected else TIE
    tied = kept[log_likelihoods[kept] >= -margin]
    chosen = tied[(directions[tied] @ toward).argmax()]
    order = np.concatenate([[chosen], kept[kept != chosen]])
    return order % len(peaks), order >= len(peaks), np.exp(log_likelihoods[order])
