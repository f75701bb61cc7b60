"""The native back end's arithmetic: calls into the fused SIMD kernel of kernels/cpu."""

import importlib
import os
from typing import Any

import numpy as np
import scipy.fft

from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.numpy_transforms import NumpyTransforms
from gpubeam.backends.plan import STOKES_LINEAR, Plan, Resources
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray

# Each thread's workspace holds every beam once for each lane, so very large grids go to NumPy.
MAX_FUSED_BEAMS = 2**21
# Longer sums are cut into pieces and added in float64, which keeps rounding under 1e-5.
MAX_PIECE = 512
# Less work than this, in beams, does not pay for starting a thread.
MIN_THREAD_WORK = 2**18


def load_extension() -> Any:
    try:
        return importlib.import_module("gpubeam._native")
    except ImportError as error:
        raise BackendUnavailable(
            f"the native extension is not built ({error}); install GCC or Clang and the Python "
            "headers, then install gpubeam again with pip's --force-reinstall --no-cache-dir"
        ) from error


def instruction_set() -> str:
    """The fastest that this processor runs, unless GPUBEAM_ISA names another."""
    usable: list[str] = load_extension().instruction_sets()
    chosen = os.environ.get("GPUBEAM_ISA") or usable[0]
    if chosen not in usable:
        raise ValueError(f"GPUBEAM_ISA must be one of {', '.join(usable)} here, got {chosen!r}")
    return chosen


def _is_smooth(length: int) -> bool:
    return bool(scipy.fft.next_fast_len(length, real=True) == length)


class NativeTransforms(NumpyTransforms):
    """Lengths with a prime factor above 5 are left to the NumPy code that this inherits."""

    def __init__(self, plan: Plan, resources: Resources) -> None:
        transform, isa = load_extension().Transform, instruction_set()
        super().__init__(plan, resources.threads)
        grid = plan.grid
        self._spatial = self._spectral = None
        if resources.fused and all(map(_is_smooth, grid.lengths)) and grid.size <= MAX_FUSED_BEAMS:
            self._spatial = transform(grid.extents, grid.lengths, grid.cells, plan.products, isa)
            self.path = "fused"
        if resources.fused and plan.n_fine > 1 and _is_smooth(plan.n_fine):
            folded = np.arange(plan.spectrum_length, dtype=np.int32) % plan.n_fine
            self._spectral = transform([plan.n_fine], [plan.n_fine], folded, STOKES_LINEAR, isa)
        self._beams_per_time = plan.n_fine * plan.layout.n_pol * grid.size

    def sum_powers(
        self,
        samples: AnyArray,
        encoding: int,
        conjugate: bool,
        keep: BoolArray | None,
        gains: ComplexArray,
        out: FloatArray,
    ) -> None:
        if self._spatial is None:
            return super().sum_powers(samples, encoding, conjugate, keep, gains, out)
        n_times, n_channels = samples.shape[:2]
        n_sums, n_rows = out.shape[:2]
        length, fine_average = n_times // n_rows, self._plan.fine_average
        threads = self._threads_for(n_times * n_channels * self._beams_per_time)
        n_pieces = -(-length * fine_average // MAX_PIECE)
        if threads > 1 and n_sums * n_rows * n_pieces < 4 * threads:
            # Too few sums to share evenly, so share their time.
            n_pieces = max(n_pieces, min(threads, length * fine_average // 16))
        n_pieces = min(n_pieces, length)
        pieces = out
        if n_pieces > 1:
            pieces = np.empty((n_sums, n_rows * n_pieces, *out.shape[2:]), np.float32)
        self._spatial.sum_powers(
            samples, encoding, conjugate, keep, gains, fine_average, n_pieces, pieces, threads
        )
        if n_pieces > 1:
            by_row = pieces.reshape(n_sums, n_rows, n_pieces, *out.shape[2:])
            with np.errstate(all="ignore"):
                out[...] = by_row.sum(axis=2, dtype=np.float64 if n_pieces > 8 else np.float32)

    def upchannelize(
        self, samples: AnyArray, encoding: int, conjugate: bool, out: ComplexArray
    ) -> None:
        if self._spectral is None:
            return super().upchannelize(samples, encoding, conjugate, out)
        window, descending = self._plan.window, self._plan.descending
        threads = self._threads_for(out.size)
        self._spectral.upchannelize(samples, encoding, conjugate, window, descending, out, threads)

    def _threads_for(self, work: int) -> int:
        return min(self._threads, work // MIN_THREAD_WORK or 1)
