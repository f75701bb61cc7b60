"""Finds the samples that a recorder has filled in: NaNs, and zero bytes for a lost packet."""

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray

# One input has lost a packet if so many samples in a row, taken so far apart, are zero bytes.
PROBE_STEP, N_PROBES = 32, 4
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

    probes = compact(items[::PROBE_STEP]) == 0
    n_runs = max(0, len(probes) - N_PROBES + 1)
    in_a_row = probes[:n_runs].copy("K")
    for start in range(1, N_PROBES):
        in_a_row &= probes[start : start + n_runs]
    for pol, antenna in np.argwhere(in_a_row.any(axis=0) & live & ~probes.all(axis=0)):
        lost |= _zero_runs(items[:, pol, antenna] == 0)
    return lost


def _zero_runs(is_zero: BoolArray) -> BoolArray:
    """True within the runs of zeros that are too long for this input's noise."""
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    is_long = lengths > PROBE_STEP * (N_PROBES - 1)
    # How often the input is zero at other times, as if there had been a few more of them.
    chance = (lengths[~is_long].sum() + 8) / (len(is_zero) - lengths[is_long].sum() + 9)
    in_run = np.zeros(len(is_zero), bool)
    for start, length in zip(starts[is_long], lengths[is_long], strict=True):
        in_run[start : start + length] = chance**length < MAX_CHANCE
    return in_run
