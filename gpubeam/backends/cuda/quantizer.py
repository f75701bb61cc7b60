"""Rounds beams to bytes on the GPU, by the kernels of kernels/cuda/quantize.cu.

Each call is one launch, on the current device and stream. `backends/cpu/quantizer.py` says what
the results mean.
"""

import math
from functools import cache
from typing import Any

import cupy
import cupyx
import numpy as np

from gpubeam.backends.comparison import Mismatch
from gpubeam.backends.cpu import quantizer as on_host
from gpubeam.backends.cpu.quantizer import ByteScale, Ranged, Scaled
from gpubeam.backends.cuda.launch import Kernel, kernel
from gpubeam.backends.cuda.memory import allocate, constant
from gpubeam.backends.cuda.samples import Addresses
from gpubeam.dtypes import BoolArray, Shape

THREADS = 256  # the same as in kernels/cuda/quantize.cu
ENOUGH_THREADS = 2**17  # to fill a GPU
FEWEST_TIMES = 8  # for each thread, or adding up the threads' sums would cost more than it saves
FEWEST_NEIGHBOURS = 8  # series in a block of threads, whose floats fill a sector of memory
FEWER_ROWS = "quantize fewer rows at once"


def _share_out(shape: Shape) -> tuple[int, dict[str, int]]:
    """The number of blocks, and the kernels' arguments that say how threads share the series."""
    n_times = shape[0]
    n_series = math.prod(shape[1:])
    n_lanes = 1
    while (
        n_lanes * n_series < ENOUGH_THREADS
        and 2 * n_lanes * FEWEST_TIMES <= n_times
        and 2 * n_lanes * max(1, min(n_series, FEWEST_NEIGHBOURS)) <= THREADS
    ):
        n_lanes *= 2
    n_blocks = -(-n_series * n_lanes // THREADS)
    return n_blocks, {"n_times": n_times, "n_series": n_series, "n_lanes": n_lanes}


def _launch(name: str, shape: Shape, **arguments: Any) -> None:
    n_blocks, sizes = _share_out(shape)
    launch = kernel(name, "quantize").on_grid(n_blocks, THREADS, **sizes, **arguments)
    launch(Addresses(0, 0, 0))


def quantize_by_range(values: Any, sigmas: float | None, out: Any) -> Ranged:
    """Queues the work and does not wait. `values` and `out` are contiguous device arrays."""
    row_shape = values.shape[1:]
    result = Ranged(
        values=out,
        steps=allocate(row_shape, np.float32, "scales", FEWER_ROWS),
        origins=allocate(row_shape, np.float32, "offsets", FEWER_ROWS),
        n_clipped=allocate(row_shape, np.int64, "counts", FEWER_ROWS),
    )
    _launch(
        "quantize_by_range",
        values.shape,
        values=values,
        sigmas=sigmas or 0.0,
        origins=result.origins,
        steps=result.steps,
        n_clipped=result.n_clipped,
        out=out,
    )
    return result


class DeviceScale:
    """A `ByteScale` whose tables are on the current GPU."""

    def __init__(self, scale: ByteScale) -> None:
        self.scale = scale
        self._origins = constant(scale.origins, "8-bit levels")
        self._steps = constant(scale.steps, "8-bit levels")

    def quantize(self, values: Any, keep: BoolArray | None) -> Scaled:
        """Waits for the bytes of a contiguous device array. `keep` is on the host."""
        n_blocks, _ = _share_out(values.shape)
        out = allocate(values.shape, np.uint8, "8-bit values", FEWER_ROWS)
        misfits = allocate((n_blocks, 2), np.int64, "counts", FEWER_ROWS)
        keep_there = None if keep is None else constant(keep, "mask")
        _launch(
            "quantize_by_scale",
            values.shape,
            values=values,
            keep=keep_there,
            n_channels=values.shape[1],
            origins=self._origins,
            steps=self._steps,
            zero_level=self.scale.zero_level,
            lowest=int(np.iinfo(self.scale.dtype).min),
            misfits=misfits,
            out=out,
        )
        levels = out.get(out=cupyx.empty_pinned(out.shape, np.uint8), blocking=False)
        n_clipped, n_unscaled = misfits.get(out=np.zeros(misfits.shape, np.int64)).sum(axis=0)
        return Scaled(levels.view(self.scale.dtype), int(n_clipped), int(n_unscaled))


def check_kernels() -> None:
    """Compares both kernels with the host's code, once for each GPU."""
    _check(kernel("quantize_by_range", "quantize"))


@cache
def _check(loaded: Kernel) -> None:
    """`loaded` is only the key of the cache, since each GPU has its own."""
    generator = np.random.default_rng(1)
    values = generator.normal(5, 1, (37, 2, 3)).astype(np.float32)
    values[3:7, 1, 2] = np.nan, np.inf, 60, -60
    there = constant(values, "test values")

    expected = on_host.quantize_by_range(values, 2.0, np.empty(values.shape, np.uint8))
    found = quantize_by_range(there, 2.0, cupy.empty(values.shape, np.uint8))
    ranges_agree = all(
        np.allclose(ours.get(), theirs, rtol=1e-6, atol=0)
        for ours, theirs in zip(found, expected, strict=True)
    )

    steps = expected.steps.copy()
    steps[0, 1] = 0
    scale = ByteScale(expected.origins + 2, steps, 3, np.int8)
    keep = generator.random(values.shape[:2]) < 0.8
    scaled = DeviceScale(scale).quantize(there, keep)
    wanted = on_host.quantize_by_scale(values, keep, scale)
    scales_agree = np.array_equal(scaled.values, wanted.values) and scaled[1:] == wanted[1:]
    if not (ranges_agree and scales_agree):
        raise Mismatch("the GPU's 8-bit values differ from NumPy's on a small test block")
