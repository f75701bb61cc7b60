"""`gpubeam run`: from a recording to a file of beams."""

from typing import Any

import rich_click as click

from gpubeam.cli import options, writing
from gpubeam.cli.config import config_option
from gpubeam.cli.parsing import FILE_OR_PIPE, flag, panel

output_options = panel(
    "The output",
    flag(
        "--output",
        "-o",
        type=FILE_OR_PIPE,
        required=True,
        help="An HDF5 file; NAME.fil for a filterbank NAME-0000.fil of each beam; or - for "
        "standard output.",
    ),
    options.overwrite_option,
    flag(
        "--bits",
        type=click.Choice((8, 32)),
        default=32,
        help="Of each power, in a filterbank or on standard output.",
    ),
    flag("--split-products", is_flag=True, help="A filterbank for each polarization product."),
    flag(
        "--telescope-id",
        type=click.IntRange(0, 2**31 - 1),
        help="A filterbank's.  [default: that of the site, or 0]",
    ),
    writing.rollover_option,
    flag("--parts", is_flag=True, help="Each rank writes its own part of an HDF5 file."),
)


@click.command("run", short_help="Form beams from a recording.")
@click.argument("recording", type=FILE_OR_PIPE)
@output_options
@config_option
@options.array_options
@options.beam_options
@options.steering_options
@options.recording_options
@options.correction_options
@options.machine_options
@writing.independent_option
def command(**values: Any) -> int:
    """Form beams from RECORDING: a file, - for standard input, or udp://HOST:PORT for SPEAD.

    \b
    For example:
      gpubeam run obs.0000.raw --antennas antennas.csv \\
        --directions beams.csv --time-average 384 --output beams.h5

    Under mpiexec or srun each rank takes a share of the channels.
    """
    from gpubeam.tasks.run import run

    return writing.write_beams(run, values)
