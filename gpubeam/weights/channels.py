"""Fine channels: where they lie, the window that makes them, and the loss from merging them."""

from typing import Any

import numpy as np

from gpubeam.checks import as_real, as_scalar
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import path_turns
from gpubeam.weights.lags import sum_lags
from gpubeam.weights.windows import Aperture, named_window


def signed_width(frequencies: FloatArray, channel_width: Any) -> float:
    """The coarse channels' width in Hz, negative if fine channels are to fall in frequency."""
    steps = np.diff(frequencies)
    if channel_width is None:
        width = float(steps.mean()) if steps.size else 0.0
        if width == 0 or np.abs(steps - width).max() > 1e-3 * abs(width):
            raise ValueError(
                "upchannelize needs the channels' width: give channel_width in Hz, "
                "or two or more evenly spaced frequencies"
            )
        return width
    width = as_scalar("channel_width", as_real("channel_width", channel_width, "Hz"))
    # Anything narrower than this is a width in MHz.
    if not 100 <= abs(width) <= 2 * frequencies.min():
        raise ValueError(
            f"channel_width must be in Hz, from 100 to twice the lowest frequency, got {width}"
        )
    in_order = steps.size and (steps.min() > 0 or steps.max() < 0)
    return float(np.copysign(width, steps[0])) if in_order else width


def fine_frequencies(frequencies: FloatArray, n_fine: int, width: float) -> FloatArray:
    return np.add.outer(frequencies, ((np.arange(n_fine) + 0.5) / n_fine - 0.5) * width).ravel()


def _prototype(n_fine: int, pfb_taps: int) -> FloatArray:
    """The filter of one fine channel. Its squares sum to 1, so white noise keeps its level."""
    times = np.arange(n_fine * pfb_taps)
    shape: FloatArray = np.ones(n_fine)
    if pfb_taps > 1:
        shape = np.sinc((times + 0.5) / n_fine - pfb_taps / 2) * named_window(
            "hann", times, len(times)
        )
    return np.asarray(shape / np.linalg.norm(shape))


def spectrum_window(n_fine: int, pfb_taps: int) -> ComplexArray:
    """Weights on time samples; folded modulo `n_fine`, their DFT is the rising fine channels."""
    turns = (0.5 / n_fine - 0.5) * np.arange(n_fine * pfb_taps)
    return np.asarray(_prototype(n_fine, pfb_taps) * np.exp(-2j * np.pi * turns), np.complex64)


def real_spectrum_window(n_fine: int, pfb_taps: int) -> FloatArray:
    """The same at half the cost, for a DFT that is shifted by half a bin if `n_fine` is even.

    Bin k is then rising fine channel (k + n_fine // 2) mod n_fine. From one tap to the next, a
    half bin turns by half a turn.
    """
    signs = (-1 if n_fine % 2 == 0 else 1) ** np.arange(pfb_taps).repeat(n_fine)
    window: FloatArray = _prototype(n_fine, pfb_taps) * signs
    return window.astype(np.float32)


def smearing_loss(aperture: Aperture, groups: FloatArray, directions: FloatArray) -> float:
    """The share of a source's peak that is lost by regridding a group at its mean frequency.

    It is computed for the widest of the groups (n, channels in each) and the direction in which
    the array is deepest, which is the worst case for any loss small enough to accept.
    """
    array = aperture.array
    offsets = groups - groups.mean(axis=1, keepdims=True)
    widest = offsets[offsets.var(axis=1).argmax()]
    spread = np.cov(array.positions.T, ddof=0)
    deepest = directions[((directions @ spread) * directions).sum(axis=1).argmax()]
    steps = path_turns(array.basis, widest, deepest[None])[:, 0]
    return max(0.0, float(1 - sum_lags(aperture.response, steps).mean() / aperture.response.sum()))
