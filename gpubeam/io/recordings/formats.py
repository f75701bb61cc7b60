"""The table of recording formats, and opening a file in any of them."""

import os
from pathlib import Path
from typing import Any, Protocol

from gpubeam.checks import as_choice
from gpubeam.io.recordings import binary, mwax, npy, pipe, standard_input
from gpubeam.io.recordings.dada import file as dada_file
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi import file as guppi_file
from gpubeam.io.recordings.hdf5 import file as hdf5_file
from gpubeam.io.recordings.recording import Contents, Recording, make_recording
from gpubeam.io.recordings.spead import file as spead_file
from gpubeam.io.recordings.spead import stream as spead_stream
from gpubeam.names import warn_unused


class RecordingFormat(Protocol):
    """What the module of each format has."""

    SUFFIXES: tuple[str, ...]
    OWN_OPTIONS: tuple[str, ...]  # those that it obeys, among the ones that not all formats do

    def recognizes(self, path: Path) -> bool: ...

    def read(self, path: Path, stated: Description) -> Contents: ...


FORMATS: dict[str, RecordingFormat] = {
    "guppi": guppi_file,
    "dada": dada_file,
    "npy": npy,
    "hdf5": hdf5_file,
    "binary": binary,
    "mwax": mwax,
    "spead": spead_file,
}
STANDARD_INPUT = Path("-")


def open_recording(path: str | os.PathLike[str], **description: Any) -> Recording:
    """Opens a GUPPI RAW, PSRDADA, MWAX, .npy, HDF5, SPEAD or headerless recording.

    "-" is standard input, and "udp://HOST:PORT" a live SPEAD stream. A recording that goes on in
    later files is opened whole. The keywords say what its header does not, and overrule what it
    does.

    Parameters
    ----------
    file_format
        "guppi", "dada", "mwax", "npy", "hdf5", "spead" or "binary". By default
        the file itself tells.
    sample_format, axes, conjugate
        As for `Beamformer`.
    n_channels, n_pol, n_antennas
        The sizes of the axes.
    first_frequency, channel_width
        The first channel's centre, and the step to the next, in Hz. The step may be negative.
    sample_time
        Seconds from one sample to the next. The default is one over the channel width.
    start_time
        The time of the first sample: an `Instant`, ISO text, a datetime or an astropy Time.
    start_mjd
        The same as a modified Julian date in UTC. A Decimal keeps all its digits.
    block_samples
        The length of the time axis in each block, if time is not the first axis.
    header_bytes
        Bytes to skip before headerless samples.
    dataset
        The HDF5 dataset of voltages. The default is "voltages", or the only one.
    adc_rate, sync_time
        SPEAD timestamps count this many ticks a second from this Unix time. The default rate is
        twice the width of all the channels.
    first_channel
        The number that SPEAD heaps give to the first channel.
    """
    return open_described(Path(path), Description(**description))


def open_described(path: Path, stated: Description) -> Recording:
    stated = stated.checked()
    if stated.file_format is not None:
        as_choice("file_format", stated.file_format, FORMATS)
    if path == STANDARD_INPUT:
        name, (file_format, contents) = pipe.NAME, standard_input.read(stated)
    elif spead_stream.is_address(path):
        if stated.file_format not in (None, "spead"):
            raise ValueError(f"a stream from the network must be spead, not {stated.file_format}")
        file_format, (name, contents) = "spead", spead_stream.read(path, stated)
    elif path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; to read a pipe, give - and redirect it")
    else:
        name, file_format = str(path), stated.file_format or _guess_format(path)
        contents = FORMATS[file_format].read(path, stated)
    others = {name for module in FORMATS.values() for name in module.OWN_OPTIONS}
    for unused in sorted(others - set(FORMATS[file_format].OWN_OPTIONS)):
        if getattr(stated, unused):
            warn_unused(unused, f"{name} is read as {file_format}")
    return make_recording(name, file_format, contents, stated)


def _guess_format(path: Path) -> str:
    """By content, and then by suffix, so that a damaged header is not read as samples."""
    by_content = (name for name, module in FORMATS.items() if module.recognizes(path))
    by_suffix = (name for name, module in FORMATS.items() if path.suffix.lower() in module.SUFFIXES)
    return next(by_content, None) or next(by_suffix, "binary")
