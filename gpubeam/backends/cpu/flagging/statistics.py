"""Finds the windows whose power or spectral kurtosis stands out from the recent ones.

For the M powers P of one input in one window, the spectral kurtosis is
(M + 1)/(M - 1) (M ΣP²/(ΣP)² - 1), which is 1 for Gaussian noise (Nita and Gary 2010).
Arrays have the axes (channel, window), and then (pol × antenna) if they describe single inputs.
"""

from dataclasses import dataclass

import numpy as np

from gpubeam.backends.flagging import rules
from gpubeam.backends.flagging.interface import FlagPlan
from gpubeam.dtypes import AnyArray, BoolArray, FloatArray, IntArray

MEDIAN = 50  # its percentile


@dataclass(frozen=True, eq=False)
class Measured:
    """Single inputs in each window."""

    counts: IntArray  # (channel, window) samples that are kept
    powers: FloatArray  # float32 means; NaN for an input that is not judged
    peakedness: FloatArray  # M ΣP²/(ΣP)² - 1; zero for an input that is not judged


def measure(sums: FloatArray, counts: IntArray, live: BoolArray, *, is_integer: bool) -> Measured:
    """`sums` has a first axis for P and P², and `live` is (channel, input)."""
    total, total_of_squares = sums
    n_samples = counts[..., None]
    with np.errstate(all="ignore"):
        powers = (total / n_samples).astype(np.float32)
        peakedness = n_samples * total_of_squares / total**2 - 1
    is_judged = live[:, None] & (n_samples >= rules.MIN_SAMPLES)
    if is_integer:
        is_judged = is_judged & (rules.WEAKEST_ONE_IN * total > n_samples)
    else:
        is_judged = is_judged & np.isfinite(powers) & (powers >= np.finfo(np.float32).tiny)
    powers[~is_judged] = np.nan
    peakedness[~is_judged] = 0
    return Measured(counts, powers, peakedness)


class WindowStatistics:
    """Compares each window, averaged over its inputs, with the recent ones.

    `earlier_powers` and `earlier_trends` are the filled slots of a `RecentWindows`.
    """

    def __init__(
        self,
        measured: Measured,
        earlier_powers: FloatArray,
        earlier_trends: FloatArray,
        plan: FlagPlan,
    ) -> None:
        is_judged = ~np.isnan(measured.powers)
        n_inputs = is_judged.sum(axis=2)
        self._counts = measured.counts.clip(2)

        def mean(values: FloatArray) -> FloatArray:
            total = np.sum(values, axis=2, where=is_judged, dtype=float)
            return np.asarray(total / n_inputs.clip(1))

        # Each is (channel, input).
        self.levels, ceilings = _percentiles(
            earlier_powers, measured.powers, [MEDIAN, rules.CEILING_PERCENTILE]
        )
        with np.errstate(over="ignore"):
            ratios = measured.powers / self.levels[:, None]
            loudest = np.fmax.reduce(measured.powers / ceilings[:, None], axis=2)
        self.rise = np.where(n_inputs > 0, mean(ratios) - 1, 0)
        # In a bright burst most inputs may clip, so that a weak one rises far more than the rest.
        is_loud = loudest > rules.LOUD_INPUT * (1 + self.rise.clip(0))
        self.has_loud_input = is_loud & (self.rise < rules.BURST_RISE)

        kurtosis = mean(measured.peakedness) * (self._counts + 1) / (self._counts - 1)
        keys = _power_keys(measured.powers)
        low, high = (mean(bound.take(keys)) for bound in plan.kurtosis_of_noise.T)
        self._excess = kurtosis - kurtosis.clip(low, high)

        self.trends = np.stack([self.rise, kurtosis - (low + high) / 2], axis=2, dtype=np.float32)
        self.trends[n_inputs == 0] = np.nan
        # A bright source that all inputs share makes them vary together, and so by more.
        scatter = _scatter(earlier_trends, self.trends)
        n_independent = n_inputs.clip(1, rules.MOST_INDEPENDENT)
        self._n_values = self._counts * n_independent
        self._rise_error = np.fmax(self._n_values**-0.5, scatter[:, :1])
        of_noise = np.sqrt(kurtosis_variance(self._counts) / n_independent)
        self._kurtosis_error = np.fmax(of_noise, scatter[:, 1:])

    def find_suspects(self) -> BoolArray:
        is_loud = self.rise > np.maximum(rules.THRESHOLD * self._rise_error, rules.SMALLEST_RISE)
        # The kurtosis of few samples has a long upper tail. This is its Cornish-Fisher expansion.
        skewness = rules.KURTOSIS_SKEWNESS / np.sqrt(self._n_values)
        upper_threshold = rules.THRESHOLD + skewness * (rules.THRESHOLD**2 - 1) / 6
        is_spiky = self._excess > upper_threshold * self._kurtosis_error
        is_flat = self._excess < -rules.THRESHOLD * self._kurtosis_error
        return np.asarray(is_loud | is_spiky | is_flat | self.has_loud_input)

    def find_tones(self) -> BoolArray:
        """True where the power is steadier than that of any burst."""
        return np.asarray(self._excess < -self._kurtosis_margin())

    def find_faint(self) -> BoolArray:
        """True where a burst that is no brighter than the noise could explain the window."""
        highest_excess = rules.BURST_KURTOSIS + self._kurtosis_margin()
        return np.asarray((self.rise < rules.BURST_RISE) & (self._excess < highest_excess))

    def _kurtosis_margin(self) -> FloatArray:
        """How far noise may move the kurtosis. Inputs that share a source share its kurtosis."""
        share_of_source = 1 - 1 / (1 + self.rise.clip(0))
        shared = share_of_source**2 * np.sqrt(kurtosis_variance(self._counts))
        return np.asarray(rules.THRESHOLD * np.hypot(self._kurtosis_error, shared))


