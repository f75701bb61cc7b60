"""Finds the samples that a recorder has filled in: NaNs, and zero bytes for a lost packet.

Each function takes one channel's items, with axes (time, pol, antenna).
"""

import numpy as np
from scipy.special import betaln

from gpubeam.backends.flagging.rules import MAX_CHANCE, PROBE_LENGTH, PROBE_STEP, SHORTEST_RUN
from gpubeam.backends.flagging.watch import NO_ANTENNA
from gpubeam.dtypes import AnyArray, BoolArray, IntArray


def find_lost(items: AnyArray, live: BoolArray, spread: IntArray) -> BoolArray:
    """(time,) true where the live inputs are not all there."""
    lost = _find_silence(items, spread)
    if items.dtype.kind == "c":
        lost |= (~np.isfinite(items) & live).any(axis=(1, 2))
    for pol, antenna in np.argwhere(_may_have_gaps(items, live)):
        lost |= _zero_runs(items[:, pol, antenna] == 0)
    return lost


def _find_silence(items: AnyArray, spread: IntArray) -> BoolArray:
    """(time,) true where the inputs of the spread are all zero, unless that may be chance."""
    pols, places = np.nonzero(spread != NO_ANTENNA)
    antennas = spread[pols, places]
    is_silent = np.zeros(len(items), bool)
    times = np.arange(len(items))
    for pol, antenna in zip(pols, antennas, strict=True):
        times = times[items[times, pol, antenna] == 0]
        if len(times) == 0:
            return is_silent
    if len(antennas):
        share_of_zeros = np.mean(items[:, pols, antennas] == 0)
        is_silent[times] = share_of_zeros == 1 or share_of_zeros ** len(antennas) < MAX_CHANCE
    return is_silent


def _may_have_gaps(items: AnyArray, live: BoolArray) -> BoolArray:
    """(pol, antenna) true where a probe finds only zeros. It reads few of the samples."""
    found = np.zeros(live.shape, bool)
    if len(items) < SHORTEST_RUN:
        return found
    is_zero = items[: 1 - PROBE_LENGTH : PROBE_STEP].copy("K") == 0
    is_dead = is_zero.all(axis=0)
    if is_dead.any():
        is_dead &= (items[-PROBE_LENGTH:] == 0).all(axis=0)
    places = np.flatnonzero(is_zero & (live & ~is_dead))
    probes, pols, antennas = np.unravel_index(places, is_zero.shape)
    for offset in range(1, PROBE_LENGTH):
        still = items[probes * PROBE_STEP + offset, pols, antennas] == 0
        probes, pols, antennas = probes[still], pols[still], antennas[still]
    found[pols, antennas] = True
    return found


def _zero_runs(is_zero: BoolArray) -> BoolArray:
    """True within the runs of zeros that are too long for this input's noise."""
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - starts
    # What follows a sample that is not zero tells how often the noise is zero, and a lost packet
    # hardly changes it. A run's chance is averaged over all the rates that these counts allow.
    followers = is_zero[1:][~is_zero[:-1]]
    n_zero = followers.sum() + 1
    n_other = (~followers).sum() + 1
    chances = np.exp(betaln(n_zero + lengths, n_other) - betaln(n_zero, n_other))
    is_lost = (lengths >= SHORTEST_RUN) & (chances < MAX_CHANCE)
    in_run = np.zeros(len(is_zero), bool)
    for start, length in zip(starts[is_lost], lengths[is_lost], strict=True):
        in_run[start : start + length] = True
    return in_run
