"""Checks blocks and brings them to the GPU, in the order of the calls."""

import os
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.base import check_host_block, check_out, host_output
from gpubeam.backends.cuda.guest import as_cupy, device_of, may_overlap, on_device, on_stream
from gpubeam.backends.cuda.memory import allocate, default_tile_bytes, new_event
from gpubeam.backends.cuda.portions import Slot
from gpubeam.backends.cuda.probe import FORKED
from gpubeam.backends.cuda.samples import Addresses, Samples, describe_block
from gpubeam.backends.cuda.uploads import Upload
from gpubeam.backends.plan import Resources
from gpubeam.checks import as_host, check_mask, is_on_device
from gpubeam.dtypes import AnyArray, Shape
from gpubeam.samples import Layout

# Host input is copied in portions of at most this size, so that the copies overlap the work.
MAX_PORTION_BYTES = 2**26


@dataclass(frozen=True)
class BlockWork:
    """What an engine does with one block."""

    output_shape: Callable[[int], Shape]  # for so many more samples
    dtype: Any
    samples_per_row: int
    # Given the block's rows and its longest portion, it takes all their memory.
    # It must leave the stream of samples as it was.
    prepare: Callable[[int, Samples], None]
    consume: Callable[[Samples, Addresses, int], None]  # a portion of the block, and its first row


def _find(voltages: Any, mask: Any, out: Any) -> Addresses:
    return Addresses(voltages.data.ptr, 0 if mask is None else mask.data.ptr, out.data.ptr)


