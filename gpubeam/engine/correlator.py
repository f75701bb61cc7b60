"""Visibilities of every pair of antennas."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from gpubeam.backends.base import Backend
from gpubeam.backends.choice import open_pairs
from gpubeam.backends.plan import MEAN, SEPARATE, PairPlan, single_cell
from gpubeam.checks import MAX_CHANNELS, MAX_MATRIX, MAX_TABLE_BYTES, as_count, check_limit
from gpubeam.engine.base import AveragingEngine, make_layout, make_resources
from gpubeam.samples import AXES
from gpubeam.weights.shaping import Shaping
from gpubeam.weights.steering import Visibilities


class Correlator(AveragingEngine):
    """Turns a stream of channelized voltages into averaged visibilities.

    `process` gives complex64 (time, channel, pol, antenna, antenna), where `V[a, b]` is the mean of
    `x_a conj(x_b)` after the gains. Each polarization is correlated with itself only.

    In averages of 128 samples or more, the "cuda" and "native" back ends sum 4-bit and 8-bit
    samples exactly, as integers, and apply the gains to those sums.

    Parameters
    ----------
    n_antennas, n_channels
        The sizes of the voltages.

    The other parameters are those of `Beamformer`.
    """

    def __init__(
        self,
        n_antennas: int,
        n_channels: int,
        *,
        n_pol: int = 1,
        time_average: int = 1,
        gains: ArrayLike | None = None,
        sample_format: str = "complex",
        axes: Sequence[str] = AXES,
        conjugate: bool = False,
        backend: str = "auto",
        threads: int | None = None,
        device: int | None = None,
        self_check: bool = True,
        tile_bytes: int | None = None,
    ) -> None:
        n = as_count("n_antennas", n_antennas, limit=MAX_MATRIX)
        n_channels = as_count("n_channels", n_channels, limit=MAX_CHANNELS)
        layout = make_layout(sample_format, axes, n_channels, n_pol, n, conjugate)
        check_limit(
            "one time step of visibilities, in bytes,",
            8 * n_channels * layout.n_pol * n**2,
            MAX_TABLE_BYTES,
            "share the channels among several engines",
        )
        products = SEPARATE if layout.n_pol == 2 else MEAN
        self._plan = PairPlan(
            layout, single_cell(n), products, as_count("time_average", time_average)
        )
        # A back end has a product axis only if there are several, and a pol axis is always wanted.
        self._shaping = Shaping((1, n, n)[layout.n_pol - 1 :], regridding=Visibilities())
        resources = make_resources(threads, device, True, self_check, tile_bytes)
        self._start(layout, resources, gains, backend)

    def _open_backend(self) -> Backend:
        return open_pairs(self._requested_backend, self._plan, self._resources, self._shaping)

    def _weights(self) -> Shaping:
        return self._shaping
