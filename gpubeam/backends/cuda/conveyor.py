"""Takes a job's blocks to the GPU once, and brings back only what is to be written.

Three streams work side by side. One uploads, one computes, and the caller's own current stream
quantizes and downloads finished rows. Only `adopt_thread`, `empty` and `pin` are for the thread
that reads. Memory comes from CuPy's pools, so an array is held until queued work is done with it.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np

from gpubeam.backends.cpu.conveyor import Conveyor
from gpubeam.backends.cuda import quantizer
from gpubeam.backends.cuda.guest import device_of, on_device, on_stream
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, allocate, needing, new_event
from gpubeam.backends.cuda.portions import pinned_runs, send_directly
from gpubeam.checks import is_on_device
from gpubeam.dtypes import AnyArray, Shape

DEVICE_TO_DEVICE = 3  # cudaMemcpyDeviceToDevice


class Arrival(NamedTuple):
    """An array on its way to the GPU."""

    array: Any
    arrived: Any  # an event


@cache
def _streams_of(device: int) -> tuple[Any, Any]:
    """For uploads and for computing. CuPy pools memory by stream, so all jobs use the same two."""
    with on_device(device):
        return cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)


def _is_blank(values: AnyArray) -> bool:
    """Whether it is one zero seen many times, as a recording gives for samples that it lacks."""
    return not any(values.strides) and not values.flat[0]


class CudaConveyor(Conveyor):
    device: int

    def __init__(self, device: int | None) -> None:
        self.device = cupy.cuda.Device(device).id
        self._uploading, self._computing = _streams_of(self.device)
        self._in_use: deque[tuple[Any, object]] = deque()  # each with the event that frees it

    def adopt_thread(self) -> None:
        """A new thread is on GPU 0, and would open a context there."""
        cupy.cuda.runtime.setDevice(self.device)

    def empty(self, shape: Shape, dtype: Any) -> AnyArray:
        with on_device(self.device):
            pinned: AnyArray = cupyx.empty_pinned(shape, dtype)
        return pinned

    def pin(self, values: Any) -> Any:
        """The same values where the GPU can read them, which may take a copy."""
        if is_on_device(values) or _is_blank(values):
            return values
        with on_device(self.device):
            return values if pinned_runs(values) else self._pinned_copy(values)

    def _pinned_copy(self, values: AnyArray) -> AnyArray:
        pinned = self.empty(values.shape, values.dtype.newbyteorder("="))
        pinned[...] = values
        return pinned

    def send(self, values: Any) -> Arrival:
        """Queues the upload of a host array. One on the GPU stays where it is."""
        if is_on_device(values):
            self._check_is_here(values)
            with on_device(self.device):
                return Arrival(values, self._hold(values))  # behind the work that writes it
        with on_device(self.device), on_stream(self._uploading):
            array = self._upload(values)
            return Arrival(array, self._hold(array))

    def _check_is_here(self, array: Any) -> None:
        device = device_of(array)
        if device != self.device:
            raise ValueError(
                f"a block is on GPU {device}, and the engine on GPU {self.device}; "
                f"move it, or give device={device}"
            )

    def _upload(self, values: AnyArray) -> Any:
        """On the current stream."""
        dtype = values.dtype.newbyteorder("=")
        if _is_blank(values):
            with needing(values.nbytes, "a block", FEWER_CHANNELS):
                return cupy.zeros(values.shape, dtype)
        array = allocate(values.shape, dtype, "a block", FEWER_CHANNELS)
        if not send_directly(values, array, cupy.cuda.get_current_stream()):
            values = self._pinned_copy(values)
            array.set(values)
        self._hold(values)
        return array

    def receive(self, arrival: Arrival) -> Any:
        """The array, for what is computed from now on."""
        with on_device(self.device):
            self._computing.wait_event(arrival.arrived)
        return arrival.array

    def _hold(self, arrays: object) -> Any:
        """Keeps arrays until the current stream has come this far. It gives that event."""
        while self._in_use and self._in_use[0][0].done:
            self._in_use.popleft()
        event = new_event()
        event.record()
        self._in_use.append((event, arrays))
        return event

    @contextmanager
    def computing(self) -> Iterator[None]:
        with on_device(self.device), on_stream(self._computing):
            yield

    def join(self, pieces: Sequence[Any], axis: int) -> Any:
        """On the host only if all the pieces are."""
        if not any(map(is_on_device, pieces)):
            return np.concatenate(pieces, axis)
        shape = list(pieces[0].shape)
        shape[axis] = sum(piece.shape[axis] for piece in pieces)
        dtype = np.result_type(*(piece.dtype for piece in pieces))
        n_runs = math.prod(shape[:axis])  # of bytes in each piece, which stay together
        with self.computing():
            joined = allocate(tuple(shape), dtype, "a block", FEWER_CHANNELS)
            there = [piece if is_on_device(piece) else self._upload(piece) for piece in pieces]
            dense = [cupy.ascontiguousarray(piece, dtype) for piece in there]
            address = joined.data.ptr
            for piece in dense:
                run_bytes = piece.nbytes // n_runs
                cupy.cuda.runtime.memcpy2DAsync(
                    dst=address,
                    dpitch=joined.nbytes // n_runs,
                    src=piece.data.ptr,
                    spitch=run_bytes,
                    width=run_bytes,
                    height=n_runs,
                    kind=DEVICE_TO_DEVICE,
                    stream=self._computing.ptr,
                )
                address += run_bytes
            self._hold((there, dense))
        return joined

    def fetch(self, array: Any) -> Any:
        if not is_on_device(array):
            return array
        with self.computing():
            pinned = self._room_for(array)
            if array.size:
                array.get(out=pinned, blocking=False)
                self._hold((array, pinned))
        return pinned

    def _room_for(self, array: Any) -> AnyArray:
        empty = self.empty if array.size else np.empty
        return empty(array.shape, array.dtype)

    def mark(self) -> Callable[[], None]:
        with self.computing():
            event = cupy.cuda.Event(block=True, disable_timing=True)  # It sleeps, and not spins.
            event.record()

        def wait() -> None:
            with on_device(self.device):
                event.synchronize()

        return wait

    def download(self, array: Any) -> Any:
        if not is_on_device(array):
            return array
        with on_device(self.device):
            pinned = self._room_for(array)
            return array.get(out=pinned) if array.size else pinned

    def check_quantizer(self) -> None:
        with on_device(self.device):
            quantizer.check_kernels()

    def finish(self) -> None:
        with on_device(self.device):
            self._uploading.synchronize()
            self._computing.synchronize()
        self._in_use.clear()
