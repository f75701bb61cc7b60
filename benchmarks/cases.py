"""The work that is timed: dual-polarization input with gains, 384 samples averaged."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import gpubeam as gb
from gpubeam.tasks.telescopes import CHIME, CHIME_STOKES, CHORD, CHORD_TO_SKY, SCATTERED

SHAPES = [(256,), (4, 256), (32, 32), (24, 24)]
AXIS_ORDERS = {
    "kotekan": ("time", "channel", "pol", "antenna"),
    "LWA": ("time", "channel", "antenna", "pol"),
    "GUPPI": ("antenna", "channel", "time", "pol"),
    "DSA-110": ("time", "antenna", "channel", "pol"),
}
VARIANTS = ["int8", "complex", "LWA", "GUPPI", "DSA-110"]
SKY = SCATTERED
CPU_SHARES = [
    replace(share, n_channels=4, n_samples=3072)
    for share in (CHIME, CHORD, CHORD_TO_SKY, CHIME_STOKES)
]


def label(shape):
    return "×".join(map(str, shape))


def make_array(shape):
    if len(shape) == 1:
        return gb.AntennaArray.line(shape[0], 0.3048)
    return gb.AntennaArray.grid(shape, (22, 0.3048) if shape[0] < shape[1] else (6.3, 8.5))


@dataclass(frozen=True)
class Case:
    shape: tuple
    sample_format: str = "offset4-real-high"
    axes: tuple = AXIS_ORDERS["kotekan"]
    n_channels: int = 4
    n_rows: int = 4
    length: int = 384

    @cached_property
    def array(self):
        return make_array(self.shape)

    @property
    def fft_shape(self):
        return tuple(2 * n for n in self.shape)

    @property
    def frequencies(self):
        return 600e6 - 390625.0 * np.arange(self.n_channels)

    @property
    def n_snapshots(self):
        """Of both polarizations."""
        return self.n_rows * self.length * self.n_channels

    @cached_property
    def gains(self):
        phases = np.random.default_rng(1).random((self.n_channels, 2, self.array.n_antennas))
        return np.exp(2j * np.pi * phases)

    @cached_property
    def voltages(self):
        return gb.simulate(
            *(self.array, self.frequencies, self.n_rows * self.length),
            **{"n_pol": 2, "sample_format": self.sample_format, "axes": self.axes, "seed": 0},
        )

    def engine(self, backend, threads, **options):
        options = {"time_average": self.length, "gains": self.gains, **options}
        return gb.Beamformer(
            *(self.array, self.frequencies),
            **{"n_pol": 2, "sample_format": self.sample_format, "axes": self.axes},
            **{"backend": backend, "threads": threads, **options},
        )


def check_equal(found, expected):
    error = np.abs(found - expected).max() / np.abs(expected).max()
    assert found.shape == expected.shape and error <= 1e-5, f"results differ by {error:.2g}"


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
