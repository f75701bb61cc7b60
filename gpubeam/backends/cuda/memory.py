"""Device and pinned memory that is reused from block to block, and cuFFT plans."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cupy
import cupyx
import numpy as np
from cupyx.scipy.fftpack import get_fft_plan

from gpubeam.backends.cuda.guest import call_on_new_thread
from gpubeam.backends.cuda.samples import Addresses
from gpubeam.backends.plan import MAX_GPU_TILE_BYTES
from gpubeam.dtypes import AnyArray, Shape

CUFFT_FORWARD, CUFFT_INVERSE = -1, 1
LARGE_BYTES = 2**22
SMALLER_TILES = "lower tile_bytes or channel_average"
FEWER_CHANNELS = "share the channels among several engines or GPUs"


def default_tile_bytes() -> int:
    """From the current GPU's whole memory: what is free varies, and the rounding would with it."""
    _, total = cupy.cuda.runtime.memGetInfo()
    return min(MAX_GPU_TILE_BYTES, int(total) // 6)


@contextmanager
def needing(n_bytes: int, purpose: str, way_out: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise MemoryError(
            f"the GPU has no room for {n_bytes / 2**20:,.1f} MiB of {purpose}; {way_out}"
        ) from error


def allocate(shape: Shape, dtype: Any, purpose: str, way_out: str = SMALLER_TILES) -> Any:
    with needing(math.prod(shape) * np.dtype(dtype).itemsize, purpose, way_out):
        return cupy.empty(shape, dtype)


def constant(values: AnyArray, purpose: str) -> Any:
    """A device copy, made before this returns."""
    values = np.ascontiguousarray(values)
    array = allocate(values.shape, values.dtype, purpose, FEWER_CHANNELS)
    array.set(values)
    cupy.cuda.get_current_stream().synchronize()
    return array


def _give_back(n_bytes: int) -> None:
    """CuPy's pool would keep a large buffer that has been outgrown, though nothing will fit it."""
    if n_bytes >= LARGE_BYTES:
        cupy.get_default_memory_pool().free_all_blocks()


class Buffer:
    """Memory that only grows. What it held is lost when it does."""

    def __init__(self, purpose: str, way_out: str = SMALLER_TILES, *, pinned: bool = False) -> None:
        self._purpose, self._way_out, self._pinned = purpose, way_out, pinned
        self._bytes: Any = None

    def take(self, shape: Shape, dtype: Any) -> Any:
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        if self._bytes is None or self._bytes.size < n_bytes:
            self.release()
            room = (max(n_bytes, 16),)
            if self._pinned:
                self._bytes = cupyx.empty_pinned(room, np.uint8)
            else:
                self._bytes = allocate(room, np.uint8, self._purpose, self._way_out)
        if n_bytes == 0 and not self._pinned:
            return cupy.empty(shape, dtype)
        return self._bytes[:n_bytes].view(dtype).reshape(shape)

    def release(self) -> None:
        if self._bytes is None:
            return
        # CuPy's pool would lend the memory to the stream that allocated it, which need not be the
        # stream whose queued work still uses it.
        cupy.cuda.get_current_stream().synchronize()
        n_bytes = 0 if self._pinned else self._bytes.size
        self._bytes = None
        _give_back(n_bytes)


def new_event() -> Any:
    return cupy.cuda.Event(disable_timing=True)


@dataclass(frozen=True, eq=False)
class Fft:
    """A step that transforms `values` in place, and does not normalize."""

    plan: Any
    values: Any
    direction: int

    def __call__(self, block: Addresses) -> None:
        if self.plan is not None:
            self.plan.fft(self.values, self.values, self.direction)


class Transform:
    """Complex64 (item, *shape) that only grows, and cuFFT plans for its first items.

    A plan serves one number of items. Those are the most there have been, a quarter of that, and
    so on, so that a short block needs neither a new plan nor the longest one.
    """

    BYTES_PER_VALUE = 16  # half of it is an allowance for cuFFT's work areas

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._buffer = Buffer("FFT tiles")
        self._most_items = 0
        self._plans: dict[int, Any] = {}

    def take(self, n_items: int) -> Any:
        """Room for at least so many items. The caller zeroes those that it does not use."""
        if n_items > self._most_items:
            if self._plans:
                cupy.cuda.get_current_stream().synchronize()
            self._plans.clear()
            self._most_items = 0
            self._buffer.take((n_items, *self._shape), np.complex64)
            self._most_items = n_items
        n_planned = self._most_items
        while n_planned > 1 and -(-n_planned // 4) >= n_items:
            n_planned = -(-n_planned // 4)
        values = self._buffer.take((n_planned, *self._shape), np.complex64)
        if n_planned not in self._plans:
            self._plans[n_planned] = _make_plan(values) if math.prod(self._shape) > 1 else None
        return values

    def step(self, values: Any, direction: int = CUFFT_FORWARD) -> Fft:
        """For what `take` has given."""
        return Fft(self._plans[len(values)], values, direction)


def _make_plan(values: Any) -> Any:
    stream = cupy.cuda.get_current_stream()

    def make() -> Any:
        stream.use()
        return get_fft_plan(values, axes=tuple(range(1, len(values.shape))))

    # CuPy would hand out a plan from this thread's cache, work area and all, whatever stream is
    # using it. A new thread's cache is empty.
    with needing(values.nbytes, "cuFFT work area", SMALLER_TILES):
        return call_on_new_thread(cupy.cuda.runtime.getDevice(), make)
