"""Headerless samples, stored as they lie in memory."""

from pathlib import Path

from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents, Header
from gpubeam.io.recordings.storage import Storage
from gpubeam.io.recordings.timeline import ByteSpan, block_length, blocks_in_files, join
from gpubeam.names import option
from gpubeam.samples import AXES, Layout

SUFFIXES: tuple[str, ...] = ()
OWN_OPTIONS: tuple[str, ...] = ("block_samples", "header_bytes")


def recognizes(path: Path) -> bool:
    return False


def read(path: Path, stated: Description) -> Contents:
    storage = described_storage(path, stated)
    length = block_length(path, storage, stated.block_samples)
    span = ByteSpan(path, stated.header_bytes, max(0, path.stat().st_size - stated.header_bytes))
    samples = join(blocks_in_files([span], storage, length), storage.layout)
    return Contents((path,), storage.layout, Header(), *samples)


def described_storage(name: object, stated: Description) -> Storage:
    if stated.sample_format is None:
        needed = ", ".join(map(option, ("sample_format", "n_channels", "n_pol", "axes")))
        raise ValueError(
            f"{name} has no header that gpubeam knows; describe it with {needed}, "
            f"{option('first_frequency')} and {option('channel_width')}"
        )
    n_channels, n_pol, n_antennas = (
        _stated_size(name, stated, key) for key in ("n_channels", "n_pol", "n_antennas")
    )
    axes, conjugate = stated.axis_names(AXES), bool(stated.conjugate)
    return Storage.of(Layout(stated.sample_format, axes, n_channels, n_pol, n_antennas, conjugate))


def _stated_size(name: object, stated: Description, key: str) -> int:
    if (size := getattr(stated, key)) is None:
        raise ValueError(f"{name} does not say its shape; give {option(key)}")
    return int(size)
