"""From SPEAD packets to an F-engine's heaps, with spead2."""

import itertools
import os
import select
import socket
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray
from gpubeam.io.recordings.spead.packets import MARKER, MARKER_COUNT, is_sound, keep_sound_packets

TIMESTAMP, FENG_ID, FREQUENCY, FENG_RAW = 0x1600, 0x4101, 0x4103, 0x4300
PLACE = (TIMESTAMP, FENG_ID, FREQUENCY)
USUAL_HEAP_BYTES = 2**20  # Any heap may be this large, and reach past the channels that are read.
RING_BYTES = 2**28  # of heaps that wait while Python is busy
PACKETS_AT_ONCE = 256


class Heap(NamedTuple):
    timestamp: int
    antenna: int
    channel: int  # the number of its first
    samples: AnyArray  # int8 (channel, spectrum, pol, part), flat


def import_spead2() -> Any:
    try:
        import spead2.recv
        import spead2.send
    except ImportError:
        raise ImportError("SPEAD needs spead2: pip install spead2") from None
    return spead2


def _patient_threads(spead2: Any) -> Any:
    """Threads that, on Linux, do not take the engine's core from it for each packet."""
    with ExitStack() as restore:
        with suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        return spead2.ThreadPool()


class HeapReader:
    """Gives the heaps that lack no packet. `band_bytes` is the size of one with all channels."""

    def __init__(self, name: str, band_bytes: int, n_senders: int) -> None:
        spead2 = self._spead2 = import_spead2()
        self._name, self._most_bytes = name, max(band_bytes, USUAL_HEAP_BYTES)
        config = spead2.recv.StreamConfig(
            max_heaps=64 + 4 * n_senders,
            stop_on_stop_item=False,
            allow_unsized_heaps=False,
            allow_out_of_order=True,
        )
        n_waiting = min(max(2 * n_senders, RING_BYTES // band_bytes), 2**14)
        ring = spead2.recv.RingStreamConfig(heaps=n_waiting, contiguous_only=False)
        self._stream = spead2.recv.Stream(_patient_threads(spead2), config, ring)
        self.n_stops = 0  # heaps that said that their sender has finished

    def close(self) -> None:
        self._stream.stop()

    def listen(self, receiver: socket.socket) -> None:
        """Reads a copy of this socket. Bind it afterwards, so that no packet goes unchecked."""
        keep_sound_packets(receiver, self._most_bytes)
        self._stream.add_udp_reader(receiver, 2**16)

    def arrived(self, seconds: float) -> list[Heap]:
        """Some of the heaps that have come, or that come within this time."""
        select.select([self._stream.fd], [], [], seconds)
        heaps = []
        with suppress(self._spead2.Empty):
            for _ in range(PACKETS_AT_ONCE):
                heaps.append(self._stream.get_nowait())
        return list(self._with_samples(heaps))

    def read(self, packets: Iterator[bytes]) -> Iterator[Heap]:
        """The heaps of packets that were captured. spead2 is given only a few at a time."""
        queue = self._spead2.InprocQueue()
        self._stream.add_inproc_reader(queue)
        while some := list(itertools.islice(packets, PACKETS_AT_ONCE)):
            for packet in some:
                if is_sound(packet, self._most_bytes):
                    queue.add_packet(packet)
                else:
                    self._warn("packets are left out that are not SPEAD, or claim too large a heap")
            queue.add_packet(MARKER)
            before = itertools.takewhile(lambda heap: heap.cnt != MARKER_COUNT, self._stream)
            yield from self._with_samples(before)

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._name}: {message}", stacklevel=2)

    def _with_samples(self, heaps: Iterable[Any]) -> Iterator[Heap]:
        for heap in heaps:
            if isinstance(heap, self._spead2.recv.IncompleteHeap):
                continue
            items = {item.id: item for item in heap.get_items()}
            if FENG_RAW not in items:
                self.n_stops += heap.is_end_of_stream()
            elif all(key in items and items[key].is_immediate for key in PLACE):
                timestamp, antenna, channel = (items[key].immediate_value for key in PLACE)
                yield Heap(timestamp, antenna, channel, np.frombuffer(items[FENG_RAW], np.int8))
            else:
                self._warn("heaps are left out that lack a timestamp, a feng_id or a frequency")
