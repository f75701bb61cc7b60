"""Cuts a block into tiles of bounded size. The GPU shares only the tiles of channels."""

from functools import lru_cache
from typing import NamedTuple

from gpubeam.backends.plan import Plan, channel_unit


class Channels(NamedTuple):
    """One range of channels, as it is numbered at each stage."""

    coarse: slice
    sums: slice
    regridded: slice
    output: slice


class Run(NamedTuple):
    """Spectra that are summed together: whole rows of output, or a part of one row."""

    start: int
    n_rows: int
    length: int  # of each row
    row: int  # within the batch
    resumes: bool  # the row began earlier, so the carried sums belong to it
    completes: bool  # if not, the sums are carried on


class RunGroup(NamedTuple):
    """Runs whose complete rows are regridded together."""

    rows: slice
    runs: tuple[Run, ...]


def size(span: slice) -> int:
    length: int = span.stop - span.start
    return length


def channel_tiles(plan: Plan, most: int) -> tuple[Channels, ...]:
    """Equal ranges of about `most` coarse channels, each with whole output channels."""
    unit, n_channels = channel_unit(plan.channel_average, plan.n_fine), plan.layout.n_channels
    n_tiles = -(-n_channels // (unit * max(1, most // unit)))
    step = unit * -(-n_channels // (unit * n_tiles))
    merged = plan.n_fine, plan.fine_average, plan.channel_average // plan.late_average
    tiles = []
    for start in range(0, n_channels, step):
        first, end = start * plan.n_fine, min(start + step, n_channels) * plan.n_fine
        tiles.append(
            Channels(*(slice(first // n, end // n) for n in (*merged, plan.channel_average)))
        )
    return tuple(tiles)


@lru_cache(maxsize=32)
def schedule(
    n_open: int, n_spectra: int, time_average: int, max_rows: int, max_spectra: int
) -> tuple[RunGroup, ...]:
    """The work for `n_spectra` more spectra, when `n_open` are already in the open average."""
    batches: list[RunGroup] = []
    runs: list[Run] = []
    start = first_row = row = 0
    while start < n_spectra:
        room = min(n_spectra - start, max_spectra)
        length = min(room, time_average - n_open)
        n_rows = min(room // length, max_rows - row) if length == time_average else 1
        completes = n_open + length == time_average
        runs.append(Run(start, n_rows, length, row, n_open > 0, completes))
        start += n_rows * length
        n_open = (n_open + length) % time_average
        row += n_rows * completes
        if row == max_rows or start == n_spectra:
            batches.append(RunGroup(slice(first_row, first_row + row), tuple(runs)))
            first_row, row, runs = first_row + row, 0, []
    return tuple(batches)
