"""A recording that comes through standard input, in a format that its first bytes tell."""

import re
from collections.abc import Iterator

from gpubeam.checks import check_limit
from gpubeam.io.recordings import binary
from gpubeam.io.recordings.dada import header as dada_header
from gpubeam.io.recordings.dada import stream as dada_stream
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi import header as guppi_header
from gpubeam.io.recordings.guppi import stream as guppi_stream
from gpubeam.io.recordings.pipe import NAME, Pipe
from gpubeam.io.recordings.recording import Contents, Header
from gpubeam.io.recordings.storage import MAX_BLOCK_BYTES, Allocate
from gpubeam.io.recordings.timeline import (
    Block,
    ByteSpan,
    block_length,
    equal_blocks,
    read_in_order,
)
from gpubeam.names import option

# Seconds that a stream has to show a header, if the options describe it in full without one.
HEADER_PATIENCE = 1.0


def read(stated: Description) -> tuple[str, Contents]:
    """The name of the stream's format, and its contents."""
    pipe, file_format = Pipe(), stated.file_format or ("binary" if stated.header_bytes else None)
    needed = (stated.sample_format, stated.n_channels, stated.n_pol, stated.first_frequency)
    if file_format is None and (None in needed or pipe.is_ready(HEADER_PATIENCE)):
        file_format = _guess_format(pipe)
    if file_format == "guppi":
        return file_format, guppi_stream.read(pipe, stated)
    if file_format == "dada":
        return file_format, dada_stream.read(pipe, stated)
    if file_format not in (None, "binary"):
        raise ValueError(f"{NAME} must be guppi, dada or headerless binary, not {file_format}")
    return "binary", _read_bare(pipe, stated, is_certain=file_format is not None)


def _guess_format(pipe: Pipe) -> str:
    """It waits for more bytes only while those that have come could be a header's."""
    start = pipe.peek(guppi_header.CARD_BYTES, 1)
    if start.startswith((b"\x93NUMPY", b"\x89HDF")):
        return "npy" if start[1:2] == b"N" else "hdf5"
    if not re.match(rb"[\t\r\n -~]*$", start[:8]):
        return "binary"
    if guppi_header.FIRST_CARD.match(pipe.peek(guppi_header.CARD_BYTES)):
        return "guppi"
    is_dada = dada_header.USUAL_KEY.search(pipe.peek(dada_header.USUAL_HEADER_BYTES))
    return "dada" if is_dada else "binary"


def _read_bare(pipe: Pipe, stated: Description, *, is_certain: bool) -> Contents:
    storage = binary.described_storage(NAME, stated)
    length = block_length(NAME, storage, stated.block_samples)
    block_bytes = length * storage.sample_bytes
    check_limit("a block's size in bytes", block_bytes, MAX_BLOCK_BYTES)

    def spans(most: int) -> Iterator[ByteSpan]:
        n_blocks = most if storage.axes[0] == "time" else 1
        position = 0
        while content := pipe.read(n_blocks * block_bytes, block_bytes):
            yield ByteSpan(content, 0, len(content), position)
            position += len(content)

    def read_blocks(channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        if not is_certain and (found := _guess_format(pipe)) != "binary":
            raise ValueError(f"{NAME} has a header after all; give {option('file_format', found)}")
        pipe.skip(stated.header_bytes)
        segments = equal_blocks(spans(most), storage, length)
        yield from read_in_order(segments, 0, storage.layout, channels, most, empty)

    return Contents((), storage.layout, Header(), None, read_blocks)
