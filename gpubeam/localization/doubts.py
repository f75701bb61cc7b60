"""The verdict on a position: whether its source explains the data, and what to try if not."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.localization.climbing import climb
from gpubeam.localization.detection import Searcher
from gpubeam.localization.matched_filter import MatchedFilter, chunks
from gpubeam.localization.misfit import (
    LARGE,
    Misfit,
    PlaneWaveFit,
    chi_square,
    pair_tables,
    steady_chi_square,
)
from gpubeam.localization.sky_grid import SkyGrid
from gpubeam.names import option

# Random phases give a sky of speckles, whose highest is up to about ten times their rms.
# Real sources in a crowded sky stand 25 to 65 times above it.
LEAST_CONTRAST = 15.0
MOST_OTHERS = 4  # sources that are taken out of a crowded sky
ANTENNAS_PER_OTHER = 8  # A small array's speckles could all be taken for sources.
N_CANDIDATES = 32  # peaks among which they are sought
NEAREST_OTHER = 1.5  # beam widths; a nearer one could be the blur of the first
# A second source takes this share of the misfit with it, even beside a third. The highest speckle
# of phase errors takes under a fifth, on a dozen antennas or more.
SECOND_SOURCE_SHARE = 0.3
# A channel is loud if its χ² is this many times that of the upper quartile, and significant.
LOUD_RATIO = 4.0
LOUD_SIGMA = 6.0
MOST_LOBES = 16  # that are tried for the one whose delays explain what long baselines lost
# Samples of delay across the array. With more, a channel's width smears a source over so much of
# the sky that its peak is flat.
LONGEST_DELAY = 1.4
FEWEST_CHANNELS = 4  # for any to be told apart as loud


def judge(
    search: MatchedFilter,
    weights: FloatArray,
    direction: FloatArray,
    grid: SkyGrid,
    *,
    stated_error: float,
    allows_others: bool,
) -> tuple[Misfit, list[str]]:
    """A source's misfit, and the doubts that it raises.

    `stated_error` is that of the gains' phases in radians rms, or 0 if it is not known. Other
    sources are sought on `grid`, and raise a doubt unless `allows_others`.
    """
    misfit = PlaneWaveFit(search, weights, direction).misfit(stated_error)
    if smearing := doubt_of_smearing(search, direction):
        return misfit, [smearing]
    removals = _remove_others(search, weights, direction, grid)
    if allows_others:
        if _stands_out(misfit):
            return misfit, []
        n_others = min(MOST_OTHERS, search.array.n_antennas // ANTENNAS_PER_OTHER)
        for other, rest in islice(removals, n_others):
            if _beams_apart(search, weights, other - direction) < NEAREST_OTHER:
                break
            lesser = PlaneWaveFit(rest, weights, direction).misfit(stated_error)
            if _stands_out(lesser):
                return lesser, []
    elif not misfit.is_large:
        if not misfit.may_hide_source or search.array.n_antennas < ANTENNAS_PER_OTHER:
            return misfit, []
        # With few equal baselines, phase errors may leave as much as a second source does. But
        # they scatter it over the whole sky.
        _, rest = next(removals)
        removed = misfit.share - PlaneWaveFit(rest, weights, direction).misfit().share
        if removed < max(LARGE, SECOND_SOURCE_SHARE * misfit.share):
            return misfit, []
    return misfit, [_describe(misfit, allows_others=allows_others)]


def doubt_of_smearing(search: MatchedFilter, direction: FloatArray) -> str | None:
    """Why a source in this direction has no sharp peak, if its delays are the cause."""
    signal_path = search.antennas.signal_path
    metres = np.ptp(search.array.positions @ (direction - signal_path.aligned_to))
    n_samples = metres / SPEED_OF_LIGHT * signal_path.channel_width
    if n_samples < LONGEST_DELAY:
        return None
    return (
        f"A wave from there takes {n_samples:.1f} samples to cross the array, which smears it. "
        f"Localize the recording with a {option('guess')} nearer to the source, so that those "
        f"delays are taken out, or save its beams with {option('upchannelize')}."
    )


def choose_lobe(search: MatchedFilter, weights: FloatArray, peaks: FloatArray) -> int:
    """The first of some aliases, unless it is no fit and another one is.

    They have the same phases but not the same delays, and so lose unlike shares of each baseline.
    """
    if len(peaks) == 1 or not search.may_decorrelate:
        return 0
    for index, peak in enumerate(peaks[:MOST_LOBES]):
        if not PlaneWaveFit(search, weights, search.frame.directions(peak)).misfit().is_large:
            return index
    return 0


def _stands_out(misfit: Misfit) -> bool:
    is_clear = misfit.contrast > LEAST_CONTRAST and misfit.near_share < LARGE
    return not misfit.is_large or (is_clear and not misfit.has_deeper_trough)


def _remove_others(
    search: MatchedFilter, weights: FloatArray, direction: FloatArray, grid: SkyGrid
) -> Iterator[tuple[FloatArray, MatchedFilter]]:
    """Takes out other sources, brightest first. It gives each one's direction, and what remains."""
    channels = np.flatnonzero(weights)
    rest = PlaneWaveFit(search, weights, direction).without_source()
    candidates = Searcher(rest, grid, None).map_peaks(weights).cosines[:N_CANDIDATES]
    while True:
        heights = weights[channels] @ rest.point(rest.excess, channels, candidates)[0]
        (peak,), _ = climb(rest, weights, candidates[[heights.argmax()]])
        other = search.frame.directions(peak)
        search = PlaneWaveFit(search, weights, other).without_source()
        yield other, search
        rest = PlaneWaveFit(search, weights, direction).without_source()


