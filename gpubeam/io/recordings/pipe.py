"""The bytes that come through standard input."""

import os
import select
import sys
import time

NAME = "standard input"
# Samples that have come wait no longer than this, in seconds, for others to fill their block.
PATIENCE = 0.02
_MOST_AT_ONCE = 2**23


class Pipe:
    """Reads the descriptor itself: a thread that waits in `sys.stdin` holds its lock at exit."""

    def __init__(self) -> None:
        if sys.stdin is None:
            raise ValueError(f"{NAME} is closed; give a file, or pipe a recording in")
        self._descriptor, self._returned = sys.stdin.fileno(), memoryview(b"")
        self.position = 0  # of the next byte

    def is_ready(self, seconds: float | None) -> bool:
        """Whether some bytes, or the end, come within this time."""
        return bool(self._returned or select.select([self._descriptor], [], [], seconds)[0])

    def read(self, most: int, unit: int | None = None) -> bytes:
        """`most` bytes, or what is left. With `unit`, fewer whole units if they come slowly."""
        chunks, count, deadline = [], 0, None
        while count < most:
            if unit is not None and count >= unit:
                deadline = deadline or time.monotonic() + PATIENCE
                wait = deadline - time.monotonic()
                if wait <= 0 or not self.is_ready(wait):
                    break
            if not (chunk := self._read_some(most - count)):
                unit = None
                break
            chunks.append(chunk)
            count += len(chunk)
        self.position += count
        content = b"".join(chunks)
        if unit is not None and (left := count % unit):
            self.put_back(content[-left:])
            return content[:-left]
        return content

    def _read_some(self, most: int) -> bytes | memoryview:
        chunk, self._returned = self._returned[:most], self._returned[most:]
        return chunk or os.read(self._descriptor, min(most, _MOST_AT_ONCE))

    def put_back(self, content: bytes) -> None:
        self._returned = memoryview(content + self._returned)
        self.position -= len(content)

    def peek(self, most: int, unit: int | None = None) -> bytes:
        content = self.read(most, unit)
        self.put_back(content)
        return content

    def find(self, mark: bytes, latest: bytes) -> int:
        """Where a mark starts in the bytes that were read last, or -1. It may run on past them."""
        if (place := latest.find(mark)) >= 0:
            return place
        for n_read in range(len(mark) - 1, 0, -1):
            if latest.endswith(mark[:n_read]) and self.peek(len(mark) - n_read) == mark[n_read:]:
                return len(latest) - n_read
        return -1

    def skip(self, n_bytes: int) -> None:
        while n_bytes > 0 and (chunk := self.read(min(n_bytes, _MOST_AT_ONCE))):
            n_bytes -= len(chunk)

    def skip_to(self, mark: bytes) -> None:
        """Or to the end, if it never comes."""
        tail = b""
        while chunk := self.read(2**20, 1):
            content = tail + chunk
            if (place := content.find(mark)) >= 0:
                return self.put_back(content[place:])
            tail = content[1 - len(mark) :]
