"""`gpubeam simulate`: a recording of a burst, with its tables."""

from pathlib import Path

import rich_click as click

from gpubeam.cli.config import config_option
from gpubeam.cli.messages import ProgressBar, format_bytes, format_shape, print_facts
from gpubeam.cli.options import overwrite_option, site_option
from gpubeam.cli.parsing import COUNT, EXACT, Items, gathered
from gpubeam.geometry.instruments import INSTRUMENTS
from gpubeam.io.recordings.guppi.header import SAMPLE_FORMATS
from gpubeam.pipeline.settings import SIMULATED_BLOCK, OutputSettings, Scene, SendSettings

output_options = gathered(
    "output",
    OutputSettings,
    "The output",
    click.option(
        "--output",
        "-o",
        type=click.Path(file_okay=False, path_type=Path),
        default=".",
        help="The folder for obs.0000.raw and its tables.",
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
    click.option(
        "--source",
        type=Items(str, "ra,dec", 2),
        help="The burst on the sky, in place of --direction: degrees, or as 05:34:32,+22:00:52.",
    ),
    site_option,
    click.option("--start-mjd", type=EXACT, default=Scene.start_mjd, help="In UTC."),
    click.option("--period", type=float, help="Repeat the burst as a pulsar does, in seconds."),
    click.option(
        "--calibrator",
        type=Items(float, "east,north,power", 3),
        help="A steady source to calibrate on.",
    ),
    click.option(
        "--faults",
        is_flag=True,
        help="Unknown cables, a dead input, a hot input and a blip of interference.",
    ),
)

send_options = gathered(
    "sending",
    SendSettings,
    "A live stream, in place of the recording",
    click.option("--send", metavar="127.0.0.1:PORT", help="Send SPEAD heaps to this port."),
    click.option(
        "--rate",
        type=float,
        default=SendSettings.rate,
        help="Bytes a second, or real time if that is slower.",
    ),
    click.option(
        "--streams", type=COUNT, default=1, help="Equal shares of the band, on successive ports."
    ),
    click.option(
        "--loss", type=click.FloatRange(0, 1), default=0.0, help="The share of heaps to leave out."
    ),
)


@click.command("simulate", short_help="Write a recording of a dispersed burst, or send it live.")
@output_options
@scene_options
@send_options
@config_option
def command(output: OutputSettings, scene: Scene, sending: SendSettings) -> None:
    """Write a GUPPI RAW recording of a dispersed burst, with its antenna and beam tables."""
    from gpubeam.tasks.simulate import RECORDING, STREAM, simulate_scene

    with ProgressBar() as progress:
        written = simulate_scene(scene, output, sending, progress)
    files, simulator = written.files, written.simulator
    (east, north, _), (start, end) = simulator.direction, scene.on
    recording = files.get(RECORDING)
    facts = {
        "recording": recording and f"{recording}, {format_bytes(recording.stat().st_size)}",
        "stream": files.get(STREAM),
        "antennas": f"{files['antennas.csv']}, {format_shape(simulator.array.shape)}",
        "directions": f"{files['beams.csv']}, {written.n_beams} beams",
        "burst": f"east {east:+.4f}, north {north:+.4f}, "
        f"--on {start:g},{end:g} --dm {scene.dispersion_measure:g}",
        "on the sky": files.get("target.csv"),
        "calibrator": files.get("sources.csv"),
        "faults": scene.faults
        and f"antenna{simulator.dead} pol 0 is dead, and antenna{simulator.hot} pol 1 is hot",
    }
    print_facts({name: fact for name, fact in facts.items() if fact})
