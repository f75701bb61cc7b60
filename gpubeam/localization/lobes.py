"""Which of some peaks is the source, and which are its grating lobes and sidelobes.

A beam on a steady source is noisy. So a burst there stands higher above the noise in those of its
lobes that miss the steady source than it does in its own place. Two peaks can be compared only if
both are given the same noise.
"""

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.localization.climbing import climb
from gpubeam.localization.matched_filter import MatchedFilter
from gpubeam.localization.spectrum import fit_spectra
from gpubeam.weights.lags import pair_counts, sum_lags

# A source predicts the whole height of any of its lobes. Noise on a steady source seldom predicts
# this share of a burst that has been detected elsewhere.
LEAST_PREDICTED = 2 / 3
LEAST_LEAD = 0.01  # in log likelihood; two climbs of one peak differ by less
MOST_ROUNDS = 8  # Two or three are usual, but noise could make peaks beat each other in a ring.


def score_lobes(
    search: MatchedFilter, weights: FloatArray, starts: FloatArray, *, splits_band: bool
) -> tuple[FloatArray, FloatArray]:
    """The peaks above some points, and their log likelihoods but for a constant."""
    peaks, _ = climb(search, weights, starts)
    spectra = fit_spectra(search, search.evidence(peaks), splits_band=splits_band)
    scores = spectra.log_likelihoods
    if search.background is None:
        return peaks, scores
    leader = int(scores.argmax())
    weights = spectra.weights[:, leader]
    for _ in range(MOST_ROUNDS):
        if not weights.any():
            break
        scores, heights = _leads_over(search, weights, peaks, leader, splits_band)
        is_better = scores > LEAST_LEAD
        if not is_better.any():
            break
        leader = int(np.where(is_better, heights, -np.inf).argmax())
        # A lobe shows only a part of the source's band, so the peaks are found again.
        found = search.evidence(peaks[[leader]])
        weights = fit_spectra(search, found, splits_band=splits_band).weights[:, 0]
        if weights.any():
            peaks, _ = climb(search, weights, peaks)
    return peaks, scores


def _leads_over(
    search: MatchedFilter, weights: FloatArray, peaks: FloatArray, leader: int, splits_band: bool
) -> tuple[FloatArray, FloatArray]:
    """Each peak's log likelihood less the leader's, and its height in the weighted sum.

    In each channel, a peak has the louder of its own background and the leader's. If the leader
    may be a lobe of that peak, it has that background too.
    """
    assert search.background is not None
    channels = np.arange(len(search.waves))
    excess, _ = search.point(search.excess, channels, peaks)
    steady, _ = search.point(search.background, channels, peaks)
    louder = np.maximum(steady, steady[:, [leader]])
    is_related = _predict_leader(search, weights, peaks, excess, leader)
    theirs = search.weigh(excess, louder)
    leaders = search.weigh(
        np.broadcast_to(excess[:, [leader]], excess.shape),
        np.where(is_related, louder, steady[:, [leader]]),
    )
    scores = fit_spectra(search, theirs, splits_band=splits_band).log_likelihoods
    to_beat = fit_spectra(search, leaders, splits_band=splits_band).log_likelihoods
    return scores - to_beat, weights @ excess


def _predict_leader(
    search: MatchedFilter, weights: FloatArray, peaks: FloatArray, excess: FloatArray, leader: int
) -> BoolArray:
    """For each peak, whether a source of its `excess` would give most of the leader's height."""
    pairs = pair_counts(search.array)
    pairs.flat[0] = 0
    paths = search.paths(peaks)
    apart = paths - paths[leader]
    predicted = np.zeros(len(peaks))
    for channel in np.flatnonzero(weights):
        pattern = sum_lags(pairs, search.waves[channel] * apart) / pairs.sum()
        predicted += weights[channel] * pattern * excess[channel]
    return np.asarray(predicted > LEAST_PREDICTED * (weights @ excess[:, leader]))
