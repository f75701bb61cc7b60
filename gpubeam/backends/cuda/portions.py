"""Copies the portions of a host block to the GPU, and their results back.

The GPU reads and writes pinned memory by itself. Any other goes through a pinned buffer of ours,
which costs the CPU a copy.
"""

from typing import Any, NamedTuple

import cupy

from gpubeam.backends.cuda.memory import Buffer, new_event
from gpubeam.dtypes import AnyArray

PINNED_MEMORY = 1  # cudaMemoryTypeHost
HOST_TO_DEVICE = 1  # cudaMemcpyHostToDevice
MAX_PITCH = 2**31 - 1  # of a copy in two dimensions
SHORTEST_RUN = 256  # bytes. The bus would spend more on each shorter run than on its contents.


class Runs(NamedTuple):
    """Evenly spaced runs of bytes, which one copy can gather."""

    length: int
    number: int
    pitch: int  # from the start of one to the start of the next


def _find_runs(values: AnyArray) -> Runs | None:
    length, number, pitch = values.itemsize, 1, 0
    for size, stride in zip(values.shape[::-1], values.strides[::-1], strict=True):
        if size == 1:
            continue
        if number == 1 and stride == length:
            length *= size
        elif number == 1:
            number, pitch = size, stride
        elif stride == number * pitch:
            number *= size
        else:
            return None
    if number == 1:
        return Runs(length, 1, length)
    return Runs(length, number, pitch) if SHORTEST_RUN <= length <= pitch <= MAX_PITCH else None


def pinned_runs(values: AnyArray) -> Runs | None:
    """How the GPU can copy a host array by itself, if it can."""
    runs = _find_runs(values) if values.size and values.dtype.isnative else None
    if runs is None:
        return None
    first = values.ctypes.data
    last = first + (runs.number - 1) * runs.pitch + runs.length - 1
    kinds = [cupy.cuda.runtime.pointerGetAttributes(byte).type for byte in (first, last)]
    return runs if kinds == [PINNED_MEMORY] * 2 else None


def send_directly(values: AnyArray, device: Any, stream: Any) -> bool:
    """Queues the copy, and says whether that was possible."""
    runs = pinned_runs(values)
    if runs is None:
        return False
    try:
        cupy.cuda.runtime.memcpy2DAsync(
            dst=device.data.ptr,
            dpitch=runs.length,
            src=values.ctypes.data,
            spitch=runs.pitch,
            width=runs.length,
            height=runs.number,
            kind=HOST_TO_DEVICE,
            stream=stream.ptr,
        )
    except cupy.cuda.runtime.CUDARuntimeError:
        return False  # Its ends may have been pinned separately.
    return True


class Slot:
    """The buffers of one portion, on its way in and out."""

    def __init__(self) -> None:
        names = ("voltages", "mask", "output")
        self._on_device = {name: Buffer(name) for name in names}
        self._pinned = {name: Buffer(name, pinned=True) for name in names}
        self.arrived, self._finished = new_event(), new_event()
        self._is_busy = False
        self._last_copy: tuple[AnyArray, AnyArray] | None = None  # its source and destination

    def on_device(self, name: str, like: AnyArray) -> Any:
        return self._on_device[name].take(like.shape, like.dtype.newbyteorder("="))

    def _staging(self, name: str, like: AnyArray) -> AnyArray:
        staging: AnyArray = self._pinned[name].take(like.shape, like.dtype.newbyteorder("="))
        return staging

    def reserve(self, name: str, like: AnyArray) -> None:
        self.on_device(name, like)
        if pinned_runs(like) is None:
            self._staging(name, like)

    def send(self, name: str, values: AnyArray, stream: Any) -> Any:
        device = self.on_device(name, values)
        if not send_directly(values, device, stream):
            staging = self._staging(name, values)
            staging[...] = values
            device.set(staging, stream=stream)
        return device

    def fetch(self, device: Any, destination: AnyArray) -> None:
        """Queues the copy of a result to a contiguous host array."""
        if pinned_runs(destination):
            device.get(out=destination, blocking=False)
        elif destination.size:
            staging = self._staging("output", destination)
            device.get(out=staging, blocking=False)
            self._last_copy = staging, destination
        self._finished.record()
        self._is_busy = True

    def deliver(self) -> None:
        """Waits for this slot's work, after which all its buffers are free."""
        if self._is_busy:
            self._finished.synchronize()
            self._is_busy = False
        if self._last_copy is not None:
            (staging, destination), self._last_copy = self._last_copy, None
            destination[...] = staging
