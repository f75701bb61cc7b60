"""Refines a burst's arrival, width and dispersion measure, together with its position."""

from dataclasses import replace

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.localization.history import REACH, History, Trial
from gpubeam.localization.measures import Measure, Request
from gpubeam.localization.position import Localization

N_CANDIDATES = 4


def refine(history: History, measure: Measure, request: Request) -> tuple[Trial, Localization]:
    """Finds directions in a few coarse gates, and then the best of all gates in those beams."""
    request, candidates = replace(request, n_trials=count_trials(history)), []
    for trial in _coarse_trials(history):
        on, off = history.cut(trial)
        if (on.counts * off.counts).any():
            candidates.append(measure.locate(on, off, request))
            if candidates[-1].converged:
                break
    candidates.sort(key=lambda found: (not found.converged, -found.snr))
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


def _coarse_trials(history: History) -> list[Trial]:
    """Gates of the given width, with the nearest to the given one first."""
    first, width, _ = history.given
    sweeps = [sweep for sweep in history.sweeps if sweep % (2 * width) == 0]
    trials = [Trial(first + k * width, width, s) for k in range(-REACH, REACH + 1) for s in sweeps]
    return sorted(trials, key=lambda trial: abs(trial.first - first) + abs(trial.sweep) / 2)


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
