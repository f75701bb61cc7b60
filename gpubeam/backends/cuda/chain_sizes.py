"""Which plans the kernel of the whole chain serves, and with which compile-time sizes."""

from typing import NamedTuple

import numpy as np

from gpubeam.backends.cuda.specialization import find_spans, why_not_fused
from gpubeam.backends.plan import SEPARATE, STOKES_LINEAR, Plan
from gpubeam.geometry.grid import is_smooth
from gpubeam.samples import NIBBLE_FORMATS

PER_WORD = 4  # antennas
# Within these, no thread needs more than the 128 registers that each of 512 may have.
MOST_THREADS, MOST_ROWS, MOST_SPAN, MOST_PLANES = 512, 24, 32, 8
# Each group reads all the samples, so with more of them two kernels do less work.
MOST_GROUPS, FEWEST_PLANES = 4, 4
LONGEST_SPECTRUM = 128  # samples, whose loads are all unrolled
FEWEST_ANTENNAS = 64
FLOAT32_DIGITS = 24
ROOM_FOR_ROUNDING = 1.001


class ChainSizes(NamedTuple):
    """The macros of kernels/cuda/chain.cu."""

    rows: int  # cells along the shorter axis
    span: int  # and along the longer
    pitch: int  # complex values in a row of the tile
    transposed: bool  # whether the array's own first axis is the longer
    antennas: int
    pols: int  # polarizations that one block reads
    encoding: int
    conjugate: bool
    time_stride: int  # bytes
    fine: int  # channels in each coarse one
    taps: int
    window: tuple[float, ...]
    descending: bool
    groups: int  # blocks that share a coarse channel
    producers: int  # threads
    consumers: int
    blocks: int  # that must fit on an SM, which bounds the registers

    @property
    def planes(self) -> int:
        return self.fine // self.groups

    @property
    def shared_bytes(self) -> int:
        return 8 * self.planes * self.rows * self.pitch


def specialize_chain(plan: Plan, shared_bytes: int) -> ChainSizes | None:
    """For a GPU that gives a block so much shared memory. None if the plan needs two kernels."""
    if not _suits(plan):
        return None
    for groups in range(1, MOST_GROUPS + 1):
        sizes = _with_groups(plan, groups)
        is_even_split = plan.n_fine % groups == 0 and is_smooth(max(1, sizes.planes))
        has_threads = sizes.producers + sizes.consumers <= MOST_THREADS
        fits = has_threads and sizes.shared_bytes <= shared_bytes
        if is_even_split and FEWEST_PLANES <= sizes.planes <= MOST_PLANES and fits:
            return sizes
    return None


def _suits(plan: Plan) -> bool:
    layout, spans = plan.layout, find_spans(plan)
    has_words = (
        layout.sample_format in NIBBLE_FORMATS
        and (layout.axes[0], layout.axes[-1]) == ("time", "antenna")
        and layout.n_antennas % PER_WORD == 0
        and layout.n_antennas >= FEWEST_ANTENNAS
    )
    has_grid = len(spans) == 2 and spans[0] <= MOST_ROWS and spans[1] <= MOST_SPAN
    has_plain_sums = plan.products < STOKES_LINEAR and plan.fine_average == 1
    is_short = plan.spectrum_length <= LONGEST_SPECTRUM
    return has_words and has_grid and has_plain_sums and is_short and not why_not_fused(plan)


def _with_groups(plan: Plan, groups: int) -> ChainSizes:
    layout, (rows, span) = plan.layout, find_spans(plan)
    producers = _whole_warps(layout.n_antennas // PER_WORD)
    consumers = 2 * _whole_warps(plan.n_fine // groups * span)
    return ChainSizes(
        rows=rows,
        span=span,
        pitch=2 * (span + span % 2) + 6,  # an odd number of pairs, with few clashes of banks
        transposed=plan.grid.fft_order is not None,
        antennas=layout.n_antennas,
        pols=1 if plan.products == SEPARATE else layout.n_pol,
        encoding=layout.encoding,
        conjugate=layout.conjugate,
        time_stride=layout.sample_bytes,
        fine=plan.n_fine,
        taps=plan.pfb_taps,
        window=_exactly_summable_window(plan),
        descending=plan.descending,
        groups=groups,
        producers=producers,
        consumers=consumers,
        blocks=MOST_THREADS // (producers + consumers),
    )


def _exactly_summable_window(plan: Plan) -> tuple[float, ...]:
    """The window, rounded so that float32 holds every sum over taps of weight × sample exactly.

    The kernel takes the samples' offset of 8 out of such a sum. A rounding error in that would be
    the same at every antenna, and so show in weak data as a source at the zenith.
    """
    window = plan.real_window.astype(np.float64).reshape(plan.pfb_taps, plan.n_fine)
    largest_sum = 8 * np.abs(window).sum(axis=0)
    _, exponent = np.frexp(largest_sum * ROOM_FOR_ROUNDING)
    step = np.ldexp(1.0, exponent - FLOAT32_DIGITS)
    return tuple((np.round(window / step) * step).ravel().tolist())


def _whole_warps(n_threads: int) -> int:
    return 32 * -(-n_threads // 32)
