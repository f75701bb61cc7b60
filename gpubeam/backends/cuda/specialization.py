"""Which plans the fused kernels serve, and with which compile-time sizes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpubeam.backends.cuda.samples import COMPLEX32
from gpubeam.backends.plan import MEAN, SEPARATE, STOKES_LINEAR, Plan
from gpubeam.geometry.grid import is_smooth
from gpubeam.names import option
from gpubeam.samples import COMPLEX64, NIBBLE_FORMATS

MAX_RADIX = 32  # a longer DFT would not stay in registers
MAX_OUTER_RADIX = 50  # of a long line's first pass, which holds no twiddles beside it
MAX_SUMS = 64  # accumulators in one thread's registers
MOST_CELLS_ACROSS = MAX_SUMS // 4  # on two short axes, each of which has twice as many beams
PREFERRED_THREADS = 192
MAX_BATCH = 16
MIN_CELLS = 64  # fewer leave most of a block idle
# Every GPU has 48 KB of static shared memory. Up to 40 KB lets two blocks share an sm_86 SM.
SHARED_BYTES, PREFERRED_SHARED_BYTES = 47 * 1024, 40 * 1024


class FusedSizes(NamedTuple):
    """The macros of kernels/cuda/fused.cu."""

    rows: int  # cells across the long axis
    layers: int  # cells along the first of two short axes, or else 1
    outer: int  # the long axis has outer × inner cells
    inner: int
    batch: int  # snapshots of one polarization that are in shared memory together
    groups: int  # threads that share a column
    threads: int
    encoding: int
    always_whole: bool  # a sample never needs more than one load
    pols: int  # polarizations that one block reads
    powers: int  # that are summed for each beam: 1, or 4 for Stokes parameters
    blocks: int  # that must fit on an SM, which bounds the registers
    fetch_ahead: bool  # registers hold the next batch while this one is transformed
    hold_gains: bool  # registers hold the gains from batch to batch


# (blocks, fetch_ahead, hold_gains), from the fastest to the one that spills last.
_REGISTER_CHOICES = [
    (blocks, *holding)
    for blocks in (2, 1)
    for holding in ((True, True), (True, False), (False, False))
]


class UpchannelizerSizes(NamedTuple):
    """The macros of kernels/cuda/upchannelize.cu."""

    outer: int  # there are outer × inner fine channels
    inner: int
    taps: int
    series: int  # that one block transforms; a series is one input in one spectrum
    threads: int
    encoding: int
    in_16_bits: bool  # each part of a fine channel is a float16
    has_gains: bool = False  # each fine channel is multiplied by a gain of its own


def split_length(length: int) -> tuple[int, int] | None:
    """The radices of at most two passes, the smaller first, or None if there are none."""
    if not is_smooth(length):
        return None
    if length <= MAX_RADIX:
        return 1, length
    smaller = max(n for n in range(1, math.isqrt(length) + 1) if length % n == 0)
    return (smaller, length // smaller) if length // smaller <= MAX_RADIX else None


def specialize(plan: Plan) -> FusedSizes | None:
    """The sizes of the fused kernel for a plan, or None if it needs the general path."""
    return None if why_not_fused(plan) else _choose_sizes(plan)


def why_not_fused(plan: Plan) -> str | None:
    """The reason that a plan needs the general path on a GPU, or None if it does not."""
    grid, spans = plan.grid, find_spans(plan)
    if len(np.unique(grid.cells)) < plan.layout.n_antennas:
        return "some antennas share a cell"
    if math.prod(spans) < MIN_CELLS and math.prod(grid.extents) < MIN_CELLS:
        return f"the lattice has under {MIN_CELLS} cells"
    if any(
        length % 2 or length < max(4, 2 * extent)
        for length, extent in zip(grid.lengths, grid.extents, strict=True)
    ):
        return f"{option('fft_shape')} has a length that is odd, or under twice its axis's cells"
    if not is_smooth(*spans):
        return f"{option('fft_shape')} has a prime factor above 5"
    cells = f"{'×'.join(map(str, spans))} cells"
    if _fits(plan):
        return None
    if _fits(replace(plan, products=MEAN)):
        return f"the Stokes parameters of {cells} do not fit in one multiprocessor"
    if len(spans) == 3 and spans[0] * spans[1] > MOST_CELLS_ACROSS:
        return f"the two shorter axes of {cells} have more than {MOST_CELLS_ACROSS} together"
    return f"{cells} do not fit in one multiprocessor"


def _fits(plan: Plan) -> bool:
    """Whether one block has the registers and the shared memory for the plan."""
    *short, span = find_spans(plan)
    if max(short, default=1) > MAX_RADIX or _split_long_axis(span) is None:
        return False
    sizes = _choose_sizes(plan)
    return _count_sums(sizes) <= MAX_SUMS and sizes.batch * _snapshot_bytes(sizes) <= SHARED_BYTES


def find_spans(plan: Plan) -> list[int]:
    """The cells along each axis, with the empty ones that make up half of the FFT's length."""
    return [length // 2 for length in plan.grid.lengths]


def _split_long_axis(span: int) -> tuple[int, int] | None:
    inner = max(radix for radix in range(1, MAX_RADIX + 1) if span % radix == 0)
    widest = (span // inner, inner) if span // inner <= MAX_OUTER_RADIX else None
    return split_length(span) or widest


def _snapshot_bytes(sizes: FusedSizes) -> int:
    return 8 * sizes.rows * 2 * sizes.outer * (sizes.inner | 1)


def _row_beams(rows: int, layers: int) -> int:
    return rows * (2 if rows > 1 else 1) * (2 if layers > 1 else 1)


def _count_sums(sizes: FusedSizes) -> int:
    """In one thread's registers."""
    n_tasks = sizes.powers * 2 * sizes.outer * sizes.inner
    return -(-n_tasks // sizes.threads) * _row_beams(sizes.rows, sizes.layers)


def _choose_sizes(plan: Plan) -> FusedSizes:
    *short, span = find_spans(plan)
    rows, layers = math.prod(short), math.prod(short[:-1])
    radices = _split_long_axis(span)
    assert radices is not None
    outer, inner = radices
    pols = 1 if plan.products == SEPARATE else plan.layout.n_pol
    powers, snapshots_in_turn = (4, 2) if plan.products >= STOKES_LINEAR else (1, 1)
    n_tasks, snapshot_bytes = powers * 2 * outer * inner, 8 * rows * 2 * outer * (inner | 1)
    batch = pols
    while batch < MAX_BATCH and 2 * batch * snapshot_bytes <= PREFERRED_SHARED_BYTES:
        batch *= 2
    # Shared memory holds an SM to two blocks, so fewer threads leave each of them more registers.
    groups = 1
    while groups * snapshots_in_turn < batch and 2 * groups * n_tasks <= PREFERRED_THREADS:
        groups *= 2
    sums_in_task = _row_beams(rows, layers)
    threads = 32 * -(-groups * n_tasks // 32)
    if threads > PREFERRED_THREADS:
        threads = 128 if -(-n_tasks // 128) * sums_in_task <= MAX_SUMS // 2 else 256

    encoding = plan.layout.encoding
    if plan.n_fine > 1:
        upchannelizer = specialize_upchannelizer(plan)
        encoding = COMPLEX32 if upchannelizer and upchannelizer.in_16_bits else COMPLEX64
    always_whole = plan.n_fine > 1 or plan.layout.sample_format in NIBBLE_FORMATS
    shape = rows, layers, outer, inner, batch, groups, threads, encoding, always_whole, pols, powers
    for choice in _REGISTER_CHOICES:
        sizes = FusedSizes(*shape, *choice)
        if _estimate_registers(sizes) <= min(248, 2**16 // (sizes.blocks * threads)):
            break
    return sizes


def _estimate_registers(sizes: FusedSizes) -> int:
    """About the fewest with which one thread does not spill. It is fitted to NVRTC's reports."""
    n_cells = -(-sizes.rows * sizes.outer * sizes.inner // sizes.threads)
    samples = n_cells * sizes.batch * (2 if sizes.encoding == COMPLEX64 else 1)
    gains = n_cells * 2 * sizes.pols
    turns = 2 if sizes.threads % (sizes.outer * sizes.inner) == 0 else 3 * n_cells
    always = _count_sums(sizes) + 2 * n_cells + turns + 2 * sizes.inner * (sizes.outer > 1)
    always += 12 * (not sizes.always_whole) + 8 * (sizes.encoding == COMPLEX64)
    columns = 4 * sizes.rows - 8 if sizes.layers == 1 else 4 * sizes.rows + 16
    transform = max(columns, 2 * max(sizes.inner, sizes.outer) + 32)
    held = samples * sizes.fetch_ahead + gains * sizes.hold_gains
    return always + max(transform + held, samples + gains + 24)


def specialize_upchannelizer(plan: Plan) -> UpchannelizerSizes | None:
    """The sizes of the fused upchannelizer, or None if the plan has none or needs cuFFT."""
    radices = split_length(plan.n_fine)
    if plan.n_fine == 1 or radices is None:
        return None
    inner, outer = radices
    # In one pass a thread transforms a series alone. In two, `inner` threads share it.
    series = 128 if inner == 1 else min(32, 2 ** int(math.log2(2**12 // plan.n_fine)))
    # Complex samples may have any size, which no one scale would bring into float16.
    in_16_bits = plan.allows_half and plan.layout.encoding != COMPLEX64
    return UpchannelizerSizes(
        outer, inner, plan.pfb_taps, series, series * inner, plan.layout.encoding, in_16_bits
    )


def describe_general_path(plan: Plan) -> str | None:
    """Why a plan takes the general path on a GPU, and what that costs; None if it does not."""
    reason = why_not_fused(plan)
    if reason is None:
        return None
    grid = plan.grid
    # The values of each axis's transform are written, read, written and read again.
    n_values = sum(math.prod(grid.extents[:k] + grid.lengths[k:]) for k in range(len(grid.lengths)))
    n_bytes = 4 * 8 * n_values / plan.layout.n_antennas
    return (
        f"{reason}. For each sample the FFT then moves {n_bytes:,.0f} bytes through the GPU's "
        "memory, where the fused FFT moves none"
    )
