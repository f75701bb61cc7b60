"""The native back end's arithmetic: calls into the fused SIMD kernels of kernels/cpu."""

import importlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.cpu.numpy_transforms import NumpyTransforms
from gpubeam.backends.plan import Plan, Resources, are_fine
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray
from gpubeam.geometry.grid import is_smooth
from gpubeam.weights.nufft import Nufft, oversampling
from gpubeam.weights.shaping import Shaping

# Each thread's workspace holds every beam once for each lane, so very large grids go to NumPy.
MAX_FUSED_BEAMS = 2**21
# The filter bank's holds the beams of every fine channel of one coarse one.
MAX_FINE_BEAMS = 2**24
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


def count_threads(threads: int, work: int) -> int:
    return min(threads, work // MIN_THREAD_WORK or 1)


class NativeTransforms(NumpyTransforms):
    """Lengths with a prime factor above 5 are left to the NumPy code that this inherits."""

    name = "native"

    def __init__(self, plan: Plan, resources: Resources, instruction_set: str) -> None:
        super().__init__(plan, resources.threads)
        grid, layout, extension = plan.grid, plan.layout, load_extension()
        self._instruction_set, self.has_nufft = instruction_set, resources.fused
        self._spatial = self._upchannelizer = None
        if not (resources.fused and is_smooth(*grid.lengths) and grid.size <= MAX_FUSED_BEAMS):
            return
        self.path = "fused"
        self._spatial = extension.Transform(
            grid.extents, grid.lengths, grid.cells, plan.products, instruction_set
        )
        if plan.n_fine > 1 and is_smooth(plan.n_fine) and plan.n_fine * grid.size <= MAX_FINE_BEAMS:
            self.stores_spectra = False
            self._upchannelizer = extension.Upchannelizer(
                spatial=self._spatial,
                window=plan.real_window.reshape(plan.pfb_taps, plan.n_fine),
                encoding=layout.encoding,
                conjugate=layout.conjugate,
                descending=plan.descending,
                n_pol=layout.n_pol,
                fine_average=plan.fine_average,
            )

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
        arguments = samples, encoding, conjugate, keep, gains, self._plan.fine_average
        self._sum_in_pieces(partial(self._spatial.sum_powers, *arguments), len(samples), out)

    def sum_fine_powers(
        self,
        held: AnyArray,
        samples: AnyArray,
        encoding: int,
        span: slice,
        keep: BoolArray | None,
        gains: ComplexArray,
        out: FloatArray,
    ) -> None:
        if self._upchannelizer is None:
            return super().sum_fine_powers(held, samples, encoding, span, keep, gains, out)
        n_spectra = span.stop - span.start
        fine_gains = None
        if are_fine(gains):
            fine_gains = gains
            gains = self._unit_gains
        arguments = held, samples, encoding, span.start, n_spectra, keep, gains, fine_gains
        kernel = partial(self._upchannelizer.sum_powers, *arguments)
        self._sum_in_pieces(kernel, n_spectra, out, self._upchannelizer.pieces_per_job)

    def _sum_in_pieces(
        self,
        kernel: Callable[[int, FloatArray, int], None],
        n_spectra: int,
        out: FloatArray,
        pieces_per_job: int = 1,
    ) -> None:
        """Calls kernel(pieces in each row, their sums, threads), and adds up each row's pieces."""
        plan, (n_sums, n_rows) = self._plan, out.shape[:2]
        length = n_spectra // n_rows
        n_terms = length * plan.fine_average
        work = n_sums * n_rows * n_terms * plan.layout.n_pol * plan.grid.size
        threads = count_threads(self._threads, work)
        n_pieces = max(-(-n_terms // MAX_PIECE), pieces_per_job // n_rows)
        n_jobs = n_sums // plan.sums_per_channel * n_rows * n_pieces // pieces_per_job
        if threads > 1 and n_jobs < 4 * threads:
            # Too few sums to share evenly, so share their time.
            n_pieces = max(n_pieces, min(threads * pieces_per_job, n_terms // 16))
        n_pieces = min(n_pieces, length)
        if n_pieces == 1:
            return kernel(1, out, threads)
        pieces = np.empty((n_sums, n_rows * n_pieces, *out.shape[2:]), np.float32)
        kernel(n_pieces, pieces, threads)
        by_row = pieces.reshape(n_sums, n_rows, n_pieces, *out.shape[2:])
        with np.errstate(all="ignore"):
            out[...] = by_row.sum(axis=2, dtype=np.float64 if n_pieces > 8 else np.float32)

    def regrid(self, beams: FloatArray, shaping: Shaping, channels: slice) -> FloatArray:
        nufft = shaping.regridding
        if not isinstance(nufft, Nufft):
            return super().regrid(beams, shaping, channels)
        out = np.empty((*beams.shape[:-1], *shaping.beam_shape), np.float32)
        self._regridder.regrid(
            sums=beams.reshape(len(beams), -1, beams.shape[-1]),
            filters=nufft.filters.reshape(len(nufft.filters), -1),
            starts=nufft.starts[channels],
            weights=nufft.weights[channels],
            out=out.reshape(len(out), -1, out.shape[-1]),
            n_threads=count_threads(self._threads, 4 * (beams.size + out.size)),
        )
        return out

    @cached_property
    def _regridder(self) -> Any:
        lengths = self._plan.grid.lengths
        return load_extension().Regridder(lengths, oversampling(lengths), self._instruction_set)
