"""Finds the samples that a recorder has filled in: NaNs, and zero bytes for a lost packet."""

import numpy as np
from scipy.special import betaln

from gpubeam.dtypes import AnyArray, BoolArray

# Each input is probed this often, for so many zero bytes in a row. A run of 127 cannot be missed.
PROBE_STEP, PROBE_LENGTH = 120, 8
SHORTEST_RUN = 97  # samples, for it to count as a lost packet
MAX_CHANCE = 1e-9  # that such a run of zeros is noise


def compact(items: AnyArray) -> AnyArray:
    """A copy of (time, pol, antenna) whose fastest axis is time or antenna, as the block's is."""
    if abs(items.strides[0]) < abs(items.strides[2]):
        return np.ascontiguousarray(items.transpose(2, 1, 0)).transpose(2, 1, 0)
    return np.ascontiguousarray(items)


def find_lost(items: AnyArray, watched: AnyArray, live: BoolArray, antennas: slice) -> BoolArray:
    """(time,) true where a channel's live inputs (time, pol, antenna) are not all there.

    `watched` is a `compact` copy of some `antennas`, and only that is read at every time.
    """
    lost = np.zeros(len(items), bool)
    if items.dtype.kind == "c":
        lost |= (~np.isfinite(items) & live).any(axis=(1, 2))
    is_zero, own = watched == 0, live[:, antennas]
    all_zero = (is_zero | ~own).all(axis=(1, 2))
    # With few inputs, all may be zero at once by chance.
    if own.any() and all_zero.any():
        chance = 0 if all_zero.all() else is_zero[:, own].mean() ** own.sum()
        lost |= all_zero & (chance < MAX_CHANCE)

    for pol, antenna in np.argwhere(_may_have_gaps(items, live)):
        lost |= _zero_runs(items[:, pol, antenna] == 0)
    return lost


def _may_have_gaps(items: AnyArray, live: BoolArray) -> BoolArray:
    """(pol, antenna) true where a probe finds only zeros. It reads few of the samples."""
    found = np.zeros(live.shape, bool)
    if len(items) < SHORTEST_RUN:
        return found
    is_zero = compact(items[: 1 - PROBE_LENGTH : PROBE_STEP]) == 0
    is_silent = is_zero.all(axis=0)
    if is_silent.any():
        is_silent &= (compact(items[-PROBE_LENGTH:]) == 0).all(axis=0)
    places = np.flatnonzero(is_zero & (live & ~is_silent))
    probes, pols, antennas = np.unravel_index(places, is_zero.shape)
    for offset in range(1, PROBE_LENGTH):
        still = items[probes * PROBE_STEP + offset, pols, antennas] == 0
        probes, pols, antennas = probes[still], pols[still], antennas[still]
    found[pols, antennas] = True
    return found


def _zero_runs(is_zero: BoolArray) -> BoolArray:
    """True within the runs of zeros that are too long for this input's noise."""
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    # What follows a sample that is not zero tells how often the noise is zero, and a lost packet
    # hardly changes it. A run's chance is averaged over all the rates that these counts allow.
    followers = is_zero[1:][~is_zero[:-1]]
    n_zero, n_other = followers.sum() + 1, (~followers).sum() + 1
    chances = np.exp(betaln(n_zero + lengths, n_other) - betaln(n_zero, n_other))
    is_lost = (lengths >= SHORTEST_RUN) & (chances < MAX_CHANCE)
    in_run = np.zeros(len(is_zero), bool)
    for start, length in zip(starts[is_lost], lengths[is_lost], strict=True):
        in_run[start : start + length] = True
    return in_run
