"""Keeps packets that claim too large a heap from spead2, which would allocate any size.

A packet starts with 8 bytes that end in the number of its pointers. Each pointer has 16 bits that
say what it is, and a value of 48.
"""

import ctypes
import socket
import struct
import sys

FLAVOUR = (4, 64, 48, 0)
MAX_POINTERS = 32
MARKER_COUNT = 2**47 - 1  # of an empty heap, which shows that spead2 has read all before it
_START = bytes([0x53, 4, 2, 6])  # of every packet of that flavour
_HEAP_COUNT, _HEAP_SIZE, _HEAP_OFFSET, _PAYLOAD_SIZE = (0x8000 + item << 48 for item in range(1, 5))
MARKER = _START + struct.pack(
    ">I4Q", 4, _HEAP_COUNT + MARKER_COUNT, _HEAP_SIZE, _HEAP_OFFSET, _PAYLOAD_SIZE
)

# Linux's classic socket filters: the option, the instructions, and the header before the packet.
_ATTACH_FILTER, _UDP_BYTES = 26, 8
_LOAD_WORD, _LOAD_HALF, _IF_EQUAL, _IF_ABOVE, _RETURN = 0x20, 0x28, 0x15, 0x25, 0x06


def is_sound(packet: bytes, most_bytes: int) -> bool:
    n_pointers = int.from_bytes(packet[6:8])
    if not packet.startswith(_START) or n_pointers > min(MAX_POINTERS, len(packet) // 8 - 1):
        return False
    return not any(
        _HEAP_SIZE + most_bytes < pointer < _HEAP_OFFSET or pointer == _HEAP_COUNT + MARKER_COUNT
        for pointer in struct.unpack_from(f">{n_pointers}Q", packet, 8)
    )


def keep_sound_packets(receiver: socket.socket, most_bytes: int) -> None:
    """Has the kernel make that check, so that spead2 can read the socket without Python's lock."""
    if sys.platform != "linux":
        raise OSError("live SPEAD needs the socket filters of Linux")
    # An instruction is what it does, how many to skip if true and if false, and its number.
    drop, keep = (_RETURN, 0, 0, 0), (_RETURN, 0, 0, 2**32 - 1)
    load_count = _LOAD_HALF, 0, 0, _UDP_BYTES + 6
    program = [(_LOAD_WORD, 0, 0, _UDP_BYTES), (_IF_EQUAL, 1, 0, int.from_bytes(_START)), drop]
    for number in range(MAX_POINTERS + 1):
        place = _UDP_BYTES + 8 + 8 * number
        program += [load_count, (_IF_ABOVE, 1, 0, number), keep]
        program += [(_LOAD_HALF, 0, 0, place), (_IF_EQUAL, 0, 5, _HEAP_SIZE >> 48)]
        program += [(_LOAD_HALF, 0, 0, place + 2), (_IF_ABOVE, 2, 0, 0)]
        program += [(_LOAD_WORD, 0, 0, place + 4), (_IF_ABOVE, 0, 1, most_bytes), drop]
    program.append(drop)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    description = struct.pack("HP", len(program), ctypes.addressof(code))
    receiver.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, description)
