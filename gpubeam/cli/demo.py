"""`gpubeam demo`: the main job, on a simulated burst."""

import importlib.util
import time
from pathlib import Path

import click
import numpy as np

from gpubeam.analysis.gating import Gate
from gpubeam.analysis.localization import localize
from gpubeam.analysis.plots import plot_localization, plot_sky, plot_waterfall
from gpubeam.analysis.simulation import Burst, simulate
from gpubeam.analysis.visibilities import regrid
from gpubeam.cli import options as shared
from gpubeam.cli.messages import format_shape, print_facts
from gpubeam.cli.plot import new_figure, save_figure
from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.directions import direction_grid
from gpubeam.geometry.instruments import instrument

EAST, NORTH = 0.0123, -0.2345
ON, DISPERSION_MEASURE = (0.25e-3, 0.5e-3), 0.03
N_SAMPLES, TIME_AVERAGE, SAMPLE_FORMAT = 512, 16, "offset4-real-high"
PICTURE = Path("gpubeam-demo.png")


@click.command("demo", short_help="Find a simulated burst on a CHIME-like array.")
@shared.backend_option
@click.option(
    "--output",
    "-o",
    type=shared.FILE,
    help=f"The picture, if matplotlib is installed.  [default: {PICTURE}]",
)
@shared.overwrite_option
def command(backend: str, output: Path | None, overwrite: bool) -> int:
    """Simulate a burst on a CHIME-like array, beamform it, and find where it came from."""
    chime = instrument("chime")
    # Uneven gaps, since an even comb of channels has aliases of its own.
    array, band = (
        chime.array,
        chime.frequencies[[0, 97, 171, 283, 360, 452, 571, 640, 753, 838, 947, 1023]],
    )
    burst = Burst((EAST, NORTH), 0.002, ON[0], ON[1] - ON[0], DISPERSION_MEASURE)
    voltages = simulate(
        array,
        band,
        N_SAMPLES,
        sources=[burst],
        n_pol=2,
        sample_time=chime.sample_time,
        sample_format=SAMPLE_FORMAT,
        seed=2019,
    )
    engine = Beamformer(
        array,
        band,
        n_pol=2,
        time_average=TIME_AVERAGE,
        sample_format=SAMPLE_FORMAT,
        backend=backend,
    )
    started = time.perf_counter()
    power = engine.process(voltages)
    seconds = time.perf_counter() - started

    times = (np.arange(len(power)) + 0.5) * TIME_AVERAGE * chime.sample_time
    gate = Gate(band, ON, None, DISPERSION_MEASURE)
    gate.add(power, engine.counts, times)
    (on, n_on), (off, _) = gate.means()
    level = off.mean(axis=(1, 2))
    found = localize(array, band, on, background=level, n_samples=2 * n_on)
    (east, north, _), errors = found.direction, np.sqrt(found.covariance.diagonal())
    facts = {
        "array": f"{format_shape(array.shape)} antennas, {len(band)} channels, 400 to 800 MHz",
        "back end": f"{engine.backend}, {engine.path} path",
        "speed": f"{voltages.size / seconds / 1e6:,.0f} million 4 + 4-bit samples a second",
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
        figure, (left, middle, right) = new_figure(3)
        sky = direction_grid(np.linspace(-0.03, 0.05, 121), np.linspace(-0.26, -0.21, 81))
        excess = regrid(array, band, on, sky) / level[:, None] - 1
        plot_sky(sky, excess.mean(axis=0), label="excess over the noise", axes=left).set_title(
            "Beams"
        )
        beam = regrid(array, band, power, found.direction)[..., 0] / level
        plot_waterfall(times, band, beam, label="power over the noise", axes=middle).set_title(
            "The burst"
        )
        plot_localization(found, truth=burst.direction, axes=right).set_title("Its position")
        click.echo(f"The picture is in {save_figure(figure, output or PICTURE, [], overwrite)}.")
    return int(not found.converged)
