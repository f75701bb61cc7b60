"""What a back end is asked to do. The engine validates it once; it never changes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import off_lattice
from gpubeam.geometry.grid import BeamGrid
from gpubeam.samples import Layout
from gpubeam.weights.channels import real_spectrum_window, spectrum_window

# The same order as Products in kernels/common/products.h.
MEAN, SEPARATE, STOKES_LINEAR, STOKES_CIRCULAR = range(4)
TILE_BYTES = 2**24  # the default on the CPU
# The largest default on a GPU: room for 8 ms of 16 channels of CHIME, in an engine of under 2 GB.
MAX_GPU_TILE_BYTES = 5 * 2**28


def channel_unit(channel_average: int, n_fine: int) -> int:
    """The fewest coarse channels that give whole output channels."""
    return math.lcm(channel_average, n_fine) // n_fine


def are_fine(gains: ComplexArray) -> bool:
    """Whether gains are (channel, fine, pol, antenna), and not for whole coarse channels."""
    return gains.ndim == 4


@dataclass(frozen=True)
class Resources:
    """Choices that change speed and memory, never the result."""

    threads: int = 1
    device: int | None = None
    fused: bool = True
    self_check: bool = True
    tile_bytes: int | None = None  # None leaves it to the back end
    chained: bool = True  # whether a GPU may upchannelize within its beamforming kernel


@dataclass(frozen=True, eq=False)
class Plan:
    """The work up to the average. A spectrum is one time sample after upchannelization."""

    layout: Layout
    grid: BeamGrid
    products: int = MEAN
    time_average: int = 1
    channel_average: int = 1
    average_first: bool = False
    n_fine: int = 1
    pfb_taps: int = 1
    descending: bool = False
    allows_half: bool = False  # whether fine channels may be stored in 16 bits

    @property
    def tolerance(self) -> float:
        """The largest error, as a share of the peak."""
        return 1e-3 if self.allows_half and self.n_fine > 1 else 1e-5

    @cached_property
    def n_products(self) -> int:
        return (1, 2, 4, 4)[self.products]

    @cached_property
    def width(self) -> int:
        """The values in one product's sum."""
        return self.grid.size

    @cached_property
    def scale(self) -> float:
        """Turns a sum of squares over one snapshot into a beam."""
        n_summed = 1 if self.products == SEPARATE else self.layout.n_pol
        return 1 / (self.layout.n_antennas * n_summed)

    @cached_property
    def window(self) -> ComplexArray:
        return spectrum_window(self.n_fine, self.pfb_taps)

    @cached_property
    def real_window(self) -> FloatArray:
        return real_spectrum_window(self.n_fine, self.pfb_taps)

    @cached_property
    def spectrum_length(self) -> int:
        """Time samples that one spectrum reads."""
        return self.n_fine * self.pfb_taps

    def count_spectra(self, n_times: int) -> int:
        count = n_times // self.n_fine - self.pfb_taps + 1
        return count if count > 0 else 0

    # Channels are averaged in up to three steps, whose factors multiply to channel_average.

    @cached_property
    def fine_average(self) -> int:
        """Within a coarse channel, as powers are summed."""
        return math.gcd(self.channel_average, self.n_fine) if self.average_first else 1

    @cached_property
    def early_average(self) -> int:
        """Before regridding."""
        return self.channel_average // self.fine_average if self.average_first else 1

    @cached_property
    def late_average(self) -> int:
        """After regridding."""
        return 1 if self.average_first else self.channel_average

    @cached_property
    def sums_per_channel(self) -> int:
        """How many sums of powers each coarse channel has."""
        return self.n_fine // self.fine_average

    @cached_property
    def n_outputs(self) -> int:
        return self.layout.n_channels * self.n_fine // self.channel_average


@dataclass(frozen=True, eq=False)
class PairPlan(Plan):
    """For antennas off a lattice, whose `grid` is a `single_cell` and plays no part."""

    n_direct_beams: int | None = None  # If None, the visibilities of all pairs are summed.

    @cached_property
    def width(self) -> int:
        return self.n_direct_beams or self.layout.n_antennas**2


def single_cell(n_antennas: int) -> BeamGrid:
    return BeamGrid(off_lattice(np.zeros((n_antennas, 3))), None)
