"""Masks interference and lost samples, by time and channel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.backends.flagging.choice import open_flagger
from gpubeam.backends.flagging.interface import (
    FlagBackend,
    FlagPlan,
    Masks,
    RecentWindows,
    tabulated_powers,
)
from gpubeam.backends.flagging.watch import Geometry, Watch, make_watch, raised
from gpubeam.checks import MAX_ANTENNAS, MAX_CHANNELS, as_count, as_frequencies
from gpubeam.dtypes import FloatArray, Shape
from gpubeam.engine.base import Engine, as_gains, make_layout, make_resources
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.geometry.directions import as_directions
from gpubeam.samples import AXES, Layout
from gpubeam.sensitivity.kurtosis import expected_kurtosis


class Flagger(Engine):
    """Turns each block of voltages into a mask for an engine. Every back end gives the same one.

    A window of about 256 samples of one channel is masked if its power or its spectral kurtosis,
    averaged over all the inputs, stands out, or if one input is far louder than the rest. Each
    input counts in units of its own recent level.
    A rise that all inputs share, up to about as bright as the noise, may be a burst, and is kept.
    With `positions`, so is a brighter one if it is a plane wave from the sky and not the horizon.
    NaNs and runs of zero bytes are masked as lost.

    Parameters
    ----------
    n_antennas, n_channels
        The sizes of the voltages.
    gains : broadcast to (channel, pol, antenna)
        Inputs whose gain is zero are not looked at.
    positions, frequencies
        An `AntennaArray` or (antenna, 3) metres, and (channel,) Hz. To tell where a pulse comes
        from it needs both, and the gains that calibrate the array.
    directions
        Those of the beams. If a pulse could as well come from the horizon as from the sky, it is
        kept only if a beam sees it. The default is the whole sky.

    The other parameters are those of `Beamformer`.
    """

    _backend: FlagBackend

    def __init__(
        self,
        n_antennas: int,
        n_channels: int,
        *,
        n_pol: int = 1,
        gains: ArrayLike | None = None,
        sample_format: str = "complex",
        axes: Sequence[str] = AXES,
        conjugate: bool = False,
        positions: AntennaArray | ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        directions: ArrayLike | None = None,
        backend: str = "auto",
        device: int | None = None,
        self_check: bool = True,
    ) -> None:
        n_antennas = as_count("n_antennas", n_antennas, limit=MAX_ANTENNAS)
        n_channels = as_count("n_channels", n_channels, limit=MAX_CHANNELS)
        layout = make_layout(sample_format, axes, n_channels, n_pol, n_antennas, conjugate)
        self._geometry = _as_geometry(positions, frequencies, layout)
        self._beams = self._as_beams(directions)
        resources = make_resources(1, device, False, self_check, None)
        self._start(layout, resources, gains, backend)
        self._watch = make_watch(self._gains, self._geometry)

    def process(
        self,
        voltages: Any,
        *,
        mask: Any = None,
        spare: Any = None,
        search: Any = None,
        out: Any = None,
        stream: Any = None,
    ) -> Any:
        """A (time, channel) mask, true to keep. Blocks of thousands of samples are judged best.

        It lives where the voltages do. For voltages on a GPU the work is only queued, and the
        arguments that are masks may be on that GPU or on the host.

        Parameters
        ----------
        voltages, out, stream
            As for `Beamformer.process`.
        mask : (time, channel) bool
            What is false here stays false.
        spare : (time, channel) bool
            True where a burst is known to be. There no plane wave is masked for being bright.
        search : (time, channel) bool
            Where it is false, bright pulses are masked even if they come from the sky.
        """
        self._claim()
        try:
            masks = Masks(mask, spare, search)
            return self._backend.process(voltages, masks, out, stream, self._weights(), self._beams)
        finally:
            self._lock.release()

    def set_gains(self, gains: ArrayLike | None) -> None:
        """Uses these gains from the next block on. Safe from any thread."""
        watch = make_watch(as_gains(gains, self._layout), self._geometry)
        self._backend.stage_watch(watch)
        self._watch = watch

    def set_directions(self, directions: ArrayLike | None) -> None:
        """Takes the beams to point here from the next block on. Safe from any thread."""
        beams = self._as_beams(directions)
        self._backend.stage_beams(beams)
        self._beams = beams

    def reset(self) -> None:
        """Forgets the levels, so that the next block starts a new stream."""
        with self._lock:
            self._backend.n_seen = 0

    def _as_beams(self, directions: ArrayLike | None) -> FloatArray | None:
        if directions is None:
            return None
        if self._geometry is None:
            raise ValueError("a flagger's directions need its positions and frequencies")
        return raised(as_directions(directions))

    def _open_backend(self) -> FlagBackend:
        bounds = expected_kurtosis(tabulated_powers(), self._layout.sample_format)
        plan = FlagPlan(self._layout, np.stack(bounds, axis=1, dtype=np.float32))
        return open_flagger(self._requested_backend, plan, self._resources)

    def _weights(self) -> Watch:
        return self._watch

    def _output_shape(self, n_samples: int) -> Shape:
        return n_samples, self._layout.n_channels

    def _save_stream(self) -> RecentWindows:
        return self._backend.save()

    def _restore_stream(self, saved: RecentWindows) -> None:
        self._backend.restore(saved)


def _as_geometry(
    positions: AntennaArray | ArrayLike | None, frequencies: ArrayLike | None, layout: Layout
) -> Geometry | None:
    if positions is None and frequencies is None:
        return None
    if positions is None or frequencies is None:
        raise ValueError("a flagger needs both positions and frequencies, or neither")
    metres = as_positions(positions)
    band = as_frequencies(frequencies)
    if (len(metres), len(band)) != (layout.n_antennas, layout.n_channels):
        raise ValueError(
            f"there are {len(metres):,} positions and {len(band):,} frequencies, "
            f"for {layout.n_antennas:,} antennas and {layout.n_channels:,} channels"
        )
    return Geometry(metres, band)
