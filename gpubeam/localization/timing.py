"""Refines a burst's arrival, width and dispersion measure, together with its position."""

from dataclasses import replace

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.localization.gate import Sum
from gpubeam.localization.history import REACH, History, Trial
from gpubeam.localization.measures import Measure, Request
from gpubeam.localization.position import Localization

N_CANDIDATES = 4
N_BRIGHTEST = 3  # coarse gates that are always searched: the two brightest, and the given one


def refine(history: History, measure: Measure, request: Request) -> tuple[Trial, Localization]:
    """Finds directions in a few coarse gates, and then the best of all gates in those beams."""
    request = replace(request, n_trials=count_trials(history))
    candidates: list[Localization] = []
    for trial in _coarse_trials(history, measure):
        if len(candidates) >= N_BRIGHTEST and any(map(_is_seen, candidates)):
            break
        candidates.append(measure.locate(*history.cut(trial), request))
    candidates.sort(key=lambda found: (not found.converged, not found.doubts, -found.snr))
    if _is_seen(candidates[0]):
        candidates = list(filter(_is_seen, candidates))
    for _ in range(2):
        _, trial = max(_best_trial(history, measure, found) for found in candidates[:N_CANDIDATES])
        candidates = [measure.locate(*history.cut(trial), request)]
    return trial, candidates[0]


def _widths(history: History) -> list[int]:
    widths = np.unique(np.rint(2 ** np.arange(0, np.log2(4 * history.width) + 0.01, 0.125)))
    return [int(width) for width in widths]


def count_trials(history: History) -> float:
    """About how many of the gates hold independent noise: those half a width or an octave apart."""
    widths = 2 ** np.arange(np.log2(4 * history.width) + 0.01)
    n_arrivals, n_sweeps = (
        np.clip(2 * len(tried) / widths, 1, len(tried))
        for tried in (history.firsts, history.sweeps)
    )
    return float(n_arrivals @ n_sweeps)


def _is_seen(found: Localization) -> bool:
    return found.converged or bool(found.doubts)


def _coarse_trials(history: History, measure: Measure) -> list[Trial]:
    """Gates of the given width: those with the brightest FFT beams, and then the nearest."""
    first, width, _ = history.given
    sweeps = [sweep for sweep in history.sweeps if sweep % (2 * width) == 0]
    trials = [Trial(first + k * width, width, s) for k in range(-REACH, REACH + 1) for s in sweeps]
    trials.sort(key=lambda trial: abs(trial.first - first) + abs(trial.sweep) / 2)
    brightness = {}
    for trial in trials:
        on, off = history.cut(trial)
        if (on.counts * off.counts).any():
            brightness[trial] = _brightness(measure, on, off)
    brightest = sorted(brightness, key=lambda trial: -brightness[trial])[: N_BRIGHTEST - 1]
    return brightest + [trial for trial in brightness if trial not in brightest]


def _brightness(measure: Measure, on: Sum, off: Sum) -> float:
    """The highest FFT beam of the excess, in units of its noise, in the median channel."""
    levels = measure.level(off.mean())
    is_used = (on.counts > 0) & (levels > 0)
    excess = measure.beams(on.mean() - off.mean()).reshape(len(levels), -1)[is_used]
    peaks = (excess.max(axis=1) - excess.mean(axis=1)) / levels[is_used]
    return float(np.median(peaks * np.sqrt(on.counts[is_used]))) if is_used.any() else 0.0


def _best_trial(history: History, measure: Measure, found: Localization) -> tuple[float, Trial]:
    """The gate with the highest signal-to-noise ratio in one beam, and that ratio."""
    weighted = history.waterfall(measure, found.direction) * history.counts
    # With a wrong dispersion measure only a part of the band was on, so try all of it too.
    bands: list[FloatArray] = [np.ones(weighted.shape[1])]
    if found.spectrum is not None:
        bands.append(np.nan_to_num(found.spectrum))
    best, channels = (-np.inf, history.given), np.arange(weighted.shape[1])
    for sweep in sorted(history.sweeps, key=abs):
        bins = np.array(history.firsts)[:, None] + history.shifts(sweep)
        for band in bands:
            sums = np.cumsum([0, *weighted[bins, channels] @ band])
            variances = np.cumsum([0, *history.counts[bins, channels] @ band**2])
            for width in _widths(history):
                variance = variances[width:] - variances[:-width]
                ratios = (sums[width:] - sums[:-width]) / np.sqrt(variance.clip(1e-300))
                ratios[variance <= 1e-9 * variances[-1]] = -np.inf
                if ratios.max() > best[0]:
                    best = ratios.max(), Trial(history.firsts[ratios.argmax()], width, sweep)
    return best
