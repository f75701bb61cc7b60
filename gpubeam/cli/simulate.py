"""`gpubeam simulate`: a recording of a burst, with its tables."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from gpubeam.analysis.response import beam_width
from gpubeam.analysis.simulation import Burst, simulate
from gpubeam.checks import as_frequencies, as_size
from gpubeam.cli import options as shared
from gpubeam.cli.messages import format_bytes, format_shape, print_facts
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import as_direction, direction_grid
from gpubeam.geometry.instruments import INSTRUMENTS, instrument
from gpubeam.io.guppi import GUPPI_AXES, SAMPLE_FORMATS
from gpubeam.io.guppi_header import format_cards
from gpubeam.io.layout_tables import COSINES, POSITION, format_table
from gpubeam.io.staging import Staging

BLOCK_SAMPLES = 384
START_MJD = 60676


@click.command("simulate", short_help="Write a recording of a dispersed burst.")
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    help="The folder for obs.0000.raw, antennas.csv and beams.csv.",
)
@shared.overwrite_option
@click.option(
    "--grid",
    type=shared.Items(int, "east,north", 2),
    default="6,12",
    help="The number of antennas.",
)
@click.option(
    "--spacing", type=shared.Items(float, "east,north", 2), default="0.35,0.3", help="In metres."
)
@click.option(
    "--instrument",
    type=click.Choice(INSTRUMENTS, case_sensitive=False),
    help="A preset array, in place of --grid.",
)
@click.option(
    "--channels",
    "n_channels",
    type=click.IntRange(1, 2**14),
    default=16,
    help="The number of channels.",
)
@click.option(
    "--first-frequency", type=float, default=410e6, help="The centre of the first channel, in Hz."
)
@click.option(
    "--channel-width", type=float, default=390625.0, help="In Hz; negative for a falling band."
)
@click.option(
    "--blocks",
    type=shared.COUNT,
    default=20,
    help=f"The length, in blocks of {BLOCK_SAMPLES} samples.",
)
@click.option(
    "--sample-format", type=click.Choice(list(SAMPLE_FORMATS.values())), default="int4-real-high"
)
@click.option(
    "--direction",
    type=shared.Items(float, "east,north", 2),
    default="0.31,-0.22",
    help="The burst's direction cosines.",
)
@click.option(
    "--power",
    type=float,
    default=0.02,
    help="The burst's power at one antenna, where the noise has 1.",
)
@click.option(
    "--on",
    type=shared.Items(float, "start,end", 2),
    default="0.005,0.007",
    help="When it is on at the highest frequency, in seconds.",
)
@click.option("--dispersion-measure", "--dm", type=float, default=10.0, help="In pc / cm³.")
@click.option("--seed", type=click.IntRange(0), default=0)
def command(**options: Any) -> None:
    """Write a GUPPI RAW recording of a dispersed burst, with its antenna and beam tables."""
    array = AntennaArray.grid(options["grid"], options["spacing"])
    if options["instrument"] is not None:
        array = instrument(options["instrument"]).array
    n_channels, width, (start, end) = options["n_channels"], options["channel_width"], options["on"]
    sample_time = 1 / as_size("the size of --channel-width", abs(width))
    frequencies = as_frequencies(options["first_frequency"] + width * np.arange(n_channels))
    direction = as_direction(options["direction"], "--direction")
    burst = Burst(direction, options["power"], start, end - start, options["dispersion_measure"])
    steps = np.minimum(beam_width(array, frequencies.max()) / 2, 0.2)
    beams = direction_grid(
        *(_around(c, step) for c, step in zip(direction[:2], steps, strict=True))
    )
    n_bits = next(n for n, name in SAMPLE_FORMATS.items() if name == options["sample_format"])
    cards: dict[str, str | int | float] = {
        **{"BACKEND": "GUPPI", "TELESCOP": "simulated", "NANTS": array.n_antennas, "NPOL": 4},
        **{"OBSNCHAN": array.n_antennas * n_channels, "NBITS": n_bits, "TBIN": sample_time},
        **{"OBSFREQ": float(frequencies.mean()) / 1e6, "OBSBW": n_channels * width / 1e6},
        **{"STT_IMJD": START_MJD, "STT_SMJD": 0, "PIPERBLK": BLOCK_SAMPLES, "OVERLAP": 0},
    }

    folder, generator = options["output"], np.random.default_rng(options["seed"])
    folder.mkdir(parents=True, exist_ok=True)
    names = [folder / name for name in ("obs.0000.raw", "antennas.csv", "beams.csv")]
    with Staging(names, [], options["overwrite"]) as staging:
        staging.paths[1].write_bytes(format_table("antenna", POSITION, array.positions))
        staging.paths[2].write_bytes(format_table("beam", COSINES, beams[:, :2]))
        with staging.paths[0].open("wb") as file:
            for first in range(0, options["blocks"] * BLOCK_SAMPLES, BLOCK_SAMPLES):
                # A falling band is stored conjugated, which is how the mirrored array would see it.
                block = simulate(
                    *(array.positions * np.sign(width), frequencies, BLOCK_SAMPLES),
                    sources=[burst],
                    n_pol=2,
                    sample_time=sample_time,
                    first_sample=first,
                    sample_format=options["sample_format"],
                    axes=GUPPI_AXES,
                    seed=generator,
                )
                file.write(format_cards({**cards, "BLOCSIZE": block.nbytes, "PKTIDX": first}))
                file.write(block.data)
        recording, antennas, directions = staging.publish()
    print_facts(
        {
            "recording": f"{recording}, {format_bytes(recording.stat().st_size)}",
            "antennas": f"{antennas}, {format_shape(array.shape)}",
            "directions": f"{directions}, {len(beams)} beams",
            "burst": f"east {direction[0]:+.4f}, north {direction[1]:+.4f}, "
            f"--on {start:g},{end:g} --dm {burst.dispersion_measure:g}",
        }
    )


def _around(cosine: float, step: float) -> Any:
    """Up to 17 multiples of `step`, which do not pass through the burst unless by chance."""
    marks = (round(cosine / step) + np.arange(-8, 9)) * step
    return marks[np.abs(marks) <= 1]
