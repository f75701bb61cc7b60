"""The main job, on a simulated burst and a CHIME-like array."""

import time
from typing import Any

import numpy as np

from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.directions import direction_grid
from gpubeam.geometry.instruments import instrument
from gpubeam.localization.gate import Gate
from gpubeam.localization.position import localize
from gpubeam.plots import plot_localization, plot_sky, plot_waterfall
from gpubeam.simulation import Burst, simulate
from gpubeam.tasks.figures import new_figure
from gpubeam.weights.conversions import regrid

EAST, NORTH = 0.0123, -0.2345
ON, DISPERSION_MEASURE = (0.25e-3, 0.5e-3), 0.03
N_SAMPLES, TIME_AVERAGE, SAMPLE_FORMAT = 512, 16, "offset4-real-high"
# Uneven gaps, since an even comb of channels has aliases of its own.
CHANNELS = [0, 97, 171, 283, 360, 452, 571, 640, 753, 838, 947, 1023]


class Demo:
    def __init__(self, backend: str) -> None:
        chime = instrument("chime")
        array, band = self.array, self.band = chime.array, chime.frequencies[CHANNELS]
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
        self.engine = Beamformer(
            array,
            band,
            n_pol=2,
            time_average=TIME_AVERAGE,
            sample_format=SAMPLE_FORMAT,
            backend=backend,
        )
        started = time.perf_counter()
        self._power = self.engine.process(voltages)
        self.samples_per_second = voltages.size / (time.perf_counter() - started)

        self._times = (np.arange(len(self._power)) + 0.5) * TIME_AVERAGE * chime.sample_time
        gate = Gate(band, ON, None, DISPERSION_MEASURE)
        gate.add(self._power, self.engine.counts, self._times)
        on, off = gate.sums()
        self._on, self._level, n_on = on.mean(), off.mean().mean(axis=(1, 2)), on.counts
        self.found = localize(array, band, self._on, background=self._level, n_samples=2 * n_on)

    def draw(self) -> Any:
        figure, (left, middle, right) = new_figure(3)
        sky = direction_grid(np.linspace(-0.03, 0.05, 121), np.linspace(-0.26, -0.21, 81))
        excess = regrid(self.array, self.band, self._on, sky) / self._level[:, None] - 1
        plot_sky(sky, excess.mean(axis=0), label="excess over the noise", axes=left)
        beam = regrid(self.array, self.band, self._power, self.found.direction)[..., 0]
        label = "power over the noise"
        plot_waterfall(self._times, self.band, beam / self._level, label=label, axes=middle)
        plot_localization(self.found, truth=(EAST, NORTH), axes=right)
        for axes, title in ((left, "Beams"), (middle, "The burst"), (right, "Its position")):
            axes.set_title(title)
        return figure
