"""The UDP packets in a capture file, as tcpdump or Wireshark writes it."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# The byte order, by the magic numbers for microseconds and for nanoseconds.
_BYTE_ORDERS = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
# The kinds of block in pcapng, and the byte order by a section's magic number.
_SECTION, _INTERFACE, _PACKET = b"\x0a\x0d\x0d\x0a", 1, 6
_SECTION_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
# The bytes before the IP header: BSD loopback, Ethernet, raw IP, and Linux's two for "any" device.
_LINK_BYTES = {0: 4, 1: 14, 101: 0, 228: 0, 113: 16, 276: 20}
_ETHERNET, _VLAN_TAGS, _UDP, _LARGEST_RECORD = 1, (b"\x81\x00", b"\x88\xa8"), 17, 2**20


def is_capture(start: bytes) -> bool:
    if start.startswith(_SECTION):
        return start[8:12] in _SECTION_ORDERS
    return start[:4] in _BYTE_ORDERS and start[4:6] in (b"\2\0", b"\0\2")  # version 2


def udp_payloads(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        start = file.peek(12)[:12]
        if not is_capture(start):
            raise ValueError(f"{path} is not a pcap or pcapng file")
        try:
            for link, frame in (_blocks if start.startswith(_SECTION) else _records)(file):
                if link not in _LINK_BYTES:
                    raise ValueError(f"{path} has link type {link}; gpubeam reads {[*_LINK_BYTES]}")
                end = _LINK_BYTES[link]
                while link == _ETHERNET and frame[end - 2 : end] in _VLAN_TAGS:
                    end += 4
                if payload := _udp_payload(path, frame[end:]):
                    yield payload
        except (EOFError, LookupError, struct.error):
            message = f"{path} is cut short or damaged, and is read only as far as it is whole"
            warnings.warn(message, stacklevel=2)


def _read(file: BinaryIO, n_bytes: int) -> bytes:
    if not 0 <= n_bytes <= _LARGEST_RECORD or len(content := file.read(n_bytes)) < n_bytes:
        raise EOFError
    return content


def _records(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The link type and the frame of each packet in a pcap file."""
    header = _read(file, 24)
    order = _BYTE_ORDERS[header[:4]]
    link = struct.unpack_from(f"{order}I", header, 20)[0] & 0xFFFF
    while record := file.read(16):
        yield link, _read(file, struct.unpack(f"{order}4I", record)[2])


def _blocks(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The same for pcapng, in which each section numbers its own interfaces."""
    order, links = "<", list[int]()
    while start := file.read(12):
        if start.startswith(_SECTION):
            order, links = _SECTION_ORDERS[start[8:]], []
        kind, n_bytes, interface = struct.unpack(f"{order}3I", start)
        rest = _read(file, n_bytes - 12)
        if kind == _INTERFACE:
            links.append(struct.unpack_from(f"{order}H", start, 8)[0])
        elif kind == _PACKET:
            yield links[interface], rest[16 : 16 + struct.unpack_from(f"{order}I", rest, 8)[0]]


def _udp_payload(path: Path, packet: bytes) -> bytes | None:
    if len(packet) < 28:
        return None
    if packet[0] >> 4 == 6 and packet[6] == _UDP:
        start = 40
    elif packet[0] >> 4 == 4 and packet[9] == _UDP:
        if int.from_bytes(packet[6:8]) & 0x3FFF:
            return warnings.warn(f"{path}: IP fragments are left out", stacklevel=2)
        start = 4 * (packet[0] & 15)
    else:
        return None
    end = start + int.from_bytes(packet[start + 4 : start + 6])
    if end > len(packet):
        return warnings.warn(f"{path}: packets were cut when they were captured", stacklevel=2)
    return packet[start + 8 : end]
