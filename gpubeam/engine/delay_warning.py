"""Warns when an engine's channels are too wide for its array."""

import warnings

import numpy as np

from gpubeam.checks import as_real, as_scalar, as_size
from gpubeam.dtypes import FloatArray
from gpubeam.weights.channels import even_step, stored_precision
from gpubeam.weights.delays import MOST_SILENT_LOSS, delay_loss, geometric_delays

# Hz. Channels that are further apart than this are taken to be picked from a band of narrower ones.
WIDEST_CHANNEL = 2e6


class DelayWarning(RuntimeWarning):
    """One phase for each channel loses a part of a source."""


class DelayCheck:
    """Reckons the loss for any directions, and warns of it once."""

    def __init__(
        self,
        positions: FloatArray,
        frequencies: FloatArray,
        *,
        sample_time: float | None,
        channel_width: float | None = None,
        n_fine: int = 1,
        pfb_taps: int = 1,
    ) -> None:
        self._positions = positions
        self._filter_bank = n_fine, pfb_taps
        self._is_width_stated = sample_time is not None or channel_width is not None
        self._width = _sampled_band(frequencies, sample_time, channel_width)
        self._has_warned = False

    def loss(self, offsets: FloatArray | None) -> float:
        """The worst, for directions less the phase centre. None stands for FFT beams."""
        if self._width == 0 or (offsets is None and not self._is_width_stated):
            return 0.0
        delays = geometric_delays(self._positions, offsets)
        return delay_loss(delays * self._width, *self._filter_bank)

    def warn(self, loss: float, cure: str) -> None:
        if loss <= MOST_SILENT_LOSS or self._has_warned:
            return
        self._has_warned = True
        guess = "" if self._is_width_stated else ", if they are as wide as their spacing,"
        warnings.warn(
            f"channels of {self._width / 1e3:.4g} kHz{guess} are too wide for the delay across "
            f"this array, so beams lose up to {loss:.1%} of a source's power; {cure}",
            DelayWarning,
            stacklevel=4,
        )


def _sampled_band(
    frequencies: FloatArray, sample_time: float | None, channel_width: float | None
) -> float:
    """In Hz, or zero if it is unknown."""
    if sample_time is not None:
        return 1 / as_size("sample_time", sample_time, "s")
    if channel_width is not None:
        return abs(as_scalar("channel_width", as_real("channel_width", channel_width, "Hz")))
    spacing = even_step(np.sort(frequencies), stored_precision(frequencies)) or 0.0
    return spacing if spacing <= WIDEST_CHANNEL else 0.0
