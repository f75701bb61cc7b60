"""Working in the caller's process: its current device and stream, and its arrays."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np


@contextmanager
def on_device(device: int) -> Iterator[None]:
    """Selects no device unless it must, since selecting one opens a context on it."""
    before = cupy.cuda.runtime.getDevice()
    if before == device:
        yield
        return
    cupy.cuda.runtime.setDevice(device)
    try:
        yield
    finally:
        cupy.cuda.runtime.setDevice(before)


def call_on_new_thread(device: int, function: Callable[[], Any]) -> Any:
    """The thread ends there, so it need not go back to GPU 0, which would open a context on it."""

    def call() -> Any:
        cupy.cuda.runtime.setDevice(device)
        return function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@contextmanager
def on_stream(stream: Any) -> Iterator[Any]:
    """Before CuPy 14.3, leaving `with stream` would forget a stream that `use()` had chosen."""
    before = cupy.cuda.get_current_stream()
    if stream is None:
        yield before
        return
    chosen = _as_stream(stream)
    chosen.use()
    try:
        yield chosen
    finally:
        before.use()


def count_multiprocessors() -> int:
    return int(cupy.cuda.Device().attributes["MultiProcessorCount"])


def shared_bytes_per_block() -> int:
    """The most that the current GPU gives to a kernel that asks for it."""
    return int(cupy.cuda.Device().attributes["MaxSharedMemoryPerBlockOptin"])


class _RawStream:
    def __init__(self, handle: int) -> None:
        self._handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._handle


def _as_stream(stream: Any) -> Any:
    if isinstance(stream, cupy.cuda.Stream):
        return stream
    if isinstance(stream, int | np.integer) and not isinstance(stream, bool) and stream >= 0:
        if stream == 0:
            return cupy.cuda.Stream.null
        stream = _RawStream(int(stream))
    if not hasattr(stream, "__cuda_stream__"):
        raise TypeError(
            "stream must be a CuPy stream, an object with __cuda_stream__ or a raw handle, "
            f"got {stream!r}"
        )
    return cupy.cuda.Stream.from_external(stream)


def device_of(array: Any) -> int:
    """The GPU that holds a device array. An empty one with no address is on the current GPU."""
    if isinstance(array, cupy.ndarray):
        return int(array.device.id)
    if hasattr(array, "__dlpack_device__"):
        return int(array.__dlpack_device__()[1])
    address = array.__cuda_array_interface__["data"][0]
    runtime = cupy.cuda.runtime
    return int(runtime.pointerGetAttributes(address).device if address else runtime.getDevice())


def as_cupy(array: Any) -> Any:
    """A CuPy array on the same memory, safe to use on the current stream.

    The array's own GPU must be current: CuPy would copy from another without a word.
    """
    if isinstance(array, cupy.ndarray):
        return array
    return cupy.from_dlpack(array) if hasattr(array, "__dlpack__") else cupy.asarray(array)


def may_overlap(first: Any, second: Any) -> bool:
    """By their addresses. CuPy's own test misses two views that came through DLPack."""
    if not (first.size and second.size):
        return False
    (start, end), (other_start, other_end) = _byte_bounds(first), _byte_bounds(second)
    return start < other_end and other_start < end


def _byte_bounds(array: Any) -> tuple[int, int]:
    reaches = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    start = array.data.ptr + sum(reach for reach in reaches if reach < 0)
    return start, start + sum(map(abs, reaches)) + array.dtype.itemsize
