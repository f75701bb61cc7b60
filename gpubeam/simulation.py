"""Simulated voltages: point sources, dispersed bursts and receiver noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import (
    as_count,
    as_flag,
    as_frequencies,
    as_positive,
    as_real,
    as_scalar,
    as_size,
    broadcast,
)
from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray, as_positions, steering_vectors
from gpubeam.geometry.directions import as_direction
from gpubeam.samples import AXES, Layout, as_axes
from gpubeam.waves import DelayLines, endless_noise, gaussian

# Pulsar astronomy's conventional constant, 1 / 2.41e-4 s MHz² cm³ / pc, in s Hz² cm³ / pc.
DISPERSION_CONSTANT = 1e12 / 2.41e-4
# Levels that a sample of magnitude 1 is given: near the best use of each format's range.
_SCALES = {"complex": 1.0, "int8": 24.0, "int16": 2048.0}
_NIBBLE_SCALE = 3.0
_MOST_DELAYED_SAMPLES = 1024  # that are made at once, since each takes hundreds of a wave's


def dispersion_delays(frequencies: ArrayLike, dispersion_measure: float) -> FloatArray:
    """Seconds by which each frequency (Hz) lags the highest, for a measure in pc / cm³."""
    hertz = as_frequencies(frequencies)
    measure = as_size("dispersion_measure", dispersion_measure, "pc / cm3", or_zero=True)
    return np.asarray(DISPERSION_CONSTANT * measure * (hertz**-2.0 - hertz.max() ** -2.0))


@dataclass(frozen=True, eq=False)
class Source:
    """A steady, unpolarized point source of Gaussian noise.

    `power` is what it adds to each antenna and polarization: a number, or one for each channel.
    """

    direction: ArrayLike
    power: ArrayLike = 1.0


@dataclass(frozen=True, eq=False)
class Burst:
    """A source that is on for `duration` seconds, from `arrival` at the highest frequency.

    With a `period` in seconds it is a pulsar, which has always been repeating.
    """

    direction: ArrayLike
    power: ArrayLike
    arrival: float
    duration: float
    dispersion_measure: float = 0.0  # pc / cm³
    period: float | None = None


def simulate(
    array: AntennaArray | ArrayLike,
    frequencies: ArrayLike,
    n_samples: int,
    *,
    sources: Sequence[Source | Burst] = (),
    noise: ArrayLike = 1.0,
    n_pol: int = 1,
    sample_time: float | None = None,
    first_sample: int = 0,
    sample_format: str = "complex",
    axes: Sequence[str] = AXES,
    scale: float | None = None,
    seed: Any = None,
    gains: ArrayLike | None = None,
    conjugate: bool = False,
    true_delays: bool = False,
    phase_centre: ArrayLike | None = None,
    cable_delays: ArrayLike | None = None,
    wave_seed: int | None = None,
) -> AnyArray:
    """Voltages that `Beamformer` takes with the same `n_pol`, `sample_format` and `axes`.

    Parameters
    ----------
    array : AntennaArray or (n_antennas, 3) metres
    noise : broadcast to (channel, pol, antenna)
        The receivers' noise power.
    sample_time, first_sample
        Seconds between samples, which bursts and true delays need, and the number of this block's
        first sample.
    scale
        Multiplies the voltages before they are rounded. The default is 1 for "complex", and
        otherwise suits the format's range to the noise and the steady sources.
    seed
        Anything that `numpy.random.default_rng` takes, a generator included.
    gains : broadcast to (channel, pol, antenna)
        The receivers' own, which multiply the sources and the noise. An engine needs their inverse.
    conjugate
        Store the complex conjugates, as `Beamformer` then expects with the same option.
    true_delays
        Each source reaches each antenna at its own time, so that its phase changes across a
        channel. By default a whole channel has the phase of its centre.
    phase_centre : a direction
        The samples are phased: this direction's delay is taken out of each antenna. It implies
        `true_delays`.
    cable_delays : broadcast to (pol, antenna)
        Seconds by which each input is late. They imply `true_delays`.
    wave_seed
        With true delays, the seed of the sources' waves; by default it is drawn from `seed`.
        Blocks with the same `wave_seed` and sources join without a seam, by their `first_sample`.
    """
    positions, hertz = as_positions(array), as_frequencies(frequencies)
    n_samples = as_count("n_samples", n_samples, minimum=0)
    n_pol = as_count("n_pol", n_pol, limit=2)
    layout = Layout(sample_format, as_axes(axes), len(hertz), n_pol, len(positions))
    shape = (len(hertz), n_pol, len(positions))
    noise = as_positive("noise", noise, or_zero=True)
    noise = broadcast("noise", noise, shape, "(channel, pol, antenna)")
    gains = (
        1
        if gains is None
        else broadcast("gains", np.asarray(gains), shape, "(channel, pol, antenna)")
    )
    first_sample = as_count("first_sample", first_sample, minimum=0)
    conjugate = as_flag("conjugate", conjugate)
    generator = np.random.default_rng(seed)
    step = max(1, 2**18 // noise.size)
    emitters: list[_Emitter]
    if as_flag("true_delays", true_delays) or phase_centre is not None or cable_delays is not None:
        if sample_time is None:
            raise ValueError("true delays need sample_time, the seconds between samples")
        added = _added_delays(positions, n_pol, phase_centre, cable_delays)
        if wave_seed is None:
            wave_seed = int(generator.integers(2**62))
        wave_seed = as_count("wave_seed", wave_seed, minimum=0, limit=2**63)
        emitters = [
            _DelayedEmitter(source, positions, hertz, sample_time, added, (wave_seed, number))
            for number, source in enumerate(sources)
        ]
        step = min(step, _MOST_DELAYED_SAMPLES)
    else:
        emitters = [_Emitter(source, positions, hertz, sample_time) for source in sources]
    if scale is None:
        steady = noise.mean() + sum(e.power.mean() for e in emitters if e.span is None)
        level = steady or sum(e.power.mean() for e in emitters) or 1.0
        scale = _SCALES.get(sample_format, _NIBBLE_SCALE)
        scale /= 1.0 if sample_format == "complex" else float(np.sqrt(level))
    scale = as_size("scale", scale)

    amplitudes = np.sqrt(noise, dtype=np.float32)
    blocks = []
    for start in range(0, max(n_samples, 1), step):
        times = first_sample + np.arange(start, min(start + step, n_samples))
        values = gaussian(generator, (len(times), *shape)) * amplitudes
        for emitter in emitters:
            emitter.add_to(values, times, generator)
        values = values * np.asarray(gains * scale, np.complex64)
        blocks.append(layout.pack(values.conj() if conjugate else values))
    return np.concatenate(blocks, axis=layout.time_axis)


def _added_delays(
    positions: FloatArray, n_pol: int, phase_centre: ArrayLike | None, cables: ArrayLike | None
) -> FloatArray:
    """Seconds (pol, antenna) by which the cables and the F-engines delay every source."""
    seconds = as_real("cable_delays", 0.0 if cables is None else cables, "s")
    seconds = broadcast("cable_delays", seconds, (n_pol, len(positions)), "(pol, antenna)")
    if phase_centre is None:
        return seconds
    return seconds + positions @ as_direction(phase_centre, "phase_centre") / SPEED_OF_LIGHT


class _Emitter:
    """A source that has one phase in each channel of each antenna."""

    def __init__(
        self, source: Any, positions: FloatArray, frequencies: FloatArray, sample_time: Any
    ) -> None:
        if not isinstance(source, Source | Burst):
            raise TypeError(f"sources must be Source or Burst, got {type(source).__name__}")
        self.direction = as_direction(source.direction, "a source's direction")
        power = as_positive("a source's power", source.power, or_zero=True)
        self.power = broadcast("a source's power", power, frequencies.shape, "(channel,)")
        self.phasors = steering_vectors(positions, frequencies, self.direction[None]).astype(
            np.complex64
        )
        self.span = None
        if isinstance(source, Burst):
            if sample_time is None:
                raise ValueError("a Burst needs sample_time, the seconds between samples")
            start = dispersion_delays(frequencies, source.dispersion_measure)
            start = start + as_scalar("arrival", as_real("arrival", source.arrival, "s"))
            end = start + as_size("duration", source.duration, "s")
            self.span = np.stack([start, end]) / as_size("sample_time", sample_time, "s")
            self.period = None
            if source.period is not None:
                self.period = as_size("period", source.period, "s") / sample_time

    def _time_on(self, times: AnyArray) -> FloatArray:
        """For how many samples it has been on by these times, in each channel."""
        assert self.span is not None
        since, duration = times[:, None] - self.span[0], self.span[1] - self.span[0]
        if self.period is None:
            return np.asarray(since.clip(0, duration))
        n_periods, since = np.divmod(since, self.period)
        return np.asarray(n_periods * duration.clip(0, self.period) + since.clip(0, duration))

    def _amplitudes(self, times: AnyArray) -> FloatArray:
        """They broadcast to (time, channel, pol)."""
        power = self.power
        if self.span is not None:
            # The share of each sample during which the burst is on.
            power = power * (self._time_on(times + 1) - self._time_on(times)).clip(0, 1)
        return np.asarray(np.sqrt(power, dtype=np.float32)[..., None])

    def add_to(self, values: ComplexArray, times: AnyArray, generator: np.random.Generator) -> None:
        wave = gaussian(generator, values.shape[:3]) * self._amplitudes(times)
        values += wave[..., None] * self.phasors


class _DelayedEmitter(_Emitter):
    """A source whose wave is also shifted in time. The wave depends on `key`, not on a block."""

    def __init__(
        self,
        source: Any,
        positions: FloatArray,
        frequencies: FloatArray,
        sample_time: float,
        added_delays: FloatArray,
        key: tuple[int, int],
    ) -> None:
        super().__init__(source, positions, frequencies, sample_time)
        delays = added_delays - positions @ self.direction / SPEED_OF_LIGHT
        turns = np.multiply.outer(frequencies, delays)
        self.phasors = np.exp(-2j * np.pi * turns).astype(np.complex64)
        self._lines = DelayLines(delays / as_size("sample_time", sample_time, "s"))
        self._key = key

    def add_to(self, values: ComplexArray, times: AnyArray, generator: np.random.Generator) -> None:
        if len(times) == 0:
            return
        emitted = self._lines.times_needed(times)
        amplitudes = self._amplitudes(emitted)
        if amplitudes.any():
            wave = endless_noise(self._key, emitted, values.shape[1:3]) * amplitudes
            values += self._lines.delay(wave) * self.phasors
