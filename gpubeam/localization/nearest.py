"""A fit that reads only the FFT beams nearest to a source."""

from dataclasses import replace

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray, Shape
from gpubeam.geometry.array import AntennaArray, path_turns
from gpubeam.localization.climbing import climb, length, sharpness
from gpubeam.localization.matched_filter import MatchedFilter
from gpubeam.localization.observation import Observation


def near_beams(
    array: AntennaArray, seen: Observation, direction: FloatArray, count: int
) -> tuple[BoolArray, BoolArray]:
    """(channel, *fft_shape), true for the `count` nearest on each axis; and their outer ones."""
    steps = path_turns(array.basis, seen.frequencies, direction[None])[:, 0]
    fft_shape: Shape = seen.excess.shape[1:]
    near, inner = np.ones(seen.excess.shape, bool), np.ones(seen.excess.shape, bool)
    for k, size in enumerate(fft_shape):
        first = np.rint(steps[:, k, None] * size - (count - 1) / 2)
        others = tuple(j + 1 for j in range(len(fft_shape)) if j != k)
        places = np.expand_dims((np.arange(size) - first) % size, others)
        near &= places < count
        inner &= (places > 0) & (places < count - 1) | (size <= count)
    return near, near & ~inner


def fill_far(
    seen: Observation, near: BoolArray, outer: BoolArray, model: FloatArray | float = 0.0
) -> Observation:
    """With the far beams replaced by a model, plus any drift of level that the outer ones show."""
    axes = tuple(range(1, near.ndim))
    left_over = np.where(outer, seen.excess - model, 0).sum(axis=axes, keepdims=True)
    drift = left_over / np.maximum(1, outer.sum(axis=axes, keepdims=True))
    return replace(seen, excess=np.where(near, seen.excess, model + drift))


def fit_near(
    search: MatchedFilter, weights: FloatArray, peak: FloatArray, centre: FloatArray, count: int
) -> tuple[MatchedFilter, FloatArray, bool]:
    """Fits again with the far beams replaced by what the fit predicts, until that settles.

    Zeros there would bias a bright source's position. It gives the last filter, the peak, and
    whether it settled.
    """
    antennas, seen = search.antennas, search.seen
    near, outer = near_beams(search.array, seen, centre, count)
    height = 0.0
    for _ in range(40):
        found = search.evidence(peak[None])
        powers, before = found.excess[:, 0] / search.kept_share, height
        height = found.snr(weights)
        paths = antennas.centred @ search.frame.directions(peak)
        steering = antennas.shares * np.exp(2j * np.pi * np.outer(search.waves, paths))
        model = np.abs(antennas.transform(steering, near.shape[1:])) ** 2
        search = MatchedFilter(antennas, fill_far(seen, near, outer, (model.T * powers).T))
        (moved,), (reached,) = climb(search, weights, peak[None])
        step, peak = moved - peak, moved
        is_still = length(step, sharpness(search, weights, peak)) * height < 0.003
        if is_still and abs(height - before) < 0.01 * abs(height):
            return search, peak, bool(reached)
    return search, peak, False
