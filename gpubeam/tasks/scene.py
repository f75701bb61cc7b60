"""The array, the band and the voltages of a simulated scene."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpubeam.checks import as_frequencies, as_size
from gpubeam.dtypes import AnyArray, FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import as_direction
from gpubeam.geometry.instruments import instrument
from gpubeam.geometry.site import Site
from gpubeam.geometry.sky import sky_directions
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi.header import GUPPI_AXES
from gpubeam.io.tables.angles import read_angle
from gpubeam.names import option
from gpubeam.pipeline.settings import SIMULATED_BLOCK, Scene, warn_of_given
from gpubeam.simulation import Burst, Source, simulate

LONGEST_CABLE = 2e-7  # s
HOT_NOISE = 20.0
BLIP_DIRECTION, BLIP_POWER, BLIP_TIMES = (-0.7, 0.7), 10.0, (0.80, 0.85)  # shares of the length
N_AT_ONCE = 1024  # directions that are asked of astropy together


class Simulator:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.array = scene, AntennaArray.grid(scene.grid, scene.spacing)
        self.site = None if scene.site is None else Site(*scene.site)
        if scene.instrument is not None:
            warn_of_given(scene, f"{option('instrument')} gives the array", "grid", "spacing")
            preset = instrument(scene.instrument)
            self.array, self.site = preset.array, self.site or preset.site
        width = scene.channel_width
        self.sample_time = 1 / as_size(f"the size of {option('channel_width')}", abs(width))
        start = Description(channel_width=width, start_mjd=scene.start_mjd).checked().start_time
        assert start is not None
        self.start = start
        self.band = as_frequencies(
            scene.first_frequency + width * np.arange(scene.n_channels), "first_frequency"
        )
        self.equatorial = self._read_source()
        self.direction = next(self._directions())
        if self.direction[2] < 0:
            raise ValueError(f"{option('source')} is below the horizon at {option('start_mjd')}")
        self.dead, self.hot = self.array.n_antennas // 3, 2 * self.array.n_antennas // 3
        # A block of no samples refuses a bad scene before any file is made.
        self._simulate(self.array.positions, 0, self.direction, self._receivers(), 0, 0)

    def _read_source(self) -> tuple[float, float] | None:
        if self.scene.source is None:
            warn_of_given(self.scene, f"there is no {option('source')} on the sky", "site")
            return None
        warn_of_given(self.scene, f"{option('source')} gives the direction", "direction")
        if self.site is None:
            raise ValueError(f"{option('source')} needs {option('site')}")
        ra, dec = self.scene.source
        try:
            return (
                read_angle(ra, None, is_right_ascension=True),
                read_angle(dec, None, is_right_ascension=False),
            )
        except ValueError as error:
            raise ValueError(f"an angle of {option('source')} {error}") from None

    def _directions(self) -> Iterator[FloatArray]:
        """The burst's, in the middle of each block."""
        for first in range(0, self.scene.blocks, N_AT_ONCE):
            blocks = np.arange(first, min(first + N_AT_ONCE, self.scene.blocks))
            if self.equatorial is None or self.site is None:
                yield from [as_direction(self.scene.direction, "direction")] * len(blocks)
            else:
                seconds = (blocks + 0.5) * SIMULATED_BLOCK * self.sample_time
                yield from sky_directions(self.site, [self.equatorial], self.start.mjd, seconds)[
                    :, 0
                ]

    def _receivers(self) -> dict[str, Any]:
        """They have a generator of their own, so that the noise is that of the clean scene."""
        if not self.scene.faults:
            return {}
        generator, shape = np.random.default_rng([self.scene.seed, 1]), (2, self.array.n_antennas)
        turns = generator.random(shape) - np.multiply.outer(
            self.band, generator.uniform(0, LONGEST_CABLE, shape)
        )
        gains = generator.uniform(0.8, 1.25, shape) * np.exp(2j * np.pi * turns)
        noise = np.ones(shape)
        gains[:, 0, self.dead], noise[1, self.hot] = 0, HOT_NOISE
        return {"gains": gains, "noise": noise}

    def _sources(self, direction: FloatArray) -> list[Source | Burst]:
        scene, sources = self.scene, list[Source | Burst]()
        (start, end), length = scene.on, scene.blocks * SIMULATED_BLOCK * self.sample_time
        if direction[2] >= 0:
            timing = start, end - start, scene.dispersion_measure, scene.period
            sources.append(Burst(direction, scene.power, *timing))
        if scene.calibrator is not None:
            sources.append(Source(scene.calibrator[:2], scene.calibrator[2]))
        if scene.faults:
            power, (start, end) = BLIP_POWER * (np.arange(len(self.band)) % 4 == 1), BLIP_TIMES
            sources.append(Burst(BLIP_DIRECTION, power, start * length, (end - start) * length))
        return sources

    def _simulate(
        self,
        positions: FloatArray,
        first: int,
        direction: FloatArray,
        receivers: dict[str, Any],
        seed: Any,
        n_samples: int = SIMULATED_BLOCK,
    ) -> AnyArray:
        return simulate(
            positions,
            self.band,
            n_samples,
            sources=self._sources(direction),
            n_pol=2,
            sample_time=self.sample_time,
            first_sample=first,
            sample_format=self.scene.sample_format,
            axes=GUPPI_AXES,
            seed=seed,
            **receivers,
        )

    def blocks(self, *, conjugated: bool = False) -> Iterator[AnyArray]:
        """(antenna, channel, time, pol). Conjugated samples are those of the mirrored array."""
        generator, receivers = np.random.default_rng(self.scene.seed), self._receivers()
        positions = -self.array.positions if conjugated else self.array.positions
        for block, direction in enumerate(self._directions()):
            yield self._simulate(
                positions, block * SIMULATED_BLOCK, direction, receivers, generator
            )
