"""Live SPEAD: a thread takes packets as they come, whatever the engine is doing."""

import contextvars
import ipaddress
import queue
import re
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from gpubeam.geometry.instant import Instant
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents, Header, LossCounter
from gpubeam.io.recordings.spead import file as spead_file
from gpubeam.io.recordings.spead.heaps import HeapReader
from gpubeam.io.recordings.spead.order import HeapBatch, Sorter
from gpubeam.io.recordings.storage import Allocate
from gpubeam.io.recordings.timeline import MAX_LOST, Block

# What may wait for the engine. Beyond either, batches are dropped until half of it is left.
WAITING_SECONDS, WAITING_BYTES = 10.0, 2**28
QUIET_SECONDS = 1.0  # of silence after a stop heap, which end the stream
SOCKET_BYTES = 2**27  # Linux cuts this to net.core.rmem_max.


def is_address(name: object) -> bool:
    return str(name).startswith("udp:/")


def parse_address(name: object) -> tuple[socket.AddressFamily, str, int]:
    found = re.fullmatch(r"(?:udp:/+)?\[?([^/\[\]]+?)\]?:(\d{1,5})", str(name), re.ASCII)
    if found is None or int(found[2]) > 65535:
        raise ValueError(f"an address is as udp://127.0.0.1:7148, got {str(name)!r}")
    try:
        host = ipaddress.ip_address("127.0.0.1" if found[1] == "localhost" else found[1])
    except ValueError:
        raise ValueError(f"{found[1]!r} is not an IP address, such as 127.0.0.1") from None
    if host.is_multicast:
        raise ValueError(f"{host} is a multicast group, and gpubeam joins none")
    return socket.AF_INET if host.version == 4 else socket.AF_INET6, str(host), int(found[2])


def read(address: object, stated: Description) -> tuple[str, Contents]:
    """The stream's name and its contents. Nothing listens until the first block is asked for."""
    listener = _UdpListener(address, stated)
    contents = Contents(
        (), listener.layout, Header(), None, listener.read_blocks, listener.losses, listener
    )
    return listener.name, contents


class _UdpListener:
    def __init__(self, address: object, stated: Description) -> None:
        self._family, self._host, self._port = parse_address(address)
        self.name, self._stated, self.losses = self._name_of(self._port), stated, LossCounter()
        self.layout, self._shape = spead_file.describe(self.name, stated)
        self._ready: queue.Queue[HeapBatch | Exception | None] = queue.Queue()
        self._is_closed = self._is_behind = False
        self._thread: threading.Thread | None = None

    def _name_of(self, port: int) -> str:
        return f"udp://[{self._host}]:{port}" if ":" in self._host else f"udp://{self._host}:{port}"

    def start(self, channels: slice, rank: int, tell: Callable[[str], None]) -> int:
        port, shape = self._port and self._port + rank, self._shape
        reader = spead_file.open_reader(self._name_of(port), shape)
        try:
            with socket.socket(self._family, socket.SOCK_DGRAM) as receiver:
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BYTES)
                reader.listen(receiver)
                receiver.bind((self._host, port))
                name = self._name_of(receiver.getsockname()[1])
        except (OSError, OverflowError) as error:
            reader.close()
            raise ValueError(f"cannot listen on {self._name_of(port)}: {error}") from None
        self._n_channels = channels.stop - channels.start
        batch_bytes = shape.batch_bytes * self._n_channels / shape.n_channels
        self._most_waiting = max(
            4, min(WAITING_SECONDS / shape.seconds, WAITING_BYTES / batch_bytes)
        )
        arguments = self._receive, reader, Sorter(name, shape, channels)
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=arguments)
        self._thread.daemon = True
        self._thread.start()
        tell(f"listening on {name}")
        try:
            if (first := self._next()) is None:
                raise ValueError(f"{name} ended before any heaps came that fit this description")
        except BaseException:
            self.close()
            raise
        self._first, self._start = first, first.timestamp
        return first.timestamp

    def agree(self, firsts: Sequence[int]) -> Instant | None:
        self._start, step = min(firsts), self._shape.step
        if any((t - self._start) % step or t - self._start > MAX_LOST * step for t in firsts):
            raise ValueError(f"the ranks' streams start at timestamps that do not fit: {firsts}")
        return spead_file.epoch(self._stated, self._shape, self._start)

    def close(self) -> None:
        self._is_closed = True
        if self._thread is not None:
            self._thread.join()

    def read_blocks(self, channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        def batches() -> Iterator[HeapBatch]:
            yield self._first
            yield from iter(self._next, None)

        with closing(self):
            yield from spead_file.make_blocks(
                batches(), self._start, self.layout, self._shape, channels, most, empty, self.losses
            )

    def _next(self) -> HeapBatch | None:
        if isinstance(item := self._ready.get(), Exception):
            raise item
        return item

    def _receive(self, reader: HeapReader, sorter: Sorter) -> None:
        last = None
        try:
            with closing(reader):
                for last in self._sorted(reader, sorter):
                    self._pass_on(last)
            if last is not None and self._is_behind:
                self._ready.put(last._replace(heaps=[]))  # so that the output lasts to the end
            self._ready.put(None)
        except Exception as error:
            self._ready.put(error)

    def _sorted(self, reader: HeapReader, sorter: Sorter) -> Iterator[HeapBatch]:
        heard_at, stopped_at = time.monotonic(), None
        while not self._is_closed:
            n_stops, heaps = reader.n_stops, reader.arrived(0.1)
            now = time.monotonic()
            yield from sorter.sort(heaps)
            stopped_at = now if reader.n_stops > n_stops else stopped_at
            heard_at = now if heaps else heard_at
            if now - max(heard_at, stopped_at or 0) > QUIET_SECONDS:
                # One sender's stop does not count if the others have gone on.
                if stopped_at is not None and heard_at - stopped_at < QUIET_SECONDS:
                    yield from sorter.finish()
                    return
                sorter.begin()
                yield from sorter.release()
            if len(heaps) < 64:
                time.sleep(0.003)  # Heaps cost less when many are taken at once.

    def _pass_on(self, batch: HeapBatch) -> None:
        self._is_behind = self._ready.qsize() >= self._most_waiting / (1 + self._is_behind)
        if self._is_behind:
            self.losses.add(n_dropped=self._shape.n_spectra * self._n_channels)
            message = "the engine has fallen behind the stream, so blocks are dropped and masked"
            warnings.warn(message, stacklevel=2)
        else:
            self._ready.put(batch)
