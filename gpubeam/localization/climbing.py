"""Climbs from points on the sky to the peaks of a weighted sum of the channels' excess."""

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.localization.matched_filter import MatchedFilter

MAX_STEPS = 40
BOLDER = 1.5  # by which steps grow, up a peak that lost baselines may have left broad


def sharpness(search: MatchedFilter, weights: FloatArray, cosines: FloatArray) -> FloatArray:
    """(..., n_cosines, n_cosines) curvature at its peak of the sum's beam, for a height of 1."""
    shares = weights * search.template / (weights @ search.template)
    squares = shares * search.waves**2 / search.kept_share
    moments = np.einsum("c,cij->ij", squares, search.antennas.moments)
    # The channels with weight may have fewer live antennas, and so miss a whole dimension.
    moments += 1e-9 * squares.sum() * search.frame.moments
    slopes = search.frame.slopes(cosines)
    return np.asarray(8 * np.pi**2 * slopes.swapaxes(-1, -2) @ moments @ slopes)


def climb(
    search: MatchedFilter, weights: FloatArray, cosines: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The peaks above these points, and which of them were reached.

    Newton's method with the curvature that the peak will have, as in the paper. A step that
    leads down is tried again at half the length.
    """
    channels = np.flatnonzero(weights)
    noise = search.kept_share * (1 / search.n_on + 1 / search.n_off)
    used = weights[channels] / np.sqrt(weights**2 @ noise)  # so that a height is in σ
    squares = used * search.waves[channels] ** 2
    by_curvature = (
        squares * (used @ search.template[channels]) / (squares @ search.template[channels])
    )

    def evaluate(points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        excess, gradient = search.point(search.excess, channels, points, used)
        height = used @ excess
        return height, np.maximum(by_curvature @ excess, 0.5 * np.abs(height)), gradient

    cosines = cosines / np.maximum(1, np.linalg.norm(cosines, axis=1, keepdims=True))
    heights, curvatures, gradients = evaluate(cosines)
    reached, damping = np.zeros(len(cosines), bool), np.ones(len(cosines))
    growth = BOLDER if search.may_decorrelate else 1.0
    for _ in range(MAX_STEPS):
        i = np.flatnonzero(~reached)
        if not i.size:
            break
        metric = sharpness(search, weights, cosines[i])
        inverse = np.linalg.inv(metric)
        steps = (inverse @ gradients[i, :, None])[..., 0] / curvatures[i, None].clip(1e-300)
        steps *= (damping[i] / np.maximum(1, length(steps, metric)))[:, None]
        trial = _within_horizon(cosines[i] + steps, inverse)
        # In these units one standard error is about one over the height.
        reached[i] = length(trial - cosines[i], metric) < 1e-3 / np.maximum(heights[i], 1)
        found = evaluate(trial)
        better = found[0] >= heights[i]
        damping[i] *= np.where(better, growth, 0.5)
        for values, new in zip(
            (cosines, heights, curvatures, gradients), (trial, *found), strict=True
        ):
            values[i[better]] = new[better]
    return cosines, reached


def length(vectors: FloatArray, metric: FloatArray) -> FloatArray:
    """Of each step (n, n_cosines), in units of about a third of the beam's width."""
    return np.asarray(np.sqrt(np.einsum("...i,...ij,...j->...", vectors, metric, vectors)))


def _within_horizon(cosines: FloatArray, inverse_metric: FloatArray) -> FloatArray:
    """Moves points beyond the horizon onto it, along the way that costs least likelihood."""
    radii = np.maximum(1, np.linalg.norm(cosines, axis=1, keepdims=True))
    inward = (inverse_metric @ cosines[..., None])[..., 0]
    rate = np.maximum((inward * cosines).sum(axis=1, keepdims=True), 1e-300) / radii
    moved = cosines - inward * (radii - 1) / rate
    return np.asarray(moved / np.maximum(1, np.linalg.norm(moved, axis=1, keepdims=True)))