class Feeder:
    def __init__(self, layout: Layout, resources: Resources) -> None:
        self._layout, self._process_id = layout, os.getpid()
        self.device = cupy.cuda.Device(resources.device).id
        self.was_on_device = False
        self._in_use: deque[tuple[Any, tuple[Any, ...]]] = deque()
        with on_device(self.device):
            self.tile_bytes = resources.tile_bytes or default_tile_bytes()
            self._done = new_event()
            self._mask = Upload("mask", "pass shorter blocks")
            self._slots = (Slot(), Slot())
            self._copy_stream = cupy.cuda.Stream(non_blocking=True)

    def outlast(self, owner: object) -> None:
        """Makes `owner` wait for its queued work before its buffers go back to CuPy's pool."""
        done, process_id = self._done, self._process_id

        def wait() -> None:
            if os.getpid() == process_id:
                done.synchronize()

        weakref.finalize(owner, wait).atexit = False

    @contextmanager
    def ordered(self, stream: Any = None) -> Iterator[Any]:
        """Makes the device and a stream current, behind all that this engine queued before."""
        if os.getpid() != self._process_id:
            raise RuntimeError(f"this engine was built in another process: {FORKED}")
        with on_device(self.device), on_stream(stream) as current:
            # Always, since one handle can name several streams, such as each thread's default.
            current.wait_event(self._done)
            try:
                yield current
            finally:
                self._done.record()

    def process(self, voltages: Any, mask: Any, out: Any, stream: Any, work: BlockWork) -> Any:
        from_device = is_on_device(voltages)
        with self.ordered(stream):
            process = self._process_device if from_device else self._process_host
            out = process(voltages, mask, out, work)
        self.was_on_device = from_device
        return out

    def view(self, name: str, array: Any) -> Any:
        """A CuPy array on the same memory, which must be on this GPU."""
        device = device_of(array)
        if device != self.device and getattr(array, "size", None) != 0:
            raise ValueError(
                f"{name} is on GPU {device}, and this engine on GPU {self.device}; "
                f"move it, or build the engine with device={device}"
            )
        return as_cupy(array)

    def device_mask(self, name: str, mask: Any, n_times: int, upload: Upload) -> Any:
        """A checked (time, channel) mask, or None. One on the host goes through `upload`."""
        if mask is None:
            return None
        mask = self.view(name, mask) if is_on_device(mask) else as_host(name, mask)
        check_mask(mask, n_times, self._layout.n_channels)
        return upload.send(mask) if isinstance(mask, np.ndarray) else mask

    def device_output(self, out: Any, shape: Shape, dtype: Any, inputs: Iterable[Any]) -> Any:
        """`out` once it is checked, or a new array. Some of the `inputs` may be None."""
        if out is None:
            return allocate(shape, dtype, "output", "pass shorter blocks, or average more")
        if not is_on_device(out):
            raise TypeError(
                f"out must be on the GPU, as the voltages are; got {type(out).__name__}"
            )
        out = self.view("out", out)
        check_out(out, shape, dtype)
        if out.data.ptr % out.dtype.itemsize:
            raise ValueError(f"out on the GPU must be aligned to {out.dtype.itemsize} bytes")
        if any(given is not None and may_overlap(out, given) for given in inputs):
            raise ValueError("out must not overlap the voltages or the mask")
        return out

    def _process_device(self, voltages: Any, mask: Any, out: Any, work: BlockWork) -> Any:
        voltages = self.view("voltages", voltages)
        n_times, _ = self._layout.check(voltages.shape, voltages.dtype)
        mask = self.device_mask("mask", mask, n_times, self._mask)
        samples = describe_block(self._layout, voltages, mask)
        shape = work.output_shape(n_times)
        out = self.device_output(out, shape, work.dtype, (voltages, mask))
        work.prepare(shape[0], samples)
        work.consume(samples, _find(voltages, mask, out), 0)
        self.hold_on(voltages, mask, out)
        return out

    def hold_on(self, *arrays: Any) -> None:
        """Keeps arrays that the caller may drop from being freed while queued work uses them."""
        event = None
        while self._in_use and self._in_use[0][0].done:
            event, _ = self._in_use.popleft()
        event = event or new_event()
        event.record()
        self._in_use.append((event, arrays))

    def _process_host(self, voltages: Any, mask: Any, out: Any, work: BlockWork) -> Any:
        """While the GPU works on one portion, the next is copied in and the last is copied out."""
        layout = self._layout
        voltages, mask, n_times, _ = check_host_block(layout, voltages, mask)
        out = host_output(out, work.output_shape(n_times), work.dtype, voltages)
        portion_bytes = min(self.tile_bytes, MAX_PORTION_BYTES)
        rows_in_portion = max(1, portion_bytes // (out.itemsize * int(np.prod(out.shape[1:]))))
        step = portion_bytes * n_times // max(voltages.nbytes, 1)
        step = max(1, min(step, rows_in_portion * work.samples_per_row))

        def portion_at(start: int) -> AnyArray:
            return np.asarray(
                voltages[(slice(None),) * layout.time_axis + (slice(start, start + step),)]
            )

        # Reserve memory first, so that running out of it cannot leave half a block consumed.
        longest = self._slots[0].on_device("voltages", portion_at(0))
        work.prepare(len(out), describe_block(layout, longest, None))
        for slot in self._slots[: -(-n_times // step)]:
            slot.reserve("voltages", portion_at(0))
            slot.reserve("output", out[:rows_in_portion])
            if mask is not None:
                slot.reserve("mask", mask[:step])
        (slot, other), row = self._slots, 0
        try:
            for start in range(0, n_times, step):
                portion = slot.send("voltages", portion_at(start), self._copy_stream)
                keep = None
                if mask is not None:
                    keep = slot.send("mask", mask[start : start + step], self._copy_stream)
                slot.arrived.record(self._copy_stream)
                cupy.cuda.get_current_stream().wait_event(slot.arrived)
                samples = describe_block(layout, portion, keep)
                rows = out[row : row + work.output_shape(samples.n_times)[0]]
                result = slot.on_device("output", rows)
                work.consume(samples, _find(portion, keep, result), row)
                slot.fetch(result, rows)
                other.deliver()
                slot, other, row = other, slot, row + len(rows)
        finally:
            slot.deliver()
            other.deliver()
        return out
