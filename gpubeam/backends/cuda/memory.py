"""Device and pinned memory that is reused from block to block, and cuFFT plans."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
import numpy as np
from cupyx.scipy.fftpack import get_fft_plan

from gpubeam.dtypes import AnyArray, Shape

CUFFT_FORWARD, CUFFT_INVERSE = -1, 1
SMALLER_TILES = "lower tile_bytes or channel_average"
FEWER_CHANNELS = "share the channels among several engines or GPUs"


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
            room = (max(n_bytes, 16),)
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


class Transform:
    """A buffer of complex64, and a plan that transforms its last axes in place."""

    def __init__(self, shape: Shape, n_axes: int = 1) -> None:
        self.values = allocate(shape, np.complex64, "FFT tiles")
        self._plan = None
        if math.prod(shape[-n_axes:]) == 1:
            return
        device, stream = cupy.cuda.Device(), cupy.cuda.get_current_stream()

        def make_plan() -> Any:
            with cupy.cuda.Device(device.id), stream:
                return get_fft_plan(self.values, axes=tuple(range(len(shape)))[-n_axes:])

        # CuPy would hand out a plan from this thread's cache, work area and all, whatever stream
        # is using it. A new thread's cache is empty.
        with (
            needing(self.values.nbytes, "cuFFT work area", SMALLER_TILES),
            ThreadPoolExecutor(1) as pool,
        ):
            self._plan = pool.submit(make_plan).result()

    def run(self, direction: int = CUFFT_FORWARD) -> None:
        """Queues the transform, which does not normalize, on the current stream."""
        if self._plan is not None:
            self._plan.fft(self.values, self.values, direction)
