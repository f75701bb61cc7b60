"""`gpubeam plot`: a sky map and a waterfall of an output file."""

from pathlib import Path

import rich_click as click

from gpubeam.cli.config import config_option
from gpubeam.cli.messages import print_facts
from gpubeam.cli.options import overwrite_option
from gpubeam.cli.parsing import FILE, Items
from gpubeam.pipeline.settings import PlotSettings


@click.command("plot", short_help="Draw a file of beams or of gains.")
@click.argument("beams", type=FILE)
@click.option(
    "--output", "-o", type=FILE, help="A .png, .pdf or .svg file.  [default: BEAMS with .png]"
)
@overwrite_option()
@click.option(
    "--beam",
    type=click.IntRange(0),
    help="The waterfall's beam, counted from 0.  [default: the brightest]",
)
@click.option("--rows", type=Items(int, "first,end", 2), help="Draw only these rows of time.")
@config_option
def command(
    beams: Path,
    output: Path | None,
    overwrite: bool,
    beam: int | None,
    rows: tuple[int, int] | None,
) -> None:
    """Draw an HDF5 file of BEAMS: each beam's mean power on the sky, and one beam's waterfall.

    For a file from `calibrate` it draws the amplitudes, phases, delays and bad inputs.
    """
    from gpubeam.tasks.plot import plot_beams

    print_facts({"picture": plot_beams(PlotSettings(beams, output, overwrite, beam, rows))})
