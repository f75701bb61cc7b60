"""Brings blocks to the GPU: the caller's device and stream, foreign arrays, and host input."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.base import (
    as_host,
    check_host_block,
    check_mask,
    check_out,
    host_output,
    is_on_device,
)
from gpubeam.backends.cuda.memory import Buffer, Upload, allocate, new_event
from gpubeam.backends.cuda.samples import Samples, describe_block
from gpubeam.backends.plan import Resources
from gpubeam.dtypes import AnyArray, Shape
from gpubeam.formats import Layout


@dataclass(frozen=True)
class Job:
    """What an engine does with one block."""

    output_shape: Callable[[int], Shape]  # for so many more samples
    dtype: Any
    samples_per_row: int
    prepare: Callable[[int], None]  # given the rows to come; it must leave the stream as it was
    consume: Callable[[Samples, Any, int], None]  # a part of the block, its output and first row


class _RawStream:
    def __init__(self, handle: int) -> None:
        self._handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._handle


def as_stream(stream: Any) -> Any:
    if stream is None:
        return cupy.cuda.get_current_stream()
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


class _Slot:
    """The buffers of one part of a host block, on its way in and out."""

    def __init__(self) -> None:
        names = ("voltages", "mask", "output")
        self._buffers = {name: (Buffer(name, pinned=True), Buffer(name)) for name in names}
        self.arrived, self.finished = new_event(), new_event()
        self._result: tuple[AnyArray, AnyArray] | None = None

    def take(self, name: str, like: AnyArray) -> tuple[AnyArray, Any]:
        pinned, device = self._buffers[name]
        dtype = like.dtype.newbyteorder("=")
        return pinned.take(like.shape, dtype), device.take(like.shape, dtype)

    def send(self, name: str, values: AnyArray, stream: Any) -> Any:
        pinned, device = self.take(name, values)
        pinned[...] = values
        device.set(pinned, stream=stream)
        return device

    def fetch(self, device: Any, pinned: AnyArray, destination: AnyArray) -> None:
        if destination.size:
            device.get(out=pinned, blocking=False)
        self.finished.record()
        self._result = pinned, destination

    def deliver(self) -> None:
        """Waits for this slot's work, after which all its buffers are free."""
        if self._result is not None:
            self.finished.synchronize()
            (pinned, destination), self._result = self._result, None
            destination[...] = pinned


class Feeder:
    def __init__(self, layout: Layout, resources: Resources) -> None:
        self._layout, self._part_bytes = layout, 4 * resources.tile_bytes
        self.device = cupy.cuda.Device(resources.device).id
        self.was_on_device = False
        self._in_use: deque[tuple[Any, tuple[Any, ...]]] = deque()
        with cupy.cuda.Device(self.device):
            self._done, self._last_stream = new_event(), None
            self._mask = Upload("mask", "pass shorter blocks")
            self._slots = (_Slot(), _Slot())
            self._copy_stream = cupy.cuda.Stream(non_blocking=True)

    def outlast(self, owner: object) -> None:
        """Makes `owner` wait for its queued work before its buffers go back to CuPy's pool."""
        weakref.finalize(owner, self._done.synchronize).atexit = False

    @contextmanager
    def ordered(self, stream: Any = None) -> Iterator[Any]:
        """Makes the device and a stream current, behind all that this engine queued before."""
        with cupy.cuda.Device(self.device), as_stream(stream) as current:
            if self._last_stream not in (None, current.ptr):
                current.wait_event(self._done)
            try:
                yield current
            finally:
                self._done.record()
                self._last_stream = current.ptr

    def process(self, voltages: Any, mask: Any, out: Any, stream: Any, job: Job) -> Any:
        on_device = is_on_device(voltages)
        with self.ordered(stream):
            process = self._process_device if on_device else self._process_host
            out = process(voltages, mask, out, job)
        self.was_on_device = on_device
        return out

    def _view(self, name: str, array: Any) -> Any:
        """A CuPy array on the same memory, safe to use on the current stream."""
        if not isinstance(array, cupy.ndarray):
            array = cupy.from_dlpack(array) if hasattr(array, "__dlpack__") else cupy.asarray(array)
        if array.size and array.device.id != self.device:
            raise ValueError(
                f"{name} is on GPU {array.device.id}, and this engine on GPU {self.device}; "
                f"build it with device={array.device.id}"
            )
        return array

    def _process_device(self, voltages: Any, mask: Any, out: Any, job: Job) -> Any:
        voltages = self._view("voltages", voltages)
        n_times, _ = self._layout.check(voltages.shape, voltages.dtype)
        if mask is not None:
            mask = self._view("mask", mask) if is_on_device(mask) else as_host("mask", mask)
            check_mask(mask, n_times, self._layout.n_channels)
            mask = self._mask.send(mask) if isinstance(mask, np.ndarray) else mask
        samples, shape = describe_block(self._layout, voltages, mask), job.output_shape(n_times)
        if out is None:
            out = allocate(shape, job.dtype, "output", "pass shorter blocks, or average more")
        elif not is_on_device(out):
            raise TypeError(
                f"out must be on the GPU, as the voltages are; got {type(out).__name__}"
            )
        out = self._view("out", out)
        check_out(out, shape, job.dtype)
        if out.size and cupy.may_share_memory(out, voltages):
            raise ValueError("out must not overlap the voltages")
        job.prepare(shape[0])
        job.consume(samples, out, 0)
        self._hold_on(voltages, mask, out)
        return out

    def _hold_on(self, *arrays: Any) -> None:
        """Keeps arrays that the caller may drop from being freed while queued work uses them."""
        event = None
        while self._in_use and self._in_use[0][0].done:
            event, _ = self._in_use.popleft()
        event = event or new_event()
        event.record()
        self._in_use.append((event, arrays))

    def _process_host(self, voltages: Any, mask: Any, out: Any, job: Job) -> Any:
        """While the GPU works on one part, the next is copied in and the last is copied out."""
        layout = self._layout
        voltages, mask, n_times, _ = check_host_block(layout, voltages, mask)
        out = host_output(out, job.output_shape(n_times), job.dtype, voltages)
        job.prepare(len(out))
        rows_in_part = max(1, self._part_bytes // (out.itemsize * int(np.prod(out.shape[1:]))))
        step = self._part_bytes * n_times // max(voltages.nbytes, 1)
        step = max(1, min(step, rows_in_part * job.samples_per_row))

        def part_at(start: int) -> AnyArray:
            return np.asarray(
                voltages[(slice(None),) * layout.time_axis + (slice(start, start + step),)]
            )

        # Reserve memory first, so that running out of it cannot leave half a block consumed.
        for slot in self._slots[: -(-n_times // step)]:
            slot.take("voltages", part_at(0))
            slot.take("output", out[:rows_in_part])
            if mask is not None:
                slot.take("mask", mask[:step])
        (slot, other), row = self._slots, 0
        try:
            for start in range(0, n_times, step):
                part = slot.send("voltages", part_at(start), self._copy_stream)
                keep = None
                if mask is not None:
                    keep = slot.send("mask", mask[start : start + step], self._copy_stream)
                slot.arrived.record(self._copy_stream)
                cupy.cuda.get_current_stream().wait_event(slot.arrived)
                samples = describe_block(layout, part, keep)
                rows = out[row : row + job.output_shape(samples.n_times)[0]]
                pinned, result = slot.take("output", rows)
                job.consume(samples, result, row)
                slot.fetch(result, pinned, rows)
                other.deliver()
                slot, other, row = other, slot, row + len(rows)
        finally:
            slot.deliver()
            other.deliver()
        return out
