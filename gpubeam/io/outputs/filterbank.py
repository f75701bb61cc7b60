"""SIGPROC filterbank output: one file for each beam, in descending channels."""

import math
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpubeam.geometry.instant import DAY
from gpubeam.geometry.site import Site
from gpubeam.io.containers import first_bytes
from gpubeam.io.outputs import eight_bits, names
from gpubeam.io.outputs.angles import sexagesimal
from gpubeam.io.outputs.stored import Heading, OutputRows, Writer
from gpubeam.names import option

NAME = "filterbank"
NEEDS_SKY = True
HAS_FILE_PER_BEAM = True
SUFFIXES: tuple[str, ...] = (".fil",)
OWN_OPTIONS: tuple[str, ...] = ("bits", "split_products", "telescope_id", "rollover")
LONGEST_HEADER = 1024  # bytes, of those that gpubeam writes
# PRESTO's numbers, by latitude and longitude: Parkes, GBT, ATA, LOFAR, CHIME, MWA and MeerKAT.
_TELESCOPES = {
    4: (-32.998, 148.264),
    6: (38.433, -79.840),
    9: (40.817, -121.470),
    11: (52.915, 6.870),
    20: (49.321, -119.624),
    30: (-26.703, 116.671),
    64: (-30.711, 21.444),
}


def bits(wanted: int) -> int:
    return wanted


def file_names(output: Path, heading: Heading) -> list[Path]:
    beams = heading.beams
    if beams.directions is None:
        raise ValueError(
            f"filterbank output needs {option('directions')}; FFT beams move with frequency"
        )
    step = _channel_step(heading)
    if step > 1.5 * heading.channel_width:
        warnings.warn(
            f"the channels are {heading.channel_width:g} Hz wide and {step:g} Hz apart, and a "
            "filterbank can say only how far apart they are",
            stacklevel=2,
        )
    if len(beams.products) > 1 and not heading.split_products:
        warnings.warn(
            f"PRESTO and sigpyproc miscount a filterbank of {len(beams.products)} products; "
            f"{option('split_products', True)} gives each a file of its own",
            stacklevel=2,
        )
    products = beams.products if heading.split_products else ()
    return names.beam_names(output, len(beams.directions), products)


def is_own(path: Path, output: Path, stretch: int | None) -> bool:
    """By the first keys that gpubeam writes, in its order, and by the mark of a stretch.

    It must also be the beam that its name says, of as many as the first beam's file says.
    """
    start = first_bytes(path, LONGEST_HEADER)
    beam, first = names.place_among_beams(path, output)
    keys: list[str | int] = ["machine_id", 0, "data_type", 1, "nbits"]
    return (
        start.startswith(_field("HEADER_START") + _field("source_name"))
        and b"".join(map(_field, keys)) in start
        and (_field("rawdatafile") in start) == (stretch is not None)
        and _field("ibeam") + _field(beam + 1) in start
        and first.is_file()
        and _number_of_beams(start) == _number_of_beams(first_bytes(first, LONGEST_HEADER))
    )


def _number_of_beams(header: bytes) -> bytes:
    """As it is stored."""
    return header.partition(_field("nbeams"))[2][:4]


def open_writer(paths: Sequence[Path], heading: Heading) -> Writer:
    writer = _FilterbankWriter(paths, heading)
    return eight_bits.for_powers(writer, heading) if heading.bits == 8 else writer


def _channel_step(heading: Heading) -> float:
    return heading.channel_step(np.sort(heading.beams.frequencies), "filterbank output")


def _telescope_id(site: Site | None) -> int:
    """That of an observatory within about 3 km, or 0."""
    if site is None:
        return 0
    for number, (latitude, longitude) in _TELESCOPES.items():
        east = (site.longitude - longitude + 180) % 360 - 180
        if math.hypot(site.latitude - latitude, east) < 0.03:
            return number
    return 0


def _packed_angle(angle: float) -> float:
    """As hhmmss.s or ddmmss.s."""
    sign, whole, minutes, seconds = sexagesimal(angle, 4)
    return (10000 * whole + 100 * minutes + seconds) * (-1 if sign == "-" else 1)


def _field(value: str | int | float) -> bytes:
    if isinstance(value, str):
        # Readers take ASCII, into 80 bytes.
        text = value.encode("ascii", "backslashreplace")[:79]
        return struct.pack("<i", len(text)) + text
    return struct.pack("<i" if isinstance(value, int) else "<d", value)


class _FilterbankWriter(Writer):
    n_clipped = 0

    def __init__(self, paths: Sequence[Path], heading: Heading) -> None:
        beams, step = heading.beams, _channel_step(heading)
        self._paths, self._order = paths, np.argsort(-beams.frequencies)
        assert beams.directions is not None
        per_beam, given_id = len(paths) // len(beams.directions), heading.telescope_id
        self._is_split = per_beam > 1
        for number, path in enumerate(paths):
            beam = number // per_beam
            east, north, up = beams.directions[beam]
            ra, dec = (0.0, 0.0) if heading.equatorial is None else heading.equatorial[beam]
            header: dict[str, str | int | float] = {
                "source_name": heading.beam_name(beam),
                "telescope_id": _telescope_id(beams.site) if given_id is None else given_id,
                "machine_id": 0,
                "data_type": 1,
                "nbits": heading.bits,
                "nbeams": len(beams.directions),
                "ibeam": beam + 1,
                "nifs": len(beams.products) // per_beam,
                "nchans": len(beams.frequencies),
                "fch1": beams.frequencies.max() / 1e6,
                "foff": -step / 1e6,
                "tstart": heading.delay / DAY if heading.start is None else heading.start.mjd,
                "tsamp": beams.time_step,
                "az_start": math.degrees(math.atan2(east, north)) % 360,
                "za_start": math.degrees(math.atan2(math.hypot(east, north), up)),
                **({} if heading.stretch is None else {"rawdatafile": f"stretch{heading.stretch}"}),
                "src_raj": _packed_angle(ra % 360 / 15) % 240000,
                "src_dej": _packed_angle(dec),
            }
            fields = [part for item in header.items() for part in item]
            with path.open("xb") as file:
                file.write(b"".join(map(_field, ["HEADER_START", *fields, "HEADER_END"])))

    def append(self, rows: OutputRows) -> None:
        # (beam, time, [product,] channel). Files are opened in turn: there may be thousands.
        by_file = np.moveaxis(rows.values[:, self._order], (-1, 1), (0, -1))
        if self._is_split:
            by_file = by_file.swapaxes(1, 2).reshape(len(self._paths), len(rows.times), -1)
        for path, values in zip(self._paths, by_file, strict=True):
            with path.open("ab") as file:
                file.write(values.astype(values.dtype.newbyteorder("<")).tobytes())

    def close(self, *, complete: bool) -> None:
        """The format cannot say that a file is incomplete; its name does."""
