"""From SPEAD packets to an F-engine's heaps, with spead2."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray

TIMESTAMP, FENG_ID, FREQUENCY, FENG_RAW = 0x1600, 0x4101, 0x4103, 0x4300
PLACE = (TIMESTAMP, FENG_ID, FREQUENCY)
FLAVOUR = (4, 64, 48, 0)
_START = bytes([0x53, 4, 2, 6])  # of every packet of that flavour
_IMMEDIATE, _VALUE_BITS = 0x8000, 48
_HEAP_COUNT, _HEAP_SIZE, _HEAP_OFFSET, _PAYLOAD_SIZE = 1, 2, 3, 4
_OWN_COUNT = 2**47 - 1  # of the heap that marks the end of what spead2 has been given
_MOST_OTHER_BYTES = 2**16  # in a heap without samples, such as one of descriptors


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


def _pointer(item: int, value: int) -> int:
    return (_IMMEDIATE | item) << _VALUE_BITS | value


_SIZES_END, _OWN_POINTER = _pointer(_HEAP_SIZE + 1, 0), _pointer(_HEAP_COUNT, _OWN_COUNT)
_MARKER = _START + struct.pack(
    ">I4Q",
    4,
    _OWN_POINTER,
    *(_pointer(item, 0) for item in (_HEAP_SIZE, _HEAP_OFFSET, _PAYLOAD_SIZE)),
)


class HeapReader:
    """spead2 allocates whatever size a packet claims, so each packet is checked before it."""

    def __init__(self, most_bytes: int, n_senders: int) -> None:
        spead2 = self._spead2 = import_spead2()
        config = spead2.recv.StreamConfig(
            max_heaps=64 + 4 * n_senders,
            stop_on_stop_item=False,
            allow_unsized_heaps=False,
            allow_out_of_order=True,
        )
        ring = spead2.recv.RingStreamConfig(heaps=1024, contiguous_only=False)
        self._stream = spead2.recv.Stream(spead2.ThreadPool(), config, ring)
        self._queue = spead2.InprocQueue()
        self._stream.add_inproc_reader(self._queue)
        self._largest = _pointer(_HEAP_SIZE, max(most_bytes, _MOST_OTHER_BYTES))
        self.n_refused = 0  # packets
        self.n_stops = 0  # heaps that said that their sender has finished

    def close(self) -> None:
        self._stream.stop()

    def _is_sound(self, packet: bytes) -> bool:
        n_items = int.from_bytes(packet[6:8])
        if not packet.startswith(_START) or len(packet) < 8 + 8 * n_items:
            return False
        largest, beyond, own = self._largest, _SIZES_END, _OWN_POINTER
        for pointer in struct.unpack_from(f">{n_items}Q", packet, 8):
            if largest < pointer < beyond or pointer == own:
                return False
        return True

    def read(self, packets: Iterable[bytes]) -> Iterator[Heap]:
        """The heaps that these packets complete. One that lacks a packet is never given."""
        for packet in packets:
            if self._is_sound(packet):
                self._queue.add_packet(packet)
            elif packet:
                self.n_refused += 1
        self._queue.add_packet(_MARKER)
        for heap in self._stream:
            if heap.cnt == _OWN_COUNT:
                return
            if isinstance(heap, self._spead2.recv.IncompleteHeap):
                continue
            items = {item.id: item for item in heap.get_items()}
            if FENG_RAW not in items:
                self.n_stops += heap.is_end_of_stream()
            elif all(key in items and items[key].is_immediate for key in PLACE):
                timestamp, antenna, channel = (items[key].immediate_value for key in PLACE)
                yield Heap(timestamp, antenna, channel, np.frombuffer(items[FENG_RAW], np.int8))
            else:
                self.n_refused += 1
