"""Tied-array voltage beams."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from gpubeam.backends.choice import open_tied
from gpubeam.checks import as_frequencies
from gpubeam.dtypes import ComplexArray, FloatArray, Shape
from gpubeam.engine.base import Engine, make_layout, make_resources
from gpubeam.engine.delay_warning import DelayCheck
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.geometry.directions import as_directions, as_phase_centre
from gpubeam.samples import AXES
from gpubeam.weights.steering import steering_table


class _TiedAim(NamedTuple):
    phase_centre: FloatArray | None
    offsets: FloatArray  # the directions, less the phase centre
    steering: ComplexArray


class TiedArrayBeamformer(Engine):
    """Forms complex voltage beams toward a few directions, for antennas on a lattice or not.

    A beam is Σ_a gain_a x_a exp(-2πi f p_a·s / c) / √n_antennas, so its mean square is the beam
    that `Beamformer` gives, and its phase refers to the origin of the positions. `process` gives
    complex64 (time, channel, pol, beam), which is zero where the mask is false.

    Parameters
    ----------
    array : AntennaArray or (n_antennas, 3)
        Metres east, north and up. An array from `from_positions` keeps its residuals here.
    sample_time
        Seconds between samples, for `delay_loss`. By default the channels' spacing tells.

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
        phase_centre: ArrayLike | None = None,
        sample_time: float | None = None,
    ) -> None:
        self._positions, self._frequencies = as_positions(array), as_frequencies(frequencies)
        n_channels, n_antennas = len(self._frequencies), len(self._positions)
        layout = make_layout(sample_format, axes, n_channels, n_pol, n_antennas, conjugate)
        resources = make_resources(threads, device, False, self_check, tile_bytes)
        self._delay_check = DelayCheck(self._positions, self._frequencies, sample_time=sample_time)
        self._aim = self._steer(directions, as_phase_centre(phase_centre))
        self._start(layout, resources, gains, backend)
        self._warn_of_delays()

    def _open_backend(self) -> Any:
        return open_tied(self._requested_backend, self._layout, self._resources)

    def _weights(self) -> ComplexArray:
        return self._aim.steering

    def _output_shape(self, n_samples: int) -> Shape:
        n_channels, _, n_beams = self._aim.steering.shape
        return n_samples, n_channels, self._layout.n_pol, n_beams

    def set_directions(
        self, directions: ArrayLike, *, phase_centre: ArrayLike | None = None
    ) -> None:
        """Uses these directions from the next block on. Safe from any thread.

        Without `phase_centre`, the present one stays.
        """
        take_up = self._prepare_directions(directions, as_phase_centre(phase_centre))
        take_up()
        self._warn_of_delays()

    @property
    def delay_loss(self) -> float:
        """The worst share of a source's power that is lost to the delay across the array."""
        return self._delay_check.loss(self._aim.offsets)

    def _warn_of_delays(self) -> None:
        cure = "use narrower channels, or gpubeam.tie, which applies true delays"
        self._delay_check.warn(self.delay_loss, cure)

    def _prepare_directions(
        self, directions: ArrayLike, phase_centre: FloatArray | None
    ) -> Callable[[], None]:
        """As `Beamformer` has."""
        centre = self._aim.phase_centre if phase_centre is None else phase_centre
        aim = self._steer(directions, centre)
        self._backend.stage_weights(aim.steering)

        def take_up() -> None:
            self._aim = aim

        return take_up

    def _steer(self, directions: ArrayLike, centre: FloatArray | None) -> _TiedAim:
        vectors = as_directions(directions)
        offsets = vectors if centre is None else vectors - centre
        scale = len(self._positions) ** -0.5
        steering = steering_table(self._positions, self._frequencies, offsets, scale)
        return _TiedAim(centre, offsets, steering)
