"""The table of output formats. An output's suffix chooses among them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from gpubeam.io.outputs import filterbank, pipe
from gpubeam.io.outputs.hdf5 import file as hdf5_file
from gpubeam.io.outputs.stored import Heading, Writer


class OutputFormat(Protocol):
    """What the module of each format has."""

    NAME: str
    SUFFIXES: tuple[str, ...]
    OWN_OPTIONS: tuple[str, ...]  # those that it obeys, among the ones that not all formats do
    HAS_FILE_PER_BEAM: bool
    NEEDS_SKY: bool  # whether its header has a right ascension and a declination

    def bits(self, wanted: int) -> int:
        """Of each real number that it writes."""

    def file_names(self, output: Path, heading: Heading) -> list[Path]:
        """The files to write. It refuses beams that the format cannot hold."""

    def is_own(self, path: Path, output: Path, stretch: int | None) -> bool:
        """Whether gpubeam wrote this file, as `output` or as that stretch of it."""

    def open_writer(self, paths: Sequence[Path], heading: Heading) -> Writer: ...


# Those of beam powers. Voltage beams go to `dada`.
FORMATS: tuple[OutputFormat, ...] = (hdf5_file, filterbank)


def format_for(output: Path) -> OutputFormat:
    if output == pipe.STANDARD_OUTPUT:
        pipe.check_is_no_terminal()
        return pipe
    for module in FORMATS:
        if output.suffix.lower() in module.SUFFIXES:
            return module
    if output.suffix:
        message = (
            f"{output} will be HDF5, whatever its suffix; name it .h5, or .fil for filterbanks"
        )
        warnings.warn(message, stacklevel=2)
    return hdf5_file
