"""Sends voltages as F-engines do, to this machine only."""

import ipaddress
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpubeam.checks import as_size
from gpubeam.dtypes import AnyArray
from gpubeam.io.recordings.spead import heaps as spead_heaps
from gpubeam.io.recordings.spead.file import USUAL_SPECTRA
from gpubeam.io.recordings.spead.packets import FLAVOUR
from gpubeam.io.recordings.spead.stream import parse_address
from gpubeam.names import option

PACKET_BYTES = 8192 + 8 * 9  # the samples, and the header with its pointers
LISTENER_PATIENCE = 60.0  # s


class Sender:
    """Each of `n_streams` equal shares of the band goes to the next port. `rate` is in bytes/s."""

    def __init__(self, address: str, n_channels: int, n_streams: int, rate: float) -> None:
        self._spead2 = spead_heaps.import_spead2()
        self._family, host, port = parse_address(address)
        if not ipaddress.ip_address(host).is_loopback or not 0 < port <= 2**16 - n_streams:
            raise ValueError(f"{option('send')} must be a port of this machine, as 127.0.0.1:7148")
        if n_channels % n_streams:
            raise ValueError(f"{n_streams} {option('streams')} cannot share {n_channels} channels")
        self._places = [(host, port + number) for number in range(n_streams)]
        self._n_channels, self._rate = n_channels, as_size("rate", rate)

    def await_listeners(self, tell: Callable[[str], None]) -> None:
        """An empty packet to a port of this machine is refused at once if nothing listens."""
        deadline, has_told = time.monotonic() + LISTENER_PATIENCE, False
        for host, port in self._places:
            with socket.socket(self._family, socket.SOCK_DGRAM) as probe:
                probe.connect((host, port))
                while probe.send(b"") == 0:
                    time.sleep(0.05)
                    if not probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                        break
                    if time.monotonic() > deadline:
                        raise ValueError(f"nothing listens on port {port} of {host}")
                    if not has_told:
                        tell(f"waiting for a listener on port {port} of {host}")
                    has_told = True

    @contextmanager
    def sending(self, loss: float, seed: int) -> Iterator[Callable[[AnyArray], None]]:
        """Gives a function that takes int8 (antenna, channel, time, pol, part) of any length."""
        spead2, generator = self._spead2, np.random.default_rng([seed, 2])
        config = spead2.send.StreamConfig(max_packet_size=PACKET_BYTES, rate=self._rate)
        stream = spead2.send.UdpStream(spead2.ThreadPool(), self._places, config)
        share, held, timestamp = self._n_channels // len(self._places), list[AnyArray](), 0

        def send(voltages: AnyArray) -> None:
            nonlocal timestamp
            left = np.concatenate([*held, voltages], axis=2)
            while left.shape[2] >= USUAL_SPECTRA:
                for antenna, number in np.ndindex(len(left), len(self._places)):
                    samples = left[antenna, number * share : (number + 1) * share, :USUAL_SPECTRA]
                    if generator.random() >= loss:
                        heap = make_heap(
                            spead_heaps.Heap(timestamp, antenna, number * share, samples)
                        )
                        stream.send_heap(heap, substream_index=number)
                left = left[:, :, USUAL_SPECTRA:]
                timestamp += 2 * self._n_channels * USUAL_SPECTRA
            held[:] = [left]

        try:
            yield send
        finally:
            end = spead2.send.Heap(spead2.Flavour(*FLAVOUR))
            end.add_end()
            for number in list(range(len(self._places))) * 3:  # One could be lost.
                time.sleep(0.02)
                stream.send_heap(end, substream_index=number)


def make_heap(content: spead_heaps.Heap) -> Any:
    spead2 = spead_heaps.import_spead2()
    heap = spead2.send.Heap(spead2.Flavour(*FLAVOUR))
    heap.repeat_pointers = True
    for key, value in zip(spead_heaps.PLACE, content, strict=False):
        heap.add_item(spead2.Item(key, "", "", (), format=[("u", 48)], value=value))
    samples = np.ascontiguousarray(content.samples)
    heap.add_item(spead2.Item(spead_heaps.FENG_RAW, "", "", samples.shape, np.int8, value=samples))
    return heap
