"""Tied-array voltage beams."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from gpubeam.backends.choice import open_tied
from gpubeam.checks import as_frequencies
from gpubeam.dtypes import ComplexArray, Shape
from gpubeam.engine.base import Engine, make_layout, make_resources
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.geometry.directions import as_directions
from gpubeam.samples import AXES
from gpubeam.weights.steering import steering_table


class TiedArrayBeamformer(Engine):
    """Forms complex voltage beams toward a few directions, for antennas on a lattice or not.

    A beam is Σ_a gain_a x_a exp(-2πi f p_a·s / c) / √n_antennas, so its mean square is the beam
    that `Beamformer` gives, and its phase refers to the origin of the positions. `process` gives
    complex64 (time, channel, pol, beam), which is zero where the mask is false.

    Parameters
    ----------
    array : AntennaArray or (n_antennas, 3)
        Metres east, north and up. An array from `from_positions` keeps its residuals here.

    The other parameters are those of `Beamformer`.
    """

    def __init__(
        self,
        array: AntennaArray | ArrayLike,
        frequencies: ArrayLike,
        *,
        directions: ArrayLike,
        gains: ArrayLike | None = None,
        n_pol: int = 1,
        sample_format: str = "complex",
        axes: Sequence[str] = AXES,
        conjugate: bool = False,
        backend: str = "auto",
        threads: int | None = None,
        device: int | None = None,
        self_check: bool = True,
        tile_bytes: int | None = None,
    ) -> None:
        self._positions, self._frequencies = as_positions(array), as_frequencies(frequencies)
        n_channels, n_antennas = len(self._frequencies), len(self._positions)
        layout = make_layout(sample_format, axes, n_channels, n_pol, n_antennas, conjugate)
        resources = make_resources(threads, device, False, self_check, tile_bytes)
        self._steering = self._steer(directions)
        self._start(layout, resources, gains, backend)

    def _open_backend(self) -> Any:
        return open_tied(self._requested_backend, self._layout, self._resources)

    def _weights(self) -> ComplexArray:
        return self._steering

    def _output_shape(self, n_samples: int) -> Shape:
        n_channels, _, n_beams = self._steering.shape
        return n_samples, n_channels, self._layout.n_pol, n_beams

    def set_directions(self, directions: ArrayLike) -> None:
        """Uses these directions from the next block on. Safe from any thread."""
        steering = self._steer(directions)
        self._backend.stage_weights(steering)
        self._steering = steering

    def _steer(self, directions: ArrayLike) -> ComplexArray:
        vectors, scale = as_directions(directions), len(self._positions) ** -0.5
        return steering_table(self._positions, self._frequencies, vectors, scale)
