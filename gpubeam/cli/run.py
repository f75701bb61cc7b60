"""`gpubeam run`: from a recording to a file of beams."""

from pathlib import Path
from typing import TYPE_CHECKING

import rich_click as click

from gpubeam.cli import options
from gpubeam.cli.config import config_option, config_path
from gpubeam.cli.messages import ProgressBar, format_shape, print_facts, say
from gpubeam.cli.parsing import FILE, FILE_OR_PIPE, gathered
from gpubeam.io.recordings.description import Description
from gpubeam.pipeline.settings import (
    ArraySettings,
    BeamSettings,
    Corrections,
    InputSettings,
    MachineSettings,
    OutputSettings,
    RunSettings,
)
from gpubeam.pipeline.stopping import Stop

if TYPE_CHECKING:
    from gpubeam.pipeline.run import Summary

output_options = gathered(
    "output",
    OutputSettings,
    "The output",
    click.option(
        "--output",
        "-o",
        type=FILE,
        required=True,
        help="An HDF5 file, or NAME.fil for a filterbank NAME-0000.fil of each beam.",
    ),
    options.overwrite_option,
)


@click.command("run", short_help="Form beams from a recording.")
@click.argument("recording", type=FILE_OR_PIPE)
@output_options
@config_option
@options.array_options
@options.beam_options
@options.recording_options
@options.correction_options
@options.machine_options
@click.option(
    "--independent",
    is_flag=True,
    panel="The machine",
    help="Work alone, even if mpiexec or srun started other processes too.",
)
def command(
    recording: Path,
    output: OutputSettings,
    array: ArraySettings,
    beams: BeamSettings,
    description: Description,
    corrections: Corrections,
    machine: MachineSettings,
    independent: bool,
) -> int:
    """Form beams from RECORDING, or from standard input if that is -.

    \b
    For example:
      gpubeam run obs.0000.raw --antennas antennas.csv \\
        --directions beams.csv --time-average 384 --output beams.h5

    Under mpiexec or srun each rank takes a share of the channels.
    """
    from gpubeam.pipeline.output import name_files
    from gpubeam.pipeline.run import run

    source, stop = InputSettings(recording, array, description, corrections), Stop()
    settings = RunSettings(source, output, beams, machine, independent, config_path())
    with ProgressBar() as progress:
        summary = run(settings, progress, stop)
    if summary is not None:
        if stop.signal_number:
            say("error", f"interrupted; what was computed is in {name_files(summary.files)}")
        print_facts(_describe(summary, name_files(summary.files)))
    return 128 + stop.signal_number if stop.signal_number else 0


def _describe(summary: "Summary", files: str) -> dict[str, str]:
    ranks = f", {summary.n_ranks} ranks" if summary.n_ranks > 1 else ""
    data, wall = summary.data_seconds, summary.wall_seconds
    return {
        "output": f"{files}, {format_shape(summary.shape)}",
        "back end": f"{summary.backend}, {summary.path} path{ranks}",
        "regridding": summary.regridding,
        "speed": f"{data:.3g} s of data in {wall:.3g} s, {data / wall:.3g} times real time",
        "masked": f"{summary.n_masked:,} samples over all channels ({summary.masked_share:.2%})",
        "left over": f"{summary.n_left_over:,} samples, too few for another average",
    }