def _beams_apart(search: MatchedFilter, weights: FloatArray, difference: FloatArray) -> float:
    """In beam widths, from one direction to the nearest alias of another."""
    turns = search.array.basis @ difference * np.average(search.waves, weights=weights)
    return float(np.linalg.norm((turns - np.rint(turns)) * search.array.shape))


def _describe(misfit: Misfit, *, allows_others: bool) -> str:
    if misfit.has_deeper_trough:
        return (
            "Another direction is darker than the background by more than this one is brighter, "
            f"so a burst probably lies in the off-source time. Check {option('on')} and "
            f"{option('dispersion_measure')}, or give {option('refine', True)}."
        )
    advice = "" if allows_others else f" If there are two sources, give {option('guess')}."
    return (
        f"The signal is not one far plane wave: the best fit leaves {misfit.share:.2g} times as "
        f"much as it explains. The {option('gains')} may be missing or out of date, or leave dead "
        "inputs in. The antennas' order or positions may be wrong. The signal may come from close "
        f"to the array, or another may lie in the off-source time, which {option('off')} "
        f"sets.{advice}"
    )


def loud_channels(search: MatchedFilter) -> BoolArray:
    """The few channels, if any, whose excess from anywhere is far greater than the others'."""
    n_channels = len(search.waves)
    if n_channels < FEWEST_CHANNELS:
        return np.zeros(n_channels, bool)
    beyond = np.empty(n_channels)
    spread = np.empty(n_channels)
    for batch in chunks(n_channels, search.excess[0].size):
        some = np.arange(n_channels)[batch]
        pairs = pair_tables(search, some)
        n_values = np.count_nonzero(pairs.reshape(len(some), -1), axis=1)
        steady: FloatArray = np.zeros(len(some))
        if search.background is not None:
            steady = steady_chi_square(search, some, search.background[some], pairs)
        noise = 1 / search.n_on[some] + 1 / search.n_off[some]
        found = chi_square(search, some, search.excess[some], pairs) / noise
        beyond[some] = found - n_values - steady
        spread[some] = np.sqrt(2 * n_values + 4 * steady**2)
    usual = max(0.0, float(np.quantile(beyond, 0.75, method="lower")))
    return beyond > LOUD_RATIO * usual + LOUD_SIGMA * spread
