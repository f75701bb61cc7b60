"""`gpubeam simulate`: a recording of a burst, with its tables."""

from pathlib import Path
from typing import Any

import rich_click as click

from gpubeam.cli.config import config_option
from gpubeam.cli.messages import ProgressBar, format_bytes, format_shape, print_facts
from gpubeam.cli.options import overwrite_option, site_option
from gpubeam.cli.parsing import COUNT, EXACT, Items, flag, panel
from gpubeam.geometry.instruments import INSTRUMENTS
from gpubeam.io.recordings.guppi.header import SAMPLE_FORMATS
from gpubeam.pipeline.settings import (
    SIMULATED_BLOCK,
    Scene,
    SendSettings,
    SimulateSettings,
)

output_options = panel(
    "The output",
    flag(
        "--output",
        "-o",
        type=click.Path(file_okay=False, path_type=Path),
        default=".",
        help="The folder for obs.0000.raw and its tables.",
    ),
    overwrite_option,
)

scene_options = panel(
    "The array, the band and the burst",
    flag(
        "--grid", type=Items(int, "east,north", 2), default="6,12", help="The number of antennas."
    ),
    flag("--spacing", type=Items(float, "east,north", 2), default="0.35,0.3", help="In metres."),
    flag(
        "--instrument",
        type=click.Choice(INSTRUMENTS, case_sensitive=False),
        help="A preset array, in place of --grid.",
    ),
    flag(
        "--channels",
        "n_channels",
        type=click.IntRange(1, 2**14),
        default=Scene.n_channels,
        help="The number of channels.",
    ),
    flag(
        "--first-frequency",
        type=float,
        default=Scene.first_frequency,
        help="The centre of the first channel, in Hz.",
    ),
    flag(
        "--channel-width",
        type=float,
        default=Scene.channel_width,
        help="In Hz; negative for a falling band.",
    ),
    flag(
        "--blocks",
        type=COUNT,
        default=Scene.blocks,
        help=f"The length, in blocks of {SIMULATED_BLOCK} samples.",
    ),
    flag(
        "--sample-format",
        type=click.Choice(list(SAMPLE_FORMATS.values())),
        default=Scene.sample_format,
        help="How samples are packed.",
    ),
    flag(
        "--direction",
        type=Items(float, "east,north", 2),
        default="0.31,-0.22",
        help="The burst's direction cosines.",
    ),
    flag(
        "--power",
        type=float,
        default=Scene.power,
        help="The burst's power at one antenna, where the noise has 1.",
    ),
    flag(
        "--on",
        type=Items(float, "start,end", 2),
        default="0.005,0.007",
        help="When it is on at the highest frequency, in seconds.",
    ),
    flag(
        "--dispersion-measure",
        "--dm",
        type=float,
        default=Scene.dispersion_measure,
        help="In pc / cm³.",
    ),
    flag("--seed", type=click.IntRange(0), default=Scene.seed, help="Of the noise."),
    flag(
        "--source",
        type=Items(str, "ra,dec", 2),
        help="The burst on the sky, in place of --direction: degrees, or as 05:34:32,+22:00:52.",
    ),
    site_option,
    flag("--start-mjd", type=EXACT, default=Scene.start_mjd, help="In UTC."),
    flag("--period", type=float, help="Repeat the burst as a pulsar does, in seconds."),
    flag(
        "--calibrator",
        type=Items(float, "east,north,power", 3),
        help="A steady source to calibrate on.",
    ),
    flag(
        "--faults",
        is_flag=True,
        help="Unknown cables, a dead input, a hot input and a blip of interference.",
    ),
)

delay_options = panel(
    "Wide arrays",
    flag(
        "--true-delays",
        is_flag=True,
        help="Delay the waves within each channel too, by their paths and by the cables of "
        "--faults.",
    ),
    flag(
        "--phase-centre",
        type=Items(str, "ra,dec", 2),
        help="Phase the samples to this point, as F-engines do. It needs --site, and implies "
        "--true-delays.",
    ),
    flag(
        "--centre-power",
        type=click.FloatRange(0),
        help="The power of a steady source at the phase centre, to calibrate on.",
    ),
)

send_options = panel(
    "A live stream, in place of the recording",
    flag("--send", metavar="127.0.0.1:PORT", help="Send SPEAD heaps to this port."),
    flag(
        "--rate",
        type=float,
        default=SendSettings.rate,
        help="Bytes a second, or real time if that is slower.",
    ),
    flag("--streams", type=COUNT, default=1, help="Equal shares of the band, on successive ports."),
    flag(
        "--loss", type=click.FloatRange(0, 1), default=0.0, help="The share of heaps to leave out."
    ),
)


@click.command("simulate", short_help="Write a recording of a dispersed burst, or send it live.")
@output_options
@scene_options
@delay_options
@send_options
@config_option
def command(**values: Any) -> None:
    """Write a GUPPI RAW recording of a dispersed burst, with its antenna and beam tables."""
    from gpubeam.pipeline.phase_centre import spell
    from gpubeam.tasks.options import make_settings
    from gpubeam.tasks.simulate import RECORDING, STREAM, simulate_scene

    settings = make_settings(SimulateSettings, "simulate", values)
    scene = settings.scene
    with ProgressBar() as progress:
        written = simulate_scene(scene, settings.output, settings.sending, progress)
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
        "phase centre": simulator.phase_centre and f"{spell(simulator.phase_centre)} degrees",
        "calibrator": files.get("sources.csv"),
        "faults": scene.faults
        and f"antenna{simulator.dead} pol 0 is dead, and antenna{simulator.hot} pol 1 is hot",
    }
    print_facts({name: fact for name, fact in facts.items() if fact})
