"""The table of output formats. An output's suffix chooses among them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from gpubeam.io.outputs import filterbank, hdf5
from gpubeam.io.outputs.stored import Heading, Writer


class Format(Protocol):
    """What the module of each format has."""

    SUFFIXES: tuple[str, ...]

    def file_names(self, output: Path, heading: Heading) -> list[Path]:
        """The files to write. It refuses beams that the format cannot hold."""

    def leftovers(self, output: Path, n_files: int) -> list[Path]:
        """Files of an earlier output of this name that the new files do not replace."""

    def open_writer(self, paths: Sequence[Path], heading: Heading) -> Writer: ...


FORMATS: tuple[Format, ...] = (hdf5, filterbank)


def format_for(output: Path) -> Format:
    for module in FORMATS:
        if output.suffix.lower() in module.SUFFIXES:
            return module
    if output.suffix:
        message = (
            f"{output} will be HDF5, whatever its suffix; name it .h5, or .fil for filterbanks"
        )
        warnings.warn(message, stacklevel=2)
    return hdf5
