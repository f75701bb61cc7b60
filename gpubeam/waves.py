"""Simulated waves that reach each input at a time of its own, even within one channel."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpubeam.dtypes import ComplexArray, FloatArray, IntArray, Shape

# Samples on each side from which a wave is interpolated. With so many, a delay is true over all
# but the outer hundredth of a channel at each edge, and under 1% of the power is lost there.
REACH = 128
MAX_SPREAD = 2**13  # samples between the earliest input and the latest, which bounds the memory
SEGMENT = 256  # samples that are drawn from one generator


def gaussian(generator: np.random.Generator, shape: Shape) -> ComplexArray:
    """Complex noise of unit power."""
    components = generator.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(0.5))
    return components.view(np.complex64)[..., 0]


def endless_noise(key: tuple[int, int], times: IntArray, shape: Shape) -> ComplexArray:
    """Noise (time, *shape) at successive times. Each value depends only on the key and its time."""
    first, skipped = divmod(int(times[0]), SEGMENT)
    segments = []
    for number in range(first, int(times[-1]) // SEGMENT + 1):
        # Times may be negative, and seeds may not.
        generator = np.random.default_rng([*key, number % 2**64])
        segments.append(gaussian(generator, (SEGMENT, *shape)))
    return np.concatenate(segments)[skipped : skipped + len(times)]


class DelayLines:
    """Delays a wave by a number of samples (pol, antenna), which need not be whole."""

    def __init__(self, delays: FloatArray) -> None:
        if np.ptp(delays) > MAX_SPREAD:
            raise ValueError(
                f"the inputs' delays differ by {np.ptp(delays):.3g} samples, and at most "
                f"{MAX_SPREAD} can be simulated; positions are in metres, and delays in seconds"
            )
        self._longest = math.ceil(delays.max()) + REACH
        self._shortest = math.floor(delays.min()) - REACH
        lags = np.arange(self._longest, self._shortest - 1, -1)
        offsets = lags[:, None] - delays[:, None, :]
        window = np.cos(np.pi / 2 * np.clip(offsets / REACH, -1, 1)) ** 2
        self._taps = (np.sinc(offsets) * window).astype(np.complex64)  # (pol, lag, antenna)

    def times_needed(self, times: IntArray) -> IntArray:
        """Those of the wave that reach the inputs at these successive times."""
        return np.arange(times[0] - self._longest, times[-1] - self._shortest + 1)

    def delay(self, wave: ComplexArray) -> ComplexArray:
        """From (time, channel, pol) at `times_needed` to (time, channel, pol, antenna)."""
        _, n_lags, n_antennas = self._taps.shape
        stretches = sliding_window_view(wave, n_lags, axis=0)
        delayed = np.empty((*stretches.shape[:3], n_antennas), np.complex64)
        for channel, pol in np.ndindex(wave.shape[1:]):
            own = np.ascontiguousarray(stretches[:, channel, pol])
            delayed[:, channel, pol] = own @ self._taps[pol]
        return delayed
