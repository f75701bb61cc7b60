"""Masks interference and lost samples, by time and channel."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.backends.base import check_host_block
from gpubeam.backends.cpu.flagging.lost import compact, find_lost
from gpubeam.backends.cpu.flagging.sky import Wavefronts
from gpubeam.checks import MAX_ANTENNAS, MAX_CHANNELS, as_count, as_frequencies, as_host, check_mask
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray
from gpubeam.engine.base import as_gains, make_layout
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.geometry.directions import as_directions
from gpubeam.samples import AXES, Layout, decode_items, split_items
from gpubeam.sensitivity.kurtosis import expected_kurtosis, kurtosis_variance

WINDOW = 256  # samples that are judged together
MIN_SAMPLES = 16  # in a window, for it to be judged
N_WATCHED = 32  # antennas, or up to twice that, spread over the array
N_REMEMBERED = 64  # windows, whose median is an input's level
WEAKEST = 0.1  # mean power, below which an input's integer samples are nearly all zero
THRESHOLD = 5.0  # σ
SMALLEST_RISE = 0.1  # of the power, below which it may be the sky or the receivers
# What a burst as bright as the noise at each antenna does to a window, at most.
BURST_RISE, BURST_KURTOSIS = 1.2, 0.3
FEWEST_SHARING = 0.4  # of the other inputs, that must see a burst beside the loudest one


class Flagger:
    """Turns each block of voltages into a mask for an engine. It runs on the CPU.

    A window of about 256 samples of one channel is masked if its power or its spectral kurtosis,
    averaged over the inputs, stands out. Each input counts in units of its own recent level.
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
    ) -> None:
        n_antennas = as_count("n_antennas", n_antennas, limit=MAX_ANTENNAS)
        n_channels = as_count("n_channels", n_channels, limit=MAX_CHANNELS)
        self._layout = make_layout(sample_format, axes, n_channels, n_pol, n_antennas, conjugate)
        self._watched = slice(None, None, max(1, n_antennas // N_WATCHED))
        self._wavefronts = _make_wavefronts(positions, frequencies, self._layout)
        self.set_gains(gains)
        self.set_directions(directions)
        self.reset()

    def set_gains(self, gains: ArrayLike | None) -> None:
        """Uses these gains from the next block on. Safe from any thread."""
        values, shape = as_gains(gains, self._layout), tuple(self._layout.sizes.values())
        self._gains = np.broadcast_to(values, shape), np.broadcast_to(values != 0, shape)

    def set_directions(self, directions: ArrayLike | None) -> None:
        """Takes the beams to point here from the next block on. Safe from any thread."""
        if directions is not None and self._wavefronts is None:
            raise ValueError("a flagger's directions need its positions and frequencies")
        self._directions = None if directions is None else as_directions(directions)

    def reset(self) -> None:
        """Forgets the levels, so that the next block starts a new stream."""
        self._history: list[tuple[FloatArray, FloatArray] | None] = [None] * self._layout.n_channels

    def process(
        self, voltages: Any, *, mask: Any = None, spare: Any = None, search: Any = None
    ) -> BoolArray:
        """A (time, channel) mask, true to keep. Blocks of thousands of samples are judged best.

        What is false in `mask` stays false. Where `spare`, also (time, channel), is true, a burst
        is known to be, and no plane wave is masked for being bright. Where `search` is false,
        bright pulses are masked even if they come from the sky.
        """
        layout = self._layout
        voltages, mask, n_times, encoding = check_host_block(layout, voltages, mask)
        shape = (n_times, layout.n_channels)
        spare = np.broadcast_to(False, shape) if spare is None else as_host("spare", spare)
        search = np.broadcast_to(True, shape) if search is None else as_host("search", search)
        for given in (spare, search):
            check_mask(given, *shape)
        keep = np.ones(shape, bool) if mask is None else mask.copy()
        samples = layout.to_standard(voltages)
        gains, live = self._gains
        starts = range(0, max(1, n_times - WINDOW // 2 + 1), WINDOW)
        windows = [slice(*ends) for ends in itertools.pairwise([*starts, n_times])]
        for channel in np.flatnonzero(keep.any(axis=0) & live.any(axis=(1, 2))):
            watched = compact(samples[:, channel, :, self._watched])
            keep[:, channel] &= ~find_lost(
                samples[:, channel], watched, live[channel], self._watched
            )
            judge = _Channel(
                watched, encoding, keep[:, channel], windows, live[channel][:, self._watched]
            )
            self._history[channel] = judge.weigh(self._history[channel], layout.sample_format)
            for window in judge.suspects():
                times = windows[window]
                pol = judge.pol_of_burst(window)
                if pol is None:
                    keep[times, channel] = False
                    continue
                if spare[times, channel].any() or judge.is_faint(window):
                    continue
                items = samples[times, channel, pol][keep[times, channel]]
                keep[times, channel] &= search[times, channel].any() and self._is_from_the_sky(
                    items, encoding, gains[channel, pol], channel
                )
        return keep

    def _is_from_the_sky(
        self, items: AnyArray, encoding: int, gains: ComplexArray, channel: int
    ) -> bool:
        """Judges a pulse in one polarization's (time, antenna) samples."""
        if self._wavefronts is None:
            return False
        core = self._wavefronts.core(np.flatnonzero(gains))
        values = decode_items(items[:, core], encoding, self._layout.conjugate) * gains[core]
        levels = np.linalg.norm(values.astype(complex), axis=0)
        is_heard = levels > 0
        if not is_heard.any():
            return False
        _, wave = _strongest_wave(values[:, is_heard] / levels[is_heard])
        phasors = np.exp(1j * np.angle(wave))
        return self._wavefronts.is_from_the_sky(phasors, core[is_heard], channel, self._directions)


def _make_wavefronts(
    positions: AntennaArray | ArrayLike | None, frequencies: ArrayLike | None, layout: Layout
) -> Wavefronts | None:
    if positions is None and frequencies is None:
        return None
    if positions is None or frequencies is None:
        raise ValueError("a flagger needs both positions and frequencies, or neither")
    metres, band = as_positions(positions), as_frequencies(frequencies)
    if (len(metres), len(band)) != (layout.n_antennas, layout.n_channels):
        raise ValueError(
            f"there are {len(metres):,} positions and {len(band):,} frequencies, "
            f"for {layout.n_antennas:,} antennas and {layout.n_channels:,} channels"
        )
    return Wavefronts(metres, band)


class _Channel:
    """The statistics of one channel's windows, over the inputs that are watched."""

    def __init__(
        self, items: AnyArray, encoding: int, keep: BoolArray, windows: list[slice], live: BoolArray
    ) -> None:
        self._items = items
        self._encoding = encoding
        self._keep = keep.copy()
        self._windows = windows
        self._counts = _window_sums(keep, len(windows))[:, None]
        with np.errstate(all="ignore"):
            power = _powers(items, encoding)
            power[~keep] = 0
            self._power, self._squares = (
                _window_sums(values, len(windows)).reshape(len(windows), -1)
                / self._counts.astype(float)
                for values in (power, power * power)
            )
        weakest = 0 if items.dtype.kind == "c" else WEAKEST
        self._is_used = live.ravel() & (self._power > weakest) & (self._counts >= MIN_SAMPLES)
        self._is_used &= np.isfinite(self._squares)

    def weigh(
        self, history: tuple[FloatArray, FloatArray] | None, sample_format: str
    ) -> tuple[FloatArray, FloatArray]:
        """Compares each window with the recent ones, and gives those that the next block needs."""
        counts, n_inputs = self._counts[:, 0].clip(2), self._is_used.sum(axis=1).clip(1)
        power = np.where(self._is_used, self._power, 1.0)

        def mean(values: FloatArray) -> FloatArray:
            return np.asarray(np.where(self._is_used, values, 0).sum(axis=1) / n_inputs)

        kurtosis = mean(self._squares / power**2 - 1) * (counts + 1) / (counts - 1)
        low, high = map(mean, expected_kurtosis(power, sample_format))
        self._kurtosis = kurtosis - kurtosis.clip(low, high)
        powers, kurtoses = np.where(self._is_used, power, np.nan), kurtosis - (low + high) / 2
        kurtoses[~self._is_used.any(axis=1)] = np.nan
        if history is not None:
            powers, kurtoses = np.vstack([history[0], powers]), np.append(history[1], kurtoses)
        self._level = _median(powers)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of windows with no input
            rises = np.nanmean(powers / self._level, axis=1) - 1
        self._rise = np.nan_to_num(rises[-len(counts) :])
        # A bright source that all inputs share makes them vary together, and so by more.
        self._rise_error = np.fmax((counts * n_inputs) ** -0.5, _scatter(rises))
        self._kurtosis_error = np.fmax(
            np.sqrt(kurtosis_variance(counts) / n_inputs), _scatter(kurtoses)
        )
        self._skewness = 10 / np.sqrt(counts * n_inputs)
        return powers[-N_REMEMBERED:], kurtoses[-N_REMEMBERED:]

    def suspects(self) -> list[int]:
        is_loud = self._rise > np.maximum(THRESHOLD * self._rise_error, SMALLEST_RISE)
        # The kurtosis of few samples has a long upper tail.
        highest = (THRESHOLD + self._skewness * (THRESHOLD**2 - 1) / 6) * self._kurtosis_error
        is_odd = (self._kurtosis > highest) | (self._kurtosis < -THRESHOLD * self._kurtosis_error)
        return list(map(int, np.flatnonzero(is_loud | is_odd)))

    def is_faint(self, window: int) -> bool:
        """Whether a burst that is no brighter than the noise could explain the window."""
        highest_kurtosis = BURST_KURTOSIS + self._kurtosis_margin(window)
        return bool(self._rise[window] < BURST_RISE and self._kurtosis[window] < highest_kurtosis)

    def pol_of_burst(self, window: int) -> int | None:
        """The polarization in which the window's excess is one noise-like wave that all see.

        It is None for a tone, for noise of each input's own, and for one loud input.
        """
        if self._kurtosis[window] < -self._kurtosis_margin(window):
            return None
        times = self._windows[window]
        values = decode_items(self._items[times][self._keep[times]], self._encoding)
        is_used = self._is_used[window].reshape(values.shape[1:])
        levels = np.where(is_used, self._level.reshape(is_used.shape), 1)
        values = np.where(is_used, values, 0) / np.sqrt(levels)
        waves = [_strongest_wave(own) for own in values.swapaxes(0, 1)]
        pol = int(np.argmax([power for power, _ in waves]))
        power, wave = waves[pol]

        n_antennas = is_used[pol].sum()
        of_noise = (1 + np.sqrt(n_antennas / len(values))) ** 2
        is_one_wave = power > max(1.15 * of_noise, 1 + 0.5 * n_antennas * self._rise[window])
        n_sharing = 1 / np.sum(np.abs(wave) ** 4)
        is_shared = n_antennas == 1 or n_sharing - 1 > FEWEST_SHARING * (n_antennas - 1)
        return pol if is_one_wave and is_shared else None

    def _kurtosis_margin(self, window: int) -> float:
        """How far noise may move the kurtosis. Inputs that share a source share its kurtosis."""
        rise = max(self._rise[window], 0)
        shared = (rise / (1 + rise)) ** 2 * np.sqrt(kurtosis_variance(self._counts[window, 0]))
        return float(THRESHOLD * np.hypot(self._kurtosis_error[window], shared))


def _strongest_wave(values: ComplexArray) -> tuple[float, ComplexArray]:
    """The power and the unit vector of the largest principal component of (time, antenna)."""
    values = values.astype(complex)
    powers, vectors = np.linalg.eigh(values.T @ values.conj() / len(values))
    return float(powers[-1]), vectors[:, -1]


def _powers(items: AnyArray, encoding: int) -> AnyArray:
    """A 4-bit sample's power fits in a byte and its square in two, and small types are quickest."""
    if items.itemsize == 1:
        real, imaginary = (part.view(np.uint8) for part in split_items(items, encoding))
        return np.asarray(real * real + imaginary * imaginary, np.uint16)
    real, imaginary = (np.square(part, dtype=np.float32) for part in split_items(items, encoding))
    return np.asarray(real + imaginary)


def _window_sums(values: AnyArray, n_windows: int) -> AnyArray:
    """Along the first axis. The last window takes all that is left."""
    split, dtype = (n_windows - 1) * WINDOW, np.float32 if values.dtype.kind == "f" else np.int32
    whole = values[:split].reshape(n_windows - 1, WINDOW, *values.shape[1:]).sum(1, dtype)
    return np.concatenate([whole, values[split:].sum(0, dtype, keepdims=True)])


def _median(values: FloatArray) -> FloatArray:
    """Along the first axis, of what is not NaN. Of two middle values it takes the lower."""
    n_known = np.isfinite(values).sum(axis=0, keepdims=True)
    middle = np.maximum(n_known - 1, 0) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0])


def _scatter(values: FloatArray) -> float:
    """A standard deviation that outliers do not raise, or NaN if there are too few values."""
    if np.isfinite(values).sum() < 4:
        return np.nan
    return float(1.4826 * _median(np.abs(values - _median(values))))
