"""`gpubeam simulate`: a recording of a burst, with its tables."""

from pathlib import Path

import rich_click as click

from gpubeam.cli.config import config_option
from gpubeam.cli.messages import format_bytes, format_shape, print_facts
from gpubeam.cli.options import overwrite_option
from gpubeam.cli.parsing import COUNT, Items, gathered
from gpubeam.geometry.instruments import INSTRUMENTS
from gpubeam.io.recordings.guppi_header import SAMPLE_FORMATS
from gpubeam.pipeline.settings import SIMULATED_BLOCK, OutputSettings, Scene

output_options = gathered(
    "output",
    OutputSettings,
    "The output",
    click.option(
        "--output",
        "-o",
        type=click.Path(file_okay=False, path_type=Path),
        default=".",
        help="The folder for obs.0000.raw, antennas.csv and beams.csv.",
    ),
    overwrite_option,
)

scene_options = gathered(
    "scene",
    Scene,
    "The array, the band and the burst",
    click.option(
        "--grid", type=Items(int, "east,north", 2), default="6,12", help="The number of antennas."
    ),
    click.option(
        "--spacing", type=Items(float, "east,north", 2), default="0.35,0.3", help="In metres."
    ),
    click.option(
        "--instrument",
        type=click.Choice(INSTRUMENTS, case_sensitive=False),
        help="A preset array, in place of --grid.",
    ),
    click.option(
        "--channels",
        "n_channels",
        type=click.IntRange(1, 2**14),
        default=Scene.n_channels,
        help="The number of channels.",
    ),
    click.option(
        "--first-frequency",
        type=float,
        default=Scene.first_frequency,
        help="The centre of the first channel, in Hz.",
    ),
    click.option(
        "--channel-width",
        type=float,
        default=Scene.channel_width,
        help="In Hz; negative for a falling band.",
    ),
    click.option(
        "--blocks",
        type=COUNT,
        default=Scene.blocks,
        help=f"The length, in blocks of {SIMULATED_BLOCK} samples.",
    ),
    click.option(
        "--sample-format",
        type=click.Choice(list(SAMPLE_FORMATS.values())),
        default=Scene.sample_format,
        help="How samples are packed.",
    ),
    click.option(
        "--direction",
        type=Items(float, "east,north", 2),
        default="0.31,-0.22",
        help="The burst's direction cosines.",
    ),
    click.option(
        "--power",
        type=float,
        default=Scene.power,
        help="The burst's power at one antenna, where the noise has 1.",
    ),
    click.option(
        "--on",
        type=Items(float, "start,end", 2),
        default="0.005,0.007",
        help="When it is on at the highest frequency, in seconds.",
    ),
    click.option(
        "--dispersion-measure",
        "--dm",
        type=float,
        default=Scene.dispersion_measure,
        help="In pc / cm³.",
    ),
    click.option("--seed", type=click.IntRange(0), default=Scene.seed, help="Of the noise."),
)


@click.command("simulate", short_help="Write a recording of a dispersed burst.")
@output_options
@scene_options
@config_option
def command(output: OutputSettings, scene: Scene) -> None:
    """Write a GUPPI RAW recording of a dispersed burst, with its antenna and beam tables."""
    from gpubeam.pipeline.simulate import write_scene

    written = write_scene(scene, output)
    (east, north), (start, end) = scene.direction, scene.on
    print_facts(
        {
            "recording": f"{written.recording}, {format_bytes(written.recording.stat().st_size)}",
            "antennas": f"{written.antennas}, {format_shape(written.array.shape)}",
            "directions": f"{written.directions}, {written.n_beams} beams",
            "burst": f"east {east:+.4f}, north {north:+.4f}, "
            f"--on {start:g},{end:g} --dm {scene.dispersion_measure:g}",
        }
    )