def kurtosis_variance(n_samples: IntArray) -> FloatArray:
    m = np.asarray(n_samples, float)
    return np.asarray(4 * m**2 / ((m - 1) * (m + 2) * (m + 3)))


def _power_keys(powers: FloatArray) -> IntArray:
    """Rows of the plan's table of the kurtosis."""
    keys = (powers.view(np.int32) >> rules.POWER_SHIFT) - rules.FIRST_POWER_KEY
    return np.asarray(keys.clip(0, rules.N_POWER_KEYS - 1), np.intp)


def _percentiles(earlier: FloatArray, present: FloatArray, wanted: list[int]) -> list[FloatArray]:
    """Over the windows of both, of what is not NaN. Between two values it takes the lower."""
    n_channels, n_earlier, n_series = earlier.shape
    n_windows = n_earlier + present.shape[1]
    series: AnyArray = np.empty((n_channels, n_series, n_windows), np.float32)
    series[..., :n_earlier] = earlier.swapaxes(1, 2)
    series[..., n_earlier:] = present.swapaxes(1, 2)
    series.sort()  # NaNs go to the end.
    if not np.isnan(series[..., -1]).any():
        return [series[..., (n_windows - 1) * percent // 100].copy() for percent in wanted]
    last = np.maximum(np.count_nonzero(~np.isnan(series), axis=2, keepdims=True) - 1, 0)
    return [np.take_along_axis(series, last * percent // 100, axis=2)[..., 0] for percent in wanted]


def _scatter(earlier: FloatArray, present: FloatArray) -> FloatArray:
    """A standard deviation that outliers do not raise, or NaN if there are too few windows."""
    middle = _percentiles(earlier, present, [MEDIAN])[0][:, None]
    with np.errstate(invalid="ignore"):  # A rise may be infinite.
        (deviation,) = _percentiles(np.abs(earlier - middle), np.abs(present - middle), [MEDIAN])
    n_known = (~np.isnan(earlier)).sum(axis=1) + (~np.isnan(present)).sum(axis=1)
    is_enough = n_known >= rules.FEWEST_FOR_SCATTER
    return np.where(is_enough, rules.SIGMA_PER_DEVIATION * deviation, np.nan)
