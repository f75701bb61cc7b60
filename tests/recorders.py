"""Writes recordings byte by byte, and reads them back through gpubeam."""

import struct
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import gpubeam as gb

AXES = ("time", "channel", "pol", "antenna")


def read(path, channels=None, most=3, **stated):
    """The recording, and its values (time, channel, pol, antenna) with NaN where they are lost."""
    recording = gb.open_recording(path, **stated)
    layout, parts = recording.layout, []
    for voltages, mask in recording.blocks(most, channels=channels or slice(None)):
        values = gb.decode_samples(voltages, layout.sample_format)
        names = [*layout.axes, *(name for name in AXES if name not in layout.axes)]
        values = values[(..., *[None] * (4 - values.ndim))].transpose(*map(names.index, AXES))
        parts.append(values if mask is None else np.where(mask[..., None, None], values, np.nan))
    values = np.concatenate(parts)
    assert recording.n_samples in (None, len(values))
    return recording, values


@contextmanager
def as_standard_input(path):
    with open(path, "rb") as file, mock.patch.object(sys, "stdin", file):
        yield "-"


def heap_packets(count, timestamp, antenna, channel, samples, size=None, most=700):
    """An F-engine's heap, by the SPEAD standard. Only its first packet has the items."""
    content, packets = samples.tobytes(), []
    for offset in range(0, len(content), most):
        payload = content[offset : offset + most]
        items = {1: count, 2: size or len(content), 3: offset, 4: len(payload)}
        if offset == 0:
            items |= {0x1600: timestamp, 0x4101: antenna, 0x4103: channel}
        pointers = [1 << 63 | key << 48 | value for key, value in items.items()]
        pointers += [0x4300 << 48] * (offset == 0)
        header = struct.pack(f">4BHH{len(pointers)}Q", 0x53, 4, 2, 6, 0, len(pointers), *pointers)
        packets.append(header + payload)
    return packets


def batches_of(voltages, n_spectra=256, heap_channels=None, first=0, first_channel=0, ticks=None):
    """For each time, the packets of each heap of int8 (time, channel, pol, antenna, part)."""
    n_times, n_channels, _, n_antennas, _ = voltages.shape
    size, counts = heap_channels or n_channels, iter(range(1, 2**30))
    return [
        [
            heap_packets(
                next(counts),
                first + (ticks or 2 * n_channels) * start,
                antenna,
                first_channel + channel,
                voltages[start : start + n_spectra, channel : channel + size, :, antenna].swapaxes(
                    0, 1
                ),
            )
            for channel in range(0, n_channels, size)
            for antenna in range(n_antennas)
        ]
        for start in range(0, n_times, n_spectra)
    ]


def send_and_wait(sender, packet):
    """Returns once the receiver has taken the packet, so that its buffer never overflows."""
    port = f":{sender.getpeername()[1]:04X}"
    sender.send(packet)
    while True:
        sockets = [line.split() for line in Path("/proc/net/udp").read_text().splitlines()[1:]]
        queues = [fields[4] for fields in sockets if fields[1].endswith(port)]
        if all(queue.endswith(":00000000") for queue in queues):
            return
        time.sleep(0.001)


def pcap(packets):
    """Ethernet, IPv4 and UDP."""
    records = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)]
    for packet in packets:
        udp = struct.pack(">4H", 7148, 7148, 8 + len(packet), 0) + packet
        ip = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(udp), 0, 0x4000, 64, 17, 0)
        frame = bytes(12) + b"\x08\0" + ip + bytes([127, 0, 0, 1]) * 2 + udp
        records.append(struct.pack("<4I", 0, 0, len(frame), len(frame)) + frame)
    return b"".join(records)


def guppi(data, **cards):
    """Two antennas, two channels, two times and two polarizations, in 4 bits."""
    cards = {
        **{
            "BACKEND": "'GUPPI   '",
            "NANTS": 2,
            "OBSNCHAN": 4,
            "NPOL": 4,
            "NBITS": 4,
            "BLOCSIZE": len(data),
        },
        **{"OBSFREQ": "'1400.5'", "OBSBW": "2.0 / MHz", "TBIN": "1.0D-6", **cards},
    }
    lines = [f"{key:<8}= {value}" for key, value in cards.items() if value is not None]
    header = "".join(line.ljust(80) for line in [*lines, "END"]).encode()
    if cards.get("DIRECTIO"):
        return header + b" " * (-len(header) % 512) + data + b"\xff" * (-len(data) % 512)
    return header + data


def dada(data, size=4096, **keys):
    keys = {
        "HDR_SIZE": size,
        "NBIT": 8,
        "NDIM": 2,
        "NPOL": 2,
        "NCHAN": 2,
        "FREQ": "100 # MHz",
        "BW": 2,
        **keys,
    }
    return (
        "".join(f"{k}  {v}\n" for k, v in keys.items() if v is not None)
        .encode()
        .ljust(max(0, min(size, 2**14)), b"\0")
        + data
    )
