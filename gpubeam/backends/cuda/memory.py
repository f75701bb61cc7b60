"""Device and pinned memory that is reused from block to block, and cuFFT plans."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cupy
import cupyx
import numpy as np
from cupyx.scipy.fftpack import get_fft_plan

from gpubeam.backends.cuda.samples import Addresses
from gpubeam.backends.plan import MAX_GPU_TILE_BYTES
from gpubeam.dtypes import AnyArray, Shape

CUFFT_FORWARD, CUFFT_INVERSE = -1, 1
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


class Buffer:
    """Memory that only grows. What it held is lost when it does."""

    def __init__(self, purpose: str, way_out: str = SMALLER_TILES, *, pinned: bool = False) -> None:
        self._purpose, self._way_out, self._pinned = purpose, way_out, pinned
        self._bytes: Any = None

    def take(self, shape: Shape, dtype: Any) -> Any:
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        if self._bytes is None or self._bytes.size < n_bytes:
            # CuPy's pool would lend the old memory to the stream that allocated it, which need
            # not be the stream whose queued work still uses it.
            cupy.cuda.get_current_stream().synchronize()
            self._bytes, room = None, (max(n_bytes, 16),)
            if self._pinned:
                self._bytes = cupyx.empty_pinned(room, np.uint8)
            else:
                self._bytes = allocate(room, np.uint8, self._purpose, self._way_out)
        if n_bytes == 0 and not self._pinned:
            return cupy.empty(shape, dtype)
        return self._bytes[:n_bytes].view(dtype).reshape(shape)


class Upload:
    """A device array that the host rewrites in stream order, through two pinned buffers."""

    def __init__(self, purpose: str, way_out: str = FEWER_CHANNELS) -> None:
        self._device = Buffer(purpose, way_out)
        self._slots = [(Buffer(purpose, pinned=True), new_event()) for _ in range(2)]

    def send(self, values: AnyArray) -> Any:
        array = self._device.take(values.shape, values.dtype)
        if values.size:
            self._slots.reverse()
            buffer, copied = self._slots[0]
            if not copied.done:
                copied.synchronize()
            pinned = buffer.take(values.shape, values.dtype)
            pinned[...] = values
            array.set(pinned)
            copied.record()
        return array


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
    """Complex64 (item, *shape) that only grows, and a cuFFT plan for all of its items."""

    BYTES_PER_VALUE = 16  # half of it is an allowance for cuFFT's work area

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._values: Any = None
        self._plan: Any = None

    def take(self, n_items: int) -> Any:
        """Room for at least so many items. The caller zeroes those that it does not use."""
        if self._values is None or len(self._values) < n_items:
            cupy.cuda.get_current_stream().synchronize()
            self._values = self._plan = None
            values = allocate((n_items, *self._shape), np.complex64, "FFT tiles")
            self._plan = _make_plan(values) if math.prod(self._shape) > 1 else None
            self._values = values
        return self._values

    def step(self, direction: int = CUFFT_FORWARD) -> Fft:
        return Fft(self._plan, self._values, direction)


def _make_plan(values: Any) -> Any:
    device, stream = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream()

    def make() -> Any:
        # The thread ends here, so it need not go back to GPU 0, which would open a context there.
        cupy.cuda.runtime.setDevice(device)
        stream.use()
        return get_fft_plan(values, axes=tuple(range(1, len(values.shape))))

    # CuPy would hand out a plan from this thread's cache, work area and all, whatever stream is
    # using it. A new thread's cache is empty.
    with needing(values.nbytes, "cuFFT work area", SMALLER_TILES), ThreadPoolExecutor(1) as pool:
        return pool.submit(make).result()
