"""Which plans the fused kernel serves, and with which compile-time sizes."""

import math

import numpy as np
import scipy.fft

from gpubeam.backends.cuda.sources import Defines
from gpubeam.backends.plan import MEAN, SEPARATE, Plan
from gpubeam.formats import COMPLEX64, find_encoding, storage_dtype

MAX_RADIX = 32  # a longer DFT would not stay in registers
MAX_SUMS = 64  # accumulators in one thread's registers
MAX_THREADS = 256
MAX_BATCH = 16
MIN_CELLS = 64  # fewer leave most of a block idle
# Every GPU has 48 KB of static shared memory. Up to 40 KB lets two blocks share an sm_86 SM.
TILE_BYTES, PREFERRED_TILE_BYTES = 47 * 1024, 40 * 1024


def specialize(plan: Plan) -> Defines | None:
    """The macros of kernels/cuda/fused.cu for a plan, or None if it needs the general path."""
    grid, layout = plan.grid, plan.layout
    spans = [length // 2 for length in grid.lengths]
    fits = all(
        length == 2 * span >= 2 * extent and scipy.fft.next_fast_len(span, real=True) == span
        for length, span, extent in zip(grid.lengths, spans, grid.extents, strict=True)
    )
    if not fits or len(spans) > 2 or plan.products not in (MEAN, SEPARATE):
        return None
    if len(np.unique(grid.cells)) < layout.n_antennas or math.prod(spans) < MIN_CELLS:
        return None
    rows, span = (spans[0] if len(spans) == 2 else 1), spans[-1]
    if len(spans) == 2 and rows == 1:
        return None
    divisors = [n for n in range(1, MAX_RADIX + 1) if span % n == 0 and span // n <= MAX_RADIX]
    if rows > MAX_RADIX or not divisors:
        return None
    outer = 1 if span <= MAX_RADIX else max(n for n in divisors if n * n <= span)
    inner, columns = span // outer, 2 * span

    pols = layout.n_pol if plan.products == MEAN else 1
    snapshot_bytes = 8 * rows * 2 * outer * (inner | 1)
    batch = pols
    while batch < MAX_BATCH and 2 * batch * snapshot_bytes <= PREFERRED_TILE_BYTES:
        batch *= 2
    groups = 1
    while groups < batch and 2 * groups * columns <= MAX_THREADS:
        groups *= 2
    threads = min(MAX_THREADS, 32 * -(-groups * columns // 32))
    if batch * snapshot_bytes > TILE_BYTES or -(-columns // threads) * 2 * rows > MAX_SUMS:
        return None
    encoding = find_encoding(layout.sample_format, storage_dtype(layout.sample_format))
    sizes = {
        "ROWS": rows,
        "OUTER": outer,
        "INNER": inner,
        "BATCH": batch,
        "GROUPS": groups,
        "THREADS": threads,
        "ENCODING": COMPLEX64 if plan.n_fine > 1 else encoding,
        "POLS": pols,
    }
    return tuple(sizes.items())
