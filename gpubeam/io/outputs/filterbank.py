"""SIGPROC filterbank output: one file for each beam, of float32 in descending channels."""

import re
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpubeam.geometry.directions import angles_from_directions
from gpubeam.io.containers import first_bytes
from gpubeam.io.outputs.stored import Heading, Rows
from gpubeam.names import option
from gpubeam.weights.channels import even_step

SUFFIXES: tuple[str, ...] = (".fil",)


def file_names(output: Path, heading: Heading) -> list[Path]:
    """Files are told apart by number, so that no name from a table can steer a path."""
    if heading.beams.directions is None:
        raise ValueError(
            f"filterbank output needs {option('directions')}; FFT beams move with frequency"
        )
    _channel_step(heading)
    numbers = range(len(heading.beams.directions))
    return [output.with_name(f"{output.stem}-{i:04d}{output.suffix}") for i in numbers]


def leftovers(output: Path, n_files: int) -> list[Path]:
    """Higher numbers of an earlier run. Other files that a search would take are only named."""
    pattern = re.compile(rf"{re.escape(output.stem)}-(\d{{4,}})(\..+)?\.(?i:fil)")
    own, others = [], []
    for path in sorted(output.parent.iterdir()):
        if (found := pattern.fullmatch(path.name)) is None or not path.is_file():
            continue
        number, is_plain = int(found[1]), found[2] is None and path.suffix == output.suffix
        if is_plain and number >= n_files and _is_numbered(path, number):
            own.append(path)
        elif not is_plain or number >= n_files:
            others.append(path.name)
    if others:
        listed = ", ".join(others[:5]) + ", ..." * (len(others) > 5)
        warnings.warn(f"beside the new filterbanks lie older ones: {listed}", stacklevel=2)
    return own


def _is_numbered(path: Path, number: int) -> bool:
    """Whether gpubeam wrote this file as that one of a set, and it is not just named so."""
    header = first_bytes(path, 1024)
    beams = (_field("ibeam") + _field(first + number) for first in (0, 1))
    return _field("machine_id") + _field(0) in header and any(beam in header for beam in beams)


def _channel_step(heading: Heading) -> float:
    """Hz from one channel of the file to the next, which is negative."""
    falling = np.sort(heading.beams.frequencies)[::-1]
    if len(falling) == 1:
        return -abs(heading.channel_width)
    if (step := even_step(falling, heading.frequency_precision)) is None:
        raise ValueError("filterbank output needs evenly spaced frequencies; write HDF5 instead")
    if abs(step) > 1.5 * abs(heading.channel_width):
        warnings.warn(
            f"the channels are {abs(heading.channel_width):g} Hz wide and {-step:g} Hz apart, and "
            "a filterbank can say only how far apart they are",
            stacklevel=2,
        )
    return step


def _field(value: str | int | float) -> bytes:
    if isinstance(value, str):
        # Readers take ASCII, into 80 bytes.
        text = value.encode("ascii", "backslashreplace")[:79]
        return struct.pack("<i", len(text)) + text
    return struct.pack("<i" if isinstance(value, int) else "<d", value)


class _Writer:
    def __init__(self, paths: Sequence[Path], heading: Heading) -> None:
        beams, step = heading.beams, _channel_step(heading)
        self._paths, self._order = paths, np.argsort(-beams.frequencies)
        assert beams.directions is not None
        azimuths, elevations = angles_from_directions(beams.directions)
        for beam, path in enumerate(paths):
            header: dict[str, str | int | float] = {
                "source_name": (beams.beam_names and beams.beam_names[beam]) or f"beam{beam}",
                "telescope_id": 0,
                "machine_id": 0,
                "data_type": 1,
                "nbits": 32,
                "nbeams": len(paths),
                "ibeam": beam,
                "nifs": len(beams.products),
                "nchans": len(beams.frequencies),
                "fch1": beams.frequencies.max() / 1e6,
                "foff": step / 1e6,
                "tstart": (beams.start_mjd or 0.0) + heading.delay / 86400,
                "tsamp": beams.time_step,
                "az_start": azimuths[beam],
                "za_start": 90 - elevations[beam],
                "src_raj": 0.0,
                "src_dej": 0.0,
            }
            fields = [part for item in header.items() for part in item]
            with path.open("xb") as file:
                file.write(b"".join(map(_field, ["HEADER_START", *fields, "HEADER_END"])))

    def append(self, rows: Rows) -> None:
        # (beam, time, [product,] channel). Files are opened in turn: there may be thousands.
        by_beam = np.moveaxis(rows.values[:, self._order], (-1, 1), (0, -1))
        for path, values in zip(self._paths, by_beam, strict=True):
            with path.open("ab") as file:
                file.write(values.astype("<f4").tobytes())

    def close(self, *, complete: bool) -> None:
        """The format cannot say that a file is incomplete; its name does."""


def open_writer(paths: Sequence[Path], heading: Heading) -> _Writer:
    return _Writer(paths, heading)
