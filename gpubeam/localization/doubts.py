"""The verdict on a position: whether its source explains the data, and what to try if not."""

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray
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
# A channel is loud if its χ² is this many times that of the upper quartile, and significant.
LOUD_RATIO, LOUD_SIGMA = 4.0, 6.0
FEWEST_CHANNELS = 4  # for any to be told apart as loud


def judge(
    search: MatchedFilter, weights: FloatArray, direction: FloatArray, grid: SkyGrid | None
) -> tuple[Misfit, list[str]]:
    """A source's misfit, and the doubts that it raises.

    With a `grid` to seek them on, other sources are allowed in the sky.
    """
    misfit = PlaneWaveFit(search, weights, direction).misfit()
    if not misfit.is_large:
        return misfit, []
    if grid is not None and (lesser := _among_others(search, weights, direction, grid, misfit)):
        return lesser, []
    return misfit, [_describe(misfit, allows_others=grid is not None)]


def _stands_out(misfit: Misfit) -> bool:
    is_clear = misfit.contrast > LEAST_CONTRAST and misfit.near_share < LARGE
    return not misfit.is_large or (is_clear and not misfit.has_deeper_trough)


def _among_others(
    search: MatchedFilter, weights: FloatArray, direction: FloatArray, grid: SkyGrid, misfit: Misfit
) -> Misfit | None:
    """The misfit once the brightest other sources are gone, if this one then stands out."""
    if _stands_out(misfit):
        return misfit
    channels, candidates = np.flatnonzero(weights), None
    for _ in range(min(MOST_OTHERS, search.array.n_antennas // ANTENNAS_PER_OTHER)):
        rest = PlaneWaveFit(search, weights, direction).without_source()
        if candidates is None:
            candidates = Searcher(rest, grid, None).map_peaks(weights).cosines[:N_CANDIDATES]
        heights = weights[channels] @ rest.point(rest.excess, channels, candidates)[0]
        (peak,), _ = climb(rest, weights, candidates[[heights.argmax()]])
        other = search.frame.directions(peak)
        if _beams_apart(search, weights, other - direction) < NEAREST_OTHER:
            break
        search = PlaneWaveFit(search, weights, other).without_source()
        misfit = PlaneWaveFit(search, weights, direction).misfit()
        if _stands_out(misfit):
            return misfit
    return None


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
    beyond, spread = np.empty(n_channels), np.empty(n_channels)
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
