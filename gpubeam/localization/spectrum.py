"""A source's spectrum, as pieces of the band that each have one power, and its likelihood."""

import math
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.localization.matched_filter import Evidence, MatchedFilter


class Spectra(NamedTuple):
    """The best spectrum in each of n directions."""

    log_likelihoods: FloatArray  # (n,)
    powers: FloatArray  # (channel, n) at one antenna, over the noise; zero outside its band
    weights: FloatArray  # (channel, n) of the channels in a fit of the position


def fit_spectra(search: MatchedFilter, found: Evidence, *, splits_band: bool) -> Spectra:
    """Halves the band down to single channels, and keeps a piece unless its halves score more.

    Each piece pays for having been picked out, but the whole band does not.
    """
    n_channels = len(search.waves)
    template = search.template[:, None]
    plain_weights = template / found.variance
    information = plain_weights * template
    # How much a unit of power raises the noise of a beam, through the source's own noise.
    on_share = 1 / (1 + search.n_on / search.n_off) / search.kept_share
    loudness = template * on_share[:, None] / found.background
    sums = [
        np.cumsum(np.pad(terms, ((1, 0), (0, 0))), axis=0)
        for terms in (information, plain_weights * found.sure_excess, information * loudness)
    ]

    n_levels = (n_channels - 1).bit_length() if splits_band else 0
    scores = np.zeros((2 << n_levels, found.excess.shape[1]))
    powers, gains = np.zeros_like(information), np.zeros_like(information)
    for level in reversed(range(n_levels + 1)):
        edges = np.arange(2**level + 1) * n_channels >> level
        total, matched, loud = (np.diff(cumulative[edges], axis=0) for cumulative in sums)
        total = np.maximum(total, 1e-300)
        power, loud = np.maximum(0, matched / total), np.maximum(loud / total, 1e-100)
        score = total * (loud * power - np.log1p(loud * power)) / loud**2
        score -= math.log(n_channels) + 2 if level else 0
        halves = scores[0::2] + scores[1::2]
        is_kept = np.repeat(score > halves, np.diff(edges), axis=0)
        for values, own in ((powers, power), (gains, power / (1 + loud * power))):
            np.copyto(values, np.repeat(own, np.diff(edges), axis=0), where=is_kept)
        scores = np.maximum(score, halves)
    return Spectra(scores[0], powers * search.seen.spectrum[:, None], gains * plain_weights)
