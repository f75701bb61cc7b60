"""The UDP packets in a capture file, as tcpdump writes it."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

# The byte order, by the magic numbers for microseconds and for nanoseconds.
BYTE_ORDERS = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
PCAPNG = b"\x0a\x0d\x0d\x0a"
# The bytes before the IP header: BSD loopback, Ethernet, raw IP, and Linux's two for "any" device.
_LINK_BYTES = {0: 4, 1: 14, 101: 0, 228: 0, 113: 16, 276: 20}
_ETHERNET, _VLAN_TAGS, _UDP, _LARGEST_FRAME = 1, (b"\x81\x00", b"\x88\xa8"), 17, 2**18


def udp_payloads(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        header = file.read(24)
        if header.startswith(PCAPNG):
            raise ValueError(f"{path} is pcapng; convert it with: editcap -F pcap IN OUT")
        if len(header) < 24 or (order := BYTE_ORDERS.get(header[:4])) is None:
            raise ValueError(f"{path} is not a pcap file")
        link = struct.unpack_from(f"{order}I", header, 20)[0] & 0xFFFF
        if link not in _LINK_BYTES:
            raise ValueError(f"{path} has link type {link}, and gpubeam reads {[*_LINK_BYTES]}")
        while record := file.read(16):
            size = struct.unpack(f"{order}4I", record)[2] if len(record) == 16 else 2**32
            if size > _LARGEST_FRAME or len(frame := file.read(size)) < size:
                message = f"{path} is cut short or damaged, and is read only as far as it is whole"
                return warnings.warn(message, stacklevel=2)
            start = _LINK_BYTES[link]
            while link == _ETHERNET and frame[start - 2 : start] in _VLAN_TAGS:
                start += 4
            if payload := _udp_payload(path, frame[start:]):
                yield payload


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
