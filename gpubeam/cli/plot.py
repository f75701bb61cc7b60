"""`gpubeam plot`: a sky map and a waterfall of an output file."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from gpubeam.analysis.plots import plot_sky, plot_waterfall, pyplot
from gpubeam.analysis.response import beam_width
from gpubeam.analysis.visibilities import regrid
from gpubeam.cli import options as shared
from gpubeam.cli.messages import print_facts
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import direction_grid
from gpubeam.io.beam_file import StoredBeams, read_beams
from gpubeam.io.staging import Staging

MAX_BYTES = 2**30
MAX_PIXELS = 128  # across the sky, for FFT beams


def new_figure(n_panels: int) -> tuple[Any, Any]:
    """A figure that needs no screen."""
    pyplot()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * n_panels, 4), layout="constrained")
    return figure, figure.subplots(1, n_panels)


def save_figure(figure: Any, path: Path, inputs: list[Path], overwrite: bool) -> Path:
    with Staging([path], inputs, overwrite) as staging:
        figure.savefig(staging.paths[0], format=path.suffix[1:].lower() or "png", dpi=100)
        return staging.publish()[0]


@click.command("plot", short_help="Draw a file of beams.")
@click.argument("beams", type=shared.FILE)
@click.option(
    "--output",
    "-o",
    type=shared.FILE,
    help="A .png, .pdf or .svg file.  [default: BEAMS with .png]",
)
@shared.overwrite_option
@click.option(
    "--beam",
    type=click.IntRange(0),
    help="The waterfall's beam, counted from 0.  [default: the brightest]",
)
@click.option(
    "--rows", type=shared.Items(int, "first,end", 2), help="Draw only these rows of time."
)
def command(beams: Path, output: Path | None, overwrite: bool, beam: int | None, rows: Any) -> None:
    """Draw an HDF5 file of BEAMS: each beam's mean power on the sky, and one beam's waterfall."""
    figure, (left, right) = new_figure(2)
    first, end = rows or (0, 2**62)
    most = max(1, MAX_BYTES // max(1, read_beams(beams, rows=slice(0, 1)).power.nbytes))
    stored = read_beams(beams, rows=slice(max(first, 0), max(0, min(end, first + most + 1))))
    if not 0 < len(stored.times) <= most:
        raise ValueError(f"{beams}: choose from 1 to {most:,} of its rows with --rows")
    directions, sky, waterfall, beam = _views(stored, beam)
    plot_sky(directions, sky, label=f"mean power, {stored.products[0]}", axes=left)
    left.plot(*directions[beam, :2], "+", color="tab:red")
    plot_waterfall(
        stored.times, stored.frequencies, np.where(stored.counts > 0, waterfall, np.nan), axes=right
    )
    name = stored.beam_names[beam] if stored.beam_names else f"beam {beam}"
    right.set_title(
        "{}: east {:+.3f}, north {:+.3f}".format(name, *directions[beam]), parse_math=False
    )
    print_facts(
        {"picture": save_figure(figure, output or beams.with_suffix(".png"), [beams], overwrite)}
    )


def _views(stored: StoredBeams, beam: int | None) -> tuple[FloatArray, FloatArray, FloatArray, int]:
    """Directions, their mean power, and one beam's (time, channel) power with its number."""
    if stored.settings.get("baseline_weights"):
        raise ValueError("beams from --baseline-weights have no direction to draw them at")
    power = stored.power[:, :, 0] if len(stored.products) > 1 else stored.power
    array, frequencies, directions = stored.array, stored.frequencies, stored.directions
    mean = np.einsum(
        "tc,tc...->c...", stored.counts.astype(np.float32), np.nan_to_num(power, posinf=0)
    )
    mean /= max(1, stored.counts.sum())
    if directions is None:
        counts = np.clip(6 / beam_width(array, frequencies.max()), 32, MAX_PIXELS).astype(int)
        directions = direction_grid(*(np.linspace(-1, 1, n) for n in counts))
        mean = regrid(array, frequencies, mean, directions)
    sky = mean.sum(axis=0)
    beam = int(sky.argmax()) if beam is None else beam
    if beam >= len(sky):
        raise ValueError(f"--beam must be below {len(sky)}, got {beam}")
    if stored.directions is None:
        return directions, sky, regrid(array, frequencies, power, directions[beam])[..., 0], beam
    return directions, sky, power[..., beam], beam
