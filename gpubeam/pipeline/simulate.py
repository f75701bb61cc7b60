"""Writes a simulated recording of a burst, with its tables."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpubeam.checks import as_frequencies, as_size
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import as_direction, direction_grid
from gpubeam.geometry.instruments import instrument
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.recordings import guppi
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi_header import GUPPI_AXES, SAMPLE_FORMATS, format_cards
from gpubeam.io.tables.vectors import COSINES, POSITION, format_table
from gpubeam.names import option
from gpubeam.pipeline.settings import SIMULATED_BLOCK, OutputSettings, Scene, warn_of_given
from gpubeam.sensitivity.response import beam_width
from gpubeam.simulation import Burst, simulate

START_MJD = 60676


@dataclass(frozen=True, eq=False)
class Simulated:
    recording: Path
    antennas: Path
    directions: Path
    array: AntennaArray
    n_beams: int


def write_scene(scene: Scene, output: OutputSettings) -> Simulated:
    """Writes obs.0000.raw, antennas.csv and beams.csv in the output, which is a folder."""
    array = AntennaArray.grid(scene.grid, scene.spacing)
    if scene.instrument is not None:
        warn_of_given(scene, f"{option('instrument')} gives the array", "grid", "spacing")
        array = instrument(scene.instrument).array
    width, (start, end) = scene.channel_width, scene.on
    sample_time = 1 / as_size(f"the size of {option('channel_width')}", abs(width))
    Description(channel_width=width).checked()
    band = as_frequencies(
        scene.first_frequency + width * np.arange(scene.n_channels), "first_frequency"
    )
    direction = as_direction(scene.direction, "direction")
    burst = Burst(direction, scene.power, start, end - start, scene.dispersion_measure)
    steps = np.minimum(beam_width(array, band.max()) / 2, 0.2)
    beams = direction_grid(*map(_marks_around, direction[:2], steps))
    cards = _cards(scene, array, band)

    output.output.mkdir(parents=True, exist_ok=True)
    names = [output.output / name for name in ("obs.0000.raw", "antennas.csv", "beams.csv")]
    generator = np.random.default_rng(scene.seed)
    with Staging(names, [], output.overwrite) as staging:
        staging.paths[1].write_bytes(format_table("antenna", POSITION, array.positions))
        staging.paths[2].write_bytes(format_table("beam", COSINES, beams[:, :2]))
        with staging.paths[0].open("wb") as file:
            for first in range(0, scene.blocks * SIMULATED_BLOCK, SIMULATED_BLOCK):
                block = simulate(
                    # A falling band is stored conjugated, as the mirrored array would see it.
                    array.positions * np.sign(width),
                    band,
                    SIMULATED_BLOCK,
                    sources=[burst],
                    n_pol=2,
                    sample_time=sample_time,
                    first_sample=first,
                    sample_format=scene.sample_format,
                    axes=GUPPI_AXES,
                    seed=generator,
                )
                file.write(format_cards({**cards, "BLOCSIZE": block.nbytes, "PKTIDX": first}))
                file.write(block.data)
        recording, antennas, directions = staging.publish()
    if later := guppi.sequence(recording)[1:]:
        message = f"{later[0]} is of an older recording, and would be read as a part of this one"
        warnings.warn(message, stacklevel=2)
    return Simulated(recording, antennas, directions, array, len(beams))


def _cards(scene: Scene, array: AntennaArray, band: FloatArray) -> dict[str, str | int | float]:
    return {
        "BACKEND": "GUPPI",
        "TELESCOP": "simulated",
        "NANTS": array.n_antennas,
        "NPOL": 4,
        "OBSNCHAN": array.n_antennas * len(band),
        "NBITS": next(n for n, name in SAMPLE_FORMATS.items() if name == scene.sample_format),
        "TBIN": 1 / abs(scene.channel_width),
        "OBSFREQ": float(band.mean()) / 1e6,
        "OBSBW": len(band) * scene.channel_width / 1e6,
        "STT_IMJD": START_MJD,
        "STT_SMJD": 0,
        "PIPERBLK": SIMULATED_BLOCK,
        "OVERLAP": 0,
    }


def _marks_around(cosine: float, step: float) -> FloatArray:
    """Up to 17 multiples of `step`, which do not pass through the burst unless by chance."""
    marks = (round(cosine / step) + np.arange(-8, 9)) * step
    return np.asarray(marks[np.abs(marks) <= 1])
