"""`gpubeam demo`: the main job, on a simulated burst."""

import importlib.util
from pathlib import Path

import rich_click as click

from gpubeam.cli.config import config_option
from gpubeam.cli.messages import format_shape, print_facts
from gpubeam.cli.options import backend_option, overwrite_option
from gpubeam.cli.parsing import FILE

PICTURE = Path("gpubeam-demo.png")


@click.command("demo", short_help="Find a simulated burst on a CHIME-like array.")
@backend_option()
@click.option(
    "--output",
    "-o",
    type=FILE,
    help=f"The picture, if matplotlib is installed.  [default: {PICTURE}]",
)
@overwrite_option()
@config_option
def command(backend: str, output: Path | None, overwrite: bool) -> int:
    """Simulate a burst on a CHIME-like array, beamform it, and find where it came from."""
    from gpubeam.tasks.demo import EAST, NORTH, Demo
    from gpubeam.tasks.figures import save_figure

    demo = Demo(backend)
    found, antennas = demo.found, format_shape(demo.array.shape)
    (east, north, _), errors = found.direction, found.covariance.diagonal() ** 0.5
    facts = {
        "array": f"{antennas} antennas, {len(demo.band)} channels, 400 to 800 MHz",
        "back end": f"{demo.engine.backend}, {demo.engine.path} path",
        "speed": f"{demo.samples_per_second / 1e6:,.0f} million 4 + 4-bit samples a second",
        "burst put at": f"east {EAST:+.5f}, north {NORTH:+.5f}",
        "found at": f"east {east:+.5f}, north {north:+.5f}" if found.converged else found.message,
        "1 σ error": f"east {errors[0]:8.5f}, north {errors[1]:8.5f}",
        "signal to noise": f"{found.snr:.0f}",
    }
    print_facts(facts)
    if output is None and importlib.util.find_spec("matplotlib") is None:
        click.echo("Install matplotlib for a picture.")
    elif output is None and PICTURE.exists() and not overwrite:
        click.echo(f"{PICTURE} exists; give --overwrite to draw it again.")
    else:
        picture = save_figure(demo.draw(), output or PICTURE, [], overwrite)
        click.echo(f"The picture is in {picture}.")
    return int(not found.converged)
