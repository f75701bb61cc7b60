"""Tied-array voltage beams."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.backends.choice import open_tied
from gpubeam.checks import MAX_TABLE_BYTES, as_count, as_frequencies, check_limit
from gpubeam.dtypes import Shape
from gpubeam.engine.options import BUSY, as_gains, make_layout, make_resources
from gpubeam.formats import AXES
from gpubeam.geometry.array import AntennaArray, as_positions, steering_vectors
from gpubeam.geometry.directions import as_directions


class TiedArrayBeamformer:
    """Forms complex voltage beams toward a few directions, for antennas on a lattice or not.

    A beam is Σ_a gain_a x_a exp(-2πi f p_a·s / c) / √n_antennas, so its mean square is the beam
    that `Beamformer` gives, and its phase refers to the origin of the positions.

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
        self._layout = make_layout(sample_format, axes, n_channels, n_pol, n_antennas, conjugate)
        self._resources = make_resources(threads, device, False, self_check, tile_bytes)
        self.set_gains(gains)
        self.set_directions(directions)
        self._requested_backend = backend
        self._open()

    def _open(self) -> None:
        self._backend = open_tied(self._requested_backend, self._layout, self._resources)
        self._lock = threading.Lock()

    def process(
        self, voltages: Any, *, mask: Any = None, out: Any = None, stream: Any = None
    ) -> Any:
        """Complex64 (time, channel, pol, beam), zero where masked. See `Beamformer.process`."""
        if not self._lock.acquire(False):
            raise RuntimeError(BUSY)
        try:
            return self._backend.process(voltages, mask, out, stream, self._gains, self._steering)
        finally:
            self._lock.release()

    def output_shape(self, n_samples: int) -> Shape:
        """The shape that `process` returns for this many time samples."""
        n_channels, _, n_beams = self._steering.shape
        n_samples = as_count("n_samples", n_samples, minimum=0)
        return n_samples, n_channels, self._layout.n_pol, n_beams

    def set_gains(self, gains: ArrayLike | None) -> None:
        """Uses these gains from the next block on. Safe from any thread."""
        self._gains = as_gains(gains, self._layout)

    def set_directions(self, directions: ArrayLike) -> None:
        """Uses these directions from the next block on. Safe from any thread."""
        vectors = as_directions(directions)
        shape = (len(self._frequencies), len(self._positions), len(vectors))
        n_bytes = 8 * shape[0] * shape[1] * shape[2]
        check_limit("the weights' size in bytes", n_bytes, MAX_TABLE_BYTES, "use fewer directions")
        steering = np.empty(shape, np.complex64)
        step = max(1, 2**16 // steering[0].size)
        for start in range(0, shape[0], step):
            source = steering_vectors(
                self._positions, self._frequencies[start : start + step], vectors
            )
            steering[start : start + step] = source.conj().swapaxes(1, 2) / np.sqrt(shape[1])
        self._steering = steering

    @property
    def backend(self) -> str:
        """The back end in use: "cuda", "native" or "numpy"."""
        return str(self._backend.name)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_backend": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()
