"""Copies from the host that are queued in stream order, and that the host does not wait for."""

import os
import weakref
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
import cupyx

from gpubeam.backends.cuda.guest import call_on_new_thread
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, new_event
from gpubeam.dtypes import AnyArray

# A host that runs this far ahead of the GPU waits after all, so that pinned memory stays bounded.
MOST_QUEUED_BYTES, MOST_QUEUED_TABLES = 2**26, 8
SMALLEST_SLOT_BYTES = 2**14  # that a queued copy counts as

HostTables = dict[str, AnyArray]


class Upload:
    """A device array that is rewritten for each block, through a ring of pinned buffers."""

    def __init__(self, purpose: str, way_out: str) -> None:
        self._purpose = purpose
        self._device = Buffer(purpose, way_out)
        self._slots: deque[tuple[Buffer, Any]] = deque()  # each with its last copy's event

    def send(self, values: AnyArray) -> Any:
        array = self._device.take(values.shape, values.dtype)
        if values.size:
            buffer, copied = self._free_slot(values.nbytes)
            pinned = buffer.take(values.shape, values.dtype)
            pinned[...] = values
            array.set(pinned)
            copied.record()
            self._slots.append((buffer, copied))
        return array

    def _free_slot(self, n_bytes: int) -> tuple[Buffer, Any]:
        if self._slots and self._slots[0][1].done:
            return self._slots.popleft()
        if len(self._slots) < max(2, MOST_QUEUED_BYTES // max(n_bytes, SMALLEST_SLOT_BYTES)):
            return Buffer(self._purpose, pinned=True), new_event()
        self._slots[0][1].synchronize()
        return self._slots.popleft()


class Tables:
    """Device tables that are made from one object, such as the gains, and follow its changes.

    `stage` does the host's work on the thread that sets the object. `update`, on the data's
    thread, then only queues the copies. `arrange` is the owner's method that makes the tables.
    """

    def __init__(
        self, arrange: Callable[[Any], HostTables], purpose: str, way_out: str = FEWER_CHANNELS
    ) -> None:
        # Weakly, or an owner that holds these tables would not free its memory when it is dropped.
        self._arrange = weakref.WeakMethod(arrange)
        self._make_buffer = partial(Buffer, purpose, way_out)
        self._device, self._process_id = cupy.cuda.runtime.getDevice(), os.getpid()
        self._buffers: dict[str, Buffer] = {}
        self._staged: tuple[object, HostTables] = None, {}
        self._queued: deque[tuple[Any, HostTables]] = deque()  # kept until they are copied
        self._source: object = None
        self.arrays: dict[str, Any] = {}
        self.places: object = None  # changes if steps that were made before no longer hold

    def stage(self, source: object) -> None:
        """Safe from any thread. After a fork it leaves the next block to report that."""
        if os.getpid() == self._process_id:
            self._staged = source, self._pin(source)

    def update(self, source: object) -> None:
        if source is self._source:
            return
        staged_source, pinned = self._staged
        if staged_source is not source:
            pinned = self._pin(source)
        self._source = None
        self.arrays = {name: self._take(name, table) for name, table in pinned.items()}
        self._forget_copied()
        for name, table in pinned.items():
            self.arrays[name].set(table)
        self._queued.append((new_event(), pinned))
        self._queued[-1][0].record()
        self.places = [(name, array.shape, array.data.ptr) for name, array in self.arrays.items()]
        self._source = source

    def _pin(self, source: object) -> HostTables:
        arrange = self._arrange()
        assert arrange is not None
        tables = arrange(source)

        def allocate() -> HostTables:
            return {name: cupyx.empty_pinned(t.shape, t.dtype) for name, t in tables.items()}

        is_current = cupy.cuda.runtime.getDevice() == self._device
        pinned: HostTables = (
            allocate() if is_current else call_on_new_thread(self._device, allocate)
        )
        for name, table in tables.items():
            pinned[name][...] = table
        return pinned

    def _take(self, name: str, like: AnyArray) -> Any:
        if name not in self._buffers:
            self._buffers[name] = self._make_buffer()
        return self._buffers[name].take(like.shape, like.dtype)

    def _forget_copied(self) -> None:
        if len(self._queued) >= MOST_QUEUED_TABLES:
            self._queued[0][0].synchronize()
        while self._queued and self._queued[0][0].done:
            self._queued.popleft()
