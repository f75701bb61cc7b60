"""`gpubeam tie`: from a recording to voltage beams."""

from typing import Any

import rich_click as click

from gpubeam.cli import options, writing
from gpubeam.cli.config import config_option
from gpubeam.cli.parsing import FILE, FILE_OR_PIPE, flag, panel

output_options = panel(
    "The output",
    flag(
        "--output",
        "-o",
        type=FILE,
        required=True,
        help="NAME.dada, for a PSRDADA file NAME-0000.dada of each beam.",
    ),
    options.overwrite_option,
    writing.rollover_option,
    options.feeds_option,
)


@click.command("tie", short_help="Form voltage beams, for coherent dedispersion.")
@click.argument("recording", type=FILE_OR_PIPE)
@click.option("--directions", type=FILE, required=True, help=options.DIRECTIONS_HELP)
@output_options
@config_option
@options.array_options
@options.steering_options
@options.recording_options
@options.correction_options
@options.machine_options
@writing.independent_option
def command(**values: Any) -> int:
    """Form tied-array voltage beams from RECORDING, as signed bytes in the order that dspsr reads.

    \b
    For example:
      gpubeam tie obs.0000.raw --antennas antennas.csv \\
        --site 49.32,-119.62,545 --directions pulsars.csv -o psr.dada
    """
    from gpubeam.tasks.run import tie

    return writing.write_beams(tie, values)
