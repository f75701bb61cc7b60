"""Voltage beams as PSRDADA: a file for each beam, of signed bytes (time, channel, pol)."""

import math
import re
import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from gpubeam.io.containers import first_bytes
from gpubeam.io.outputs import eight_bits, names
from gpubeam.io.outputs.dada import header as dada_header
from gpubeam.io.outputs.stored import Heading, OutputRows, Writer
from gpubeam.names import option

NAME = "PSRDADA"
NEEDS_SKY = True
HAS_FILE_PER_BEAM = True
SUFFIXES: tuple[str, ...] = (".dada",)
OWN_OPTIONS: tuple[str, ...] = ("rollover",)
_PLACE = re.compile(rb"\nTIED_BEAM +(?P<beam>\d+)/(?P<total>\d+)\n")


def bits(wanted: int) -> int:
    return 8


def file_names(output: Path, heading: Heading) -> list[Path]:
    if output == Path("-"):
        raise ValueError("voltage beams go to a file for each beam, and not to standard output")
    if output.suffix.lower() not in SUFFIXES:
        warnings.warn(f"{output} will be PSRDADA, whatever its suffix; name it .dada", stacklevel=2)
    if heading.beams.start_mjd is None:
        message = (
            f"the recording has no time, so the files say 1970; {option('start_mjd')} states it"
        )
        warnings.warn(message, stacklevel=2)
    heading.channel_step(np.sort(heading.beams.frequencies), "PSRDADA output")
    return names.beam_names(output, heading.beams.power.shape[-1])


def is_own(path: Path, output: Path, stretch: int | None) -> bool:
    """It must be the beam that its name says, of as many as the first beam's file says."""
    header = first_bytes(path, dada_header.HEADER_BYTES)
    is_a_stretch = b"\nSTRETCH " in header
    if b"\nINSTRUMENT       gpubeam\n" not in header or is_a_stretch != (stretch is not None):
        return False
    beam, first = names.place_among_beams(path, output)
    own_place = _PLACE.search(header)
    first_place = first.is_file() and _PLACE.search(first_bytes(first, dada_header.HEADER_BYTES))
    if not own_place or not first_place:
        return not own_place and not first_place  # Release 1.1 did not number its beams.
    return int(own_place["beam"]) == beam and own_place["total"] == first_place["total"]


def open_writer(paths: Sequence[Path], heading: Heading) -> Writer:
    return eight_bits.for_voltages(_DadaWriter(paths, heading), heading)


class _DadaWriter(Writer):
    """Channels rise, since dspsr takes a negative BW to mean conjugated samples as well."""

    n_clipped = 0

    def __init__(self, paths: Sequence[Path], heading: Heading) -> None:
        beams, (_, n_channels, n_pol, _) = heading.beams, heading.beams.power.shape
        self._paths, self._order, self._n_bytes = paths, np.argsort(beams.frequencies), 0
        step = heading.channel_step(beams.frequencies[self._order], "PSRDADA output")
        shared = {
            "TELESCOPE": beams.settings.get("instrument") or "unknown",
            "INSTRUMENT": "gpubeam",
            "MODE": "PSR",
            "FREQ": float(beams.frequencies.mean()) / 1e6,
            "BW": step * n_channels / 1e6,
            "TSAMP": beams.time_step * 1e6,
            "NBIT": 8,
            "NDIM": 2,
            "NPOL": n_pol,
            "NCHAN": n_channels,
            "NANT": 1,
            "ORDER": "TFP",
            "RESOLUTION": 2 * n_channels * n_pol,
            **dada_header.time_keys(heading),
            **dada_header.array_keys(heading),
        }
        if heading.stretch is not None:
            shared["STRETCH"] = heading.stretch
        if not math.isclose(oversampling := 1 / (step * beams.time_step), 1, rel_tol=2e-3):
            shared["OS_FACTOR"] = Fraction(oversampling).limit_denominator(1000)
        self._keys = [
            shared | dada_header.source_keys(heading, beam) | {"TIED_BEAM": f"{beam}/{len(paths)}"}
            for beam in range(len(paths))
        ]
        for path, keys in zip(paths, self._keys, strict=True):
            with path.open("xb") as file:
                file.write(dada_header.format_header(keys | {"FILE_SIZE": 0}))

    def append(self, rows: OutputRows) -> None:
        by_beam = np.moveaxis(rows.values[:, self._order], 3, 0)
        self._n_bytes += by_beam[0].nbytes
        for path, keys, values in zip(self._paths, self._keys, by_beam, strict=True):
            with path.open("r+b") as file:
                file.seek(0, 2)
                file.write(values.tobytes())
                file.seek(0)
                file.write(dada_header.format_header(keys | {"FILE_SIZE": self._n_bytes}))

    def close(self, *, complete: bool) -> None:
        """The format cannot say that a file is incomplete; its name does."""
