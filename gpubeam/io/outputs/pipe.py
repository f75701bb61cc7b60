"""Beams on standard output: a header in the manner of PSRDADA, and then each row as it comes."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpubeam.io.outputs import eight_bits
from gpubeam.io.outputs.dada import header as dada_header
from gpubeam.io.outputs.stored import Heading, OutputRows, Writer

NAME = "standard output"
NEEDS_SKY = False
HAS_FILE_PER_BEAM = False
SUFFIXES: tuple[str, ...] = ()
OWN_OPTIONS: tuple[str, ...] = ("bits",)
STANDARD_OUTPUT = Path("-")
HELD_ROWS = 32  # from which 8-bit levels are measured


def bits(wanted: int) -> int:
    return wanted


def file_names(output: Path, heading: Heading) -> list[Path]:
    heading.channel_step(heading.beams.frequencies, "a stream of beams")
    return []


def check_is_no_terminal() -> None:
    if sys.stdout is None or sys.stdout.isatty():
        raise ValueError(
            "standard output is a terminal, or closed; pipe it into a program or a file"
        )


def is_own(path: Path, output: Path, stretch: int | None) -> bool:
    return False


def open_writer(paths: Sequence[Path], heading: Heading) -> Writer:
    writer = _PipeWriter(heading)
    return eight_bits.for_powers(writer, heading, HELD_ROWS) if heading.bits == 8 else writer


class _PipeWriter(Writer):
    """Writes to the descriptor itself, so that nothing is left to flush if the reader goes."""

    n_clipped = 0

    def __init__(self, heading: Heading) -> None:
        beams, self._descriptor = heading.beams, sys.stdout.fileno()
        beam_shape = beams.power.shape[2 + (len(beams.products) > 1) :]
        n_channels, n_beams = len(beams.frequencies), math.prod(beam_shape)
        keys = {
            "INSTRUMENT": "gpubeam",
            "FREQ": float(beams.frequencies.mean()) / 1e6,
            "BW": heading.channel_step(beams.frequencies, "a stream of beams") * n_channels / 1e6,
            "TSAMP": beams.time_step * 1e6,
            "NBIT": heading.bits,
            "ENCODING": "FLOAT" if heading.bits == 32 else "UNSIGNED",
            "ENDIAN": "LITTLE",
            "NDIM": 1,
            "NCHAN": n_channels,
            "NPOL": len(beams.products),
            "PRODUCTS": ",".join(beams.products),
            "NBEAM": n_beams,
            "BEAM_SHAPE": ",".join(map(str, beam_shape)),
            "ORDER": "TFPB",
            "RESOLUTION": n_channels * len(beams.products) * n_beams * heading.bits // 8,
            **dada_header.time_keys(heading),
            **dada_header.array_keys(heading),
            **(dada_header.source_keys(heading, 0) | {"BEAM": 1} if n_beams == 1 else {}),
        }
        with suppress(BrokenPipeError):  # The first row meets it again, and ends the run.
            self._write(dada_header.format_header(keys))

    def _write(self, content: bytes | memoryview) -> None:
        left = memoryview(content).cast("B")
        while left:
            left = left[os.write(self._descriptor, left) :]

    def append(self, rows: OutputRows) -> None:
        self._write(np.ascontiguousarray(rows.values, rows.values.dtype.newbyteorder("<")).data)

    def close(self, *, complete: bool) -> None:
        """The stream ends when the process does."""
