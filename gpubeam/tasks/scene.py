"""The array, the band and the voltages of a simulated scene."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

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


class _Sky(NamedTuple):
    """Unit vectors in the middle of one block."""

    burst: FloatArray
    centre: FloatArray | None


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
        self.phase_centre = self._read_phase_centre()
        self._has_true_delays = scene.true_delays or self.phase_centre is not None
        self.equatorial = self._read_source()
        sky = next(self._skies())
        self.direction = sky.burst
        if self.direction[2] < 0:
            raise ValueError(f"{option('source')} is below the horizon at {option('start_mjd')}")
        self.dead, self.hot = self.array.n_antennas // 3, 2 * self.array.n_antennas // 3
        # A block of no samples refuses a bad scene before any file is made.
        self._simulate(0, sky, self._receivers(), seed=0, n_samples=0)

    def _read_phase_centre(self) -> tuple[float, float] | None:
        scene = self.scene
        if not isinstance(scene.phase_centre, tuple):
            if scene.centre_power is not None:
                raise ValueError(f"{option('centre_power')} needs {option('phase_centre')}")
            return None
        if self.site is None:
            raise ValueError(f"{option('phase_centre')} needs {option('site')}")
        if scene.centre_power is not None and scene.calibrator is not None:
            raise ValueError(
                f"{option('centre_power')} takes the place of {option('calibrator')}; give one"
            )
        return scene.phase_centre

    def _read_source(self) -> tuple[float, float] | None:
        if self.scene.source is None:
            if self.phase_centre is None:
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

    def _skies(self) -> Iterator[_Sky]:
        for first in range(0, self.scene.blocks, N_AT_ONCE):
            blocks = np.arange(first, min(first + N_AT_ONCE, self.scene.blocks))
            seconds = (blocks + 0.5) * SIMULATED_BLOCK * self.sample_time
            yield from map(_Sky, self._burst_directions(seconds), self._centre_directions(seconds))

    def _burst_directions(self, seconds: FloatArray) -> Iterable[FloatArray]:
        if self.equatorial is None:
            return [as_direction(self.scene.direction, "direction")] * len(seconds)
        return self._follow(self.equatorial, seconds)

    def _centre_directions(self, seconds: FloatArray) -> Iterable[FloatArray | None]:
        if self.phase_centre is None:
            return [None] * len(seconds)
        directions = self._follow(self.phase_centre, seconds)
        if (directions[:, 2] < 0).any():
            raise ValueError(
                f"{option('phase_centre')} is below the horizon; give another {option('start_mjd')}"
            )
        return directions

    def _follow(self, ra_dec: tuple[float, float], seconds: FloatArray) -> FloatArray:
        assert self.site is not None
        return sky_directions(self.site, [ra_dec], self.start.mjd, seconds)[:, 0]

    def _receivers(self) -> dict[str, Any]:
        """They have a generator of their own, so that the noise is that of the clean scene."""
        if not self.scene.faults:
            return {}
        generator, shape = np.random.default_rng([self.scene.seed, 1]), (2, self.array.n_antennas)
        turns = generator.random((1, *shape))
        cables = generator.uniform(0, LONGEST_CABLE, shape)
        if not self._has_true_delays:
            turns = turns - np.multiply.outer(self.band, cables)
        gains = generator.uniform(0.8, 1.25, shape) * np.exp(2j * np.pi * turns)
        noise = np.ones(shape)
        gains[:, 0, self.dead], noise[1, self.hot] = 0, HOT_NOISE
        if self._has_true_delays:
            return {"gains": gains, "noise": noise, "cable_delays": cables}
        return {"gains": gains, "noise": noise}

    def _sources(self, sky: _Sky) -> list[Source | Burst]:
        scene, sources = self.scene, list[Source | Burst]()
        (start, end), length = scene.on, scene.blocks * SIMULATED_BLOCK * self.sample_time
        if sky.burst[2] >= 0:
            timing = start, end - start, scene.dispersion_measure, scene.period
            sources.append(Burst(sky.burst, scene.power, *timing))
        if scene.calibrator is not None:
            sources.append(Source(scene.calibrator[:2], scene.calibrator[2]))
        if scene.centre_power is not None and sky.centre is not None:
            sources.append(Source(sky.centre, scene.centre_power))
        if scene.faults:
            power, (start, end) = BLIP_POWER * (np.arange(len(self.band)) % 4 == 1), BLIP_TIMES
            sources.append(Burst(BLIP_DIRECTION, power, start * length, (end - start) * length))
        return sources

    def _simulate(
        self,
        first: int,
        sky: _Sky,
        receivers: dict[str, Any],
        seed: Any,
        n_samples: int = SIMULATED_BLOCK,
        conjugated: bool = False,
    ) -> AnyArray:
        # While a channel has only one phase, conjugated samples are those of the mirrored array.
        is_mirrored = conjugated and not self._has_true_delays
        return simulate(
            -self.array.positions if is_mirrored else self.array.positions,
            self.band,
            n_samples,
            sources=self._sources(sky),
            n_pol=2,
            sample_time=self.sample_time,
            first_sample=first,
            sample_format=self.scene.sample_format,
            axes=GUPPI_AXES,
            seed=seed,
            conjugate=conjugated and not is_mirrored,
            true_delays=self._has_true_delays,
            phase_centre=sky.centre,
            wave_seed=int(np.random.default_rng([self.scene.seed, 2]).integers(2**62)),
            **receivers,
        )

    def blocks(self, *, conjugated: bool = False) -> Iterator[AnyArray]:
        """(antenna, channel, time, pol)."""
        generator, receivers = np.random.default_rng(self.scene.seed), self._receivers()
        for block, sky in enumerate(self._skies()):
            first = block * SIMULATED_BLOCK
            yield self._simulate(first, sky, receivers, generator, conjugated=conjugated)
