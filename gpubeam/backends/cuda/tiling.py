"""Cuts a block into as few batches as the memory allows. A batch is a fixed set of launches."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpubeam.backends.cuda.samples import Rows
from gpubeam.backends.plan import Plan, channel_unit
from gpubeam.backends.schedule import Channels, channel_tiles


class Tiling(NamedTuple):
    tiles: tuple[Channels, ...]
    max_spectra: int  # in one batch


def choose_tiling(
    plan: Plan, n_spectra: int, budget: int, count_bytes: Callable[[int, int], int]
) -> Tiling:
    """Equal batches for blocks of up to `n_spectra`, with count_bytes(channels, spectra) in budget.

    Channels are split before time is, so that each weight is read once for many rows.
    """
    unit = channel_unit(plan.channel_average, plan.n_fine)
    lengths, widths = range(1, n_spectra + 1), range(unit, plan.layout.n_channels + 1, unit)
    longest = max(1, bisect_right(lengths, budget, key=lambda n: count_bytes(unit, n)))
    length = -(-n_spectra // -(-n_spectra // longest))
    n_units = bisect_right(widths, budget, key=lambda n: count_bytes(n, length))
    return Tiling(channel_tiles(plan, unit * n_units), length)


def cut_rows(n_open: int, n_spectra: int, time_average: int, n_pieces: int) -> Rows:
    """The rows of a batch, when `n_open` spectra are already in the open average."""
    length = min(time_average, n_spectra)
    return Rows(
        n_spectra=n_spectra,
        n_rows=-(-(n_open + n_spectra) // time_average),
        n_complete=(n_open + n_spectra) // time_average,
        first_length=min(time_average - n_open, n_spectra),
        length=length,
        resumes=n_open > 0,
        n_pieces=min(n_pieces, length),
    )


class Batch(NamedTuple):
    first_spectrum: int
    first_row: int  # of the block's output
    rows: Rows


def cut_batches(
    n_open: int, n_spectra: int, time_average: int, max_spectra: int, n_pieces: int
) -> Iterator[Batch]:
    for start in range(0, n_spectra, max_spectra):
        first_row, n_before = divmod(n_open + start, time_average)
        count = min(max_spectra, n_spectra - start)
        yield Batch(start, first_row, cut_rows(n_before, count, time_average, n_pieces))
