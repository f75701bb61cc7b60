"""Fine channels: where they lie, the window that makes them, and the loss from merging them."""

import warnings
from typing import Any

import numpy as np

from gpubeam.checks import as_real, as_scalar, as_size
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import path_turns
from gpubeam.names import option
from gpubeam.weights.lags import sum_lags
from gpubeam.weights.windows import Aperture, named_window


def stored_precision(frequencies: FloatArray) -> float:
    """The rounding in Hz that frequencies may have had: that of float32, if they fit it."""
    for unit in (1, 1e3, 1e6, 1e9):
        values = frequencies / unit
        if np.allclose(values.astype(np.float32), values, rtol=1e-15, atol=0):
            return float(np.spacing(np.float32(values.max()))) * unit
    return 1.0 if (frequencies == np.rint(frequencies)).all() else 0.0


def even_step(frequencies: FloatArray, precision: float) -> float | None:
    """The step between evenly spaced frequencies, or None if they are not so."""
    steps = np.diff(frequencies)
    step = float(steps.mean()) if steps.size else 0.0
    slack = max(1e-3 * abs(step), min(1.5 * precision, 0.4 * abs(step)))
    return step if step and np.abs(steps - step).max() <= slack else None


def warn_of_gaps(frequencies: FloatArray, channel_average: int, width: float | None) -> None:
    """Warns if an average takes in channels from both sides of a gap in the band.

    Without the channels' `width`, a gap is a step beyond the one that most channels have.
    """
    steps = np.abs(np.diff(frequencies))
    if channel_average == 1 or not steps.size:
        return
    if width is None:
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        is_regular = 2 * np.isclose(steps, usual, rtol=0.1).sum() > len(steps)
        width = usual if is_regular else 10 * usual
    groups = np.sort(frequencies.reshape(-1, channel_average), axis=1)
    gaps = np.argwhere(np.diff(groups, axis=1) > 1.5 * abs(width))
    if len(gaps):
        group, place = gaps[0]
        low, high = groups[group, place : place + 2] / 1e6
        warnings.warn(
            f"{option('channel_average', channel_average)} averages across the gap from {low:.9g} "
            f"to {high:.9g} MHz, and labels the result with a frequency in between",
            stacklevel=3,
        )


def signed_width(frequencies: FloatArray, channel_width: Any) -> float:
    """The coarse channels' width in Hz, negative if fine channels are to fall in frequency."""
    steps = np.diff(frequencies)
    if channel_width is None:
        width = even_step(frequencies, stored_precision(frequencies))
        if width is None:
            raise ValueError(
                f"{option('upchannelize')} needs the channels' width: give "
                f"{option('channel_width')} in Hz, or two or more evenly spaced frequencies"
            )
        return width
    width = as_scalar("channel_width", as_real("channel_width", channel_width, "Hz"))
    # Anything narrower than this is a width in MHz.
    if not 100 <= abs(width) <= 2 * frequencies.min():
        raise ValueError(
            f"{option('channel_width')} must be in Hz, from 100 to twice the lowest frequency, "
            f"got {width}"
        )
    in_order = steps.size and (steps.min() > 0 or steps.max() < 0)
    return float(np.copysign(width, steps[0])) if in_order else width


def sampled_width(width: float, sample_time: Any) -> float:
    """The band that a coarse channel's samples span, with the sign of the channels' `width`.

    It is wider than `width` if the channels are oversampled. A sample time that differs only by
    its rounding in a header counts as one over the width.
    """
    if sample_time is None:
        return width
    rate = 1 / as_size("sample_time", sample_time, "s")
    return width if np.isclose(rate, abs(width), rtol=2e-3) else float(np.copysign(rate, width))


def fine_frequencies(frequencies: FloatArray, n_fine: int, width: float) -> FloatArray:
    return np.add.outer(frequencies, ((np.arange(n_fine) + 0.5) / n_fine - 0.5) * width).ravel()


def prototype_filter(n_fine: int, pfb_taps: int) -> FloatArray:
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
    return np.asarray(
        prototype_filter(n_fine, pfb_taps) * np.exp(-2j * np.pi * turns), np.complex64
    )


def real_spectrum_window(n_fine: int, pfb_taps: int) -> FloatArray:
    """The same at half the cost, for a DFT that is shifted by half a bin if `n_fine` is even.

    Bin k is then rising fine channel (k + n_fine // 2) mod n_fine. From one tap to the next, a
    half bin turns by half a turn.
    """
    signs = (-1 if n_fine % 2 == 0 else 1) ** np.arange(pfb_taps).repeat(n_fine)
    window: FloatArray = prototype_filter(n_fine, pfb_taps) * signs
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
