"""Whether an excess is one far plane wave.

Each channel's excess is a table of visibilities, summed on each baseline of the lattice. The
fitted source is taken out, and what is left is turned toward the source and summed over groups of
channels. Its χ² is compared with that of noise, and with what the source explains. docs/method.md
has the formulas.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from gpubeam.dtypes import ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.localization.matched_filter import MatchedFilter, chunks, lag_tables
from gpubeam.weights.lags import lag_phasors, lag_steps, pair_lags, spread_lags

# With more groups, their noise would hide the misfit of a faint burst.
N_GROUPS = 8
# The variance of the noise is taken as known to this share. Inputs are never quite alike.
NOISE_UNCERTAINTY = 0.03
# A fit is doubted if its misfit is this significant, and this share of what it explains. Both are
# needed: phase errors of 0.3 rad are very significant in a bright burst, and only a share of 0.01.
SIGNIFICANT = 5.0
LARGE = 0.1
# On an array with few equal baselines, phase errors leave far more. If nothing is known of the
# gains, errors of up to this many radians rms are not doubted.
UNKNOWN_PHASE_ERROR = 0.55
# Gains that state their error may have drifted by this many radians rms since they were solved.
DRIFT = 0.3
RARELY = 1e-3  # the chance that a few antennas' errors happen to be larger than is allowed for
# A second source that leaves the share LARGE is 0.32 as high as the first. Between the points of a
# map, and with antennas off their cells, it may seem half of that.
LEAST_PEAK = 0.16
PHASE_SIGNIFICANT = 3.0  # σ, above which the phase errors that a burst shows widen its ellipse
# Sets of random phases that are drawn, to learn how an array responds to them. A small filled
# lattice needs the most, since only the few antennas on its rim respond much.
N_PHASE_DRAWS = 40
N_PHASE_DRAWS_IF_SMALL = 128
SMALL_LATTICE = 200  # antennas


class Misfit(NamedTuple):
    """What is left of an excess, beyond noise, once a source is taken out."""

    share: float  # of what the source explains, in χ²
    sigma: float  # its significance
    near_share: float  # the part of `share` that lies within a few beams of the source
    contrast: float  # the source's height over the rms of what is left on the sky
    phase_error: float  # radians rms at each antenna that would explain it; 0 if noise does
    has_deeper_trough: bool  # whether some direction falls by more than the source rises
    is_large: bool  # too large for one far source, and the phase errors of a calibrated array
    # Whether only the allowance for phase errors excuses it, though it has a peak like a source's.
    may_hide_source: bool


class _GroupSums(NamedTuple):
    """Weighted sums over some channels, turned so that the source has phase zero."""

    left: ComplexArray  # (*lags)
    source: FloatArray  # (*lags)
    variance: FloatArray  # (*lags) of `left`, if there is only the receivers' noise
    steady: float  # the χ² that the noise of steady sources adds, times the sum of `variance`
    self_noise: float  # the variance of the phases that noise gives the source, times its height²


class PlaneWaveFit:
    """A far source in one direction, with a power of its own in each channel that has weight."""

    def __init__(self, search: MatchedFilter, weights: FloatArray, direction: FloatArray) -> None:
        self._search = search
        self._weights = weights
        self._direction = direction
        self._channels = np.flatnonzero(weights)
        self._constant_pairs: FloatArray | None = None

    def misfit(self, stated_error: float = 0.0) -> Misfit:
        """`stated_error` is that of the gains' phases in radians rms, or 0 if it is not known."""
        groups = np.array_split(self._channels, min(N_GROUPS, len(self._channels)))
        sums = [self._add_up(group) for group in groups]
        left = explained = freedom = variance = 0.0
        for group, summed in zip(groups, sums, strict=True):
            inverse = _inverse(summed.variance)
            n_values = np.count_nonzero(inverse) - 1
            steady = summed.steady / summed.variance.sum()
            left += np.sum(np.abs(summed.left) ** 2 * inverse) - steady
            explained += np.sum(summed.source**2 * inverse)
            freedom += n_values
            # A sum of few samples has longer tails than a Gaussian.
            tails = 1 + 8 / self._search.n_on[group].sum()
            variance += 2 * n_values * tails + 4 * steady**2
        sigma = (left - freedom) / math.sqrt(variance + (NOISE_UNCERTAINTY * freedom) ** 2 + 1e-30)
        share = max(0.0, left - freedom) / max(explained, 1e-300)
        whole = _add(sums)
        sky = _map(whole.left)
        height = whole.source.sum()
        is_notable = bool(sigma > SIGNIFICANT and share > LARGE)
        allowed_error = _allowed_error(stated_error, self._search.array.n_antennas)
        is_large = is_notable and share > self._share_from_phases(whole, allowed_error)
        return Misfit(
            share=float(share),
            sigma=float(sigma),
            near_share=self._near_share(whole),
            contrast=float(height / max(sky.std(), 1e-300)),
            phase_error=self._phase_error(whole),
            has_deeper_trough=bool(-sky.min() > height),
            is_large=bool(is_large),
            may_hide_source=is_notable and not is_large and _highest_left(sums) > LEAST_PEAK,
        )

    def without_source(self) -> MatchedFilter:
        """The same filter, on the excess that the source leaves."""
        rest = copy.copy(self._search)
        rest.excess = self._search.excess.copy()
        for batch in chunks(len(self._channels), rest.excess[0].size):
            some = self._channels[batch]
            turns = self._turns(some)
            pairs = self._pairs(some)
            shape = self._shape(some, turns, pairs)
            powers = _project(rest.excess[some] * turns, shape, pairs)
            rest.excess[some] -= _each(powers, shape) * shape * turns.conj()
        return rest

    def _add_up(self, channels: IntArray) -> _GroupSums:
        size = self._search.excess[0].size
        pieces = [self._add_up_batch(channels[batch]) for batch in chunks(len(channels), size)]
        return _add(pieces)

    def _add_up_batch(self, some: IntArray) -> _GroupSums:
        search = self._search
        weights = self._weights[some]
        turns = self._turns(some)
        pairs = self._pairs(some)
        shape = self._shape(some, turns, pairs)
        excess = search.excess[some] * turns
        powers = _project(excess, shape, pairs)
        left = excess - _each(powers, shape) * shape

        # The receivers' noise may have risen by more than the source accounts for.
        unexplained = search.drift[some] - powers
        rise = 1 + unexplained.clip(0)
        noise = rise**2 / search.n_on[some] + 1 / search.n_off[some]
        variances = _each(noise / search.antennas.gain[some], pairs) * pairs
        steady: FloatArray = np.zeros(len(some))
        if search.background is not None:
            background = search.background[some] * turns
            # A drift of gain scales the steady sources, by up to as much as the mean beam shows.
            scales = _project(left, background, pairs)
            scales = scales.clip(np.minimum(0, unexplained), np.maximum(0, unexplained))
            left -= _each(scales, background) * background
            steady = steady_chi_square(search, some, background, pairs)

        # Over T samples, some of an antenna's noise follows the source's waveform by chance. For a
        # source of power S that is a phase error of variance rise / (2 T S). The source's height
        # is S Σ pairs, so S cancels once from the variance times the height squared.
        heights = (powers * _total(shape.real)).clip(0)
        self_noise = heights * _total(pairs) * rise / (2 * search.n_on[some])
        return _GroupSums(
            left=np.tensordot(weights, left, 1),
            source=np.tensordot(weights * powers, shape.real, 1),
            variance=np.tensordot(weights**2, variances, 1),
            steady=float(weights**2 * _total(variances) @ steady),
            self_noise=float(weights**2 @ self_noise),  # Channels are independent.
        )

    def _turns(self, some: IntArray) -> ComplexArray:
        """(channel, *lags) the phases that bring the source to zero on every baseline."""
        search = self._search
        lags = search.excess.shape[1:]
        turns = np.ones((len(some), *[1] * len(lags)), complex)
        for axis, path in enumerate(search.array.basis @ self._direction):
            others = tuple(k + 1 for k in range(len(lags)) if k != axis)
            turns = turns * np.expand_dims(
                lag_phasors(search.waves[some] * path, lags[axis]), others
            )
        return turns

    def _pairs(self, some: IntArray) -> FloatArray:
        if not self._search.antennas.is_constant:
            return pair_tables(self._search, some)
        if self._constant_pairs is None:
            self._constant_pairs = pair_tables(self._search, some[:1])
        return np.broadcast_to(self._constant_pairs, (len(some), *self._constant_pairs.shape[1:]))

    def _shape(self, some: IntArray, turns: ComplexArray, pairs: FloatArray) -> ComplexArray:
        """The turned table of a source of unit power. Antennas off their cells have phases left."""
        search = self._search
        paths = search.antennas.residual_paths(self._direction)
        offsets = 2 * np.pi * np.outer(search.waves[some], paths)
        if np.abs(offsets).max() < 1e-6:
            return (pairs * self._coherence).astype(complex)
        tables = _tables_of(search, some, np.exp(1j * offsets)[:, None])
        return np.asarray(tables * self._coherence)

    @cached_property
    def _coherence(self) -> FloatArray:
        """(*lags) the share of the source that each baseline's delay leaves within a channel."""
        search = self._search
        signal_path = search.antennas.signal_path
        paths = search.array.basis @ (self._direction - signal_path.aligned_to)
        steps = np.ix_(*map(lag_steps, search.excess.shape[1:]))
        metres = sum(step * path for step, path in zip(steps, paths, strict=True))
        return np.asarray(np.sinc(metres * signal_path.channel_width / SPEED_OF_LIGHT))

    def _near_share(self, whole: _GroupSums) -> float:
        """The misfit that changes slowly from one baseline to the next, as that of a blur does."""
        inverse = _inverse(whole.variance)
        is_used = inverse > 0
        extents = self._search.array.shape
        lags = np.meshgrid(*(np.fft.fftfreq(2 * n - 1) for n in extents), indexing="ij")
        terms = [np.ones(is_used.sum())]
        terms += [a[is_used] * b[is_used] for k, a in enumerate(lags) for b in lags[k:]]
        whitened = (whole.source * np.sqrt(inverse))[is_used]
        design = np.transpose(terms) * whitened[:, None]
        fitted = design @ np.linalg.lstsq(design, (whole.left.real * np.sqrt(inverse))[is_used])[0]
        return float(max(0.0, fitted @ fitted - len(terms)) / max(whitened @ whitened, 1e-300))

    def _share_from_phases(self, whole: _GroupSums, phase_error: float) -> float:
        """The misfit that independent phase errors of so many radians rms would leave.

        With errors σ, a pair's phasor has the mean exp(-σ²), which the fit takes for the source,
        and the variance 1 - exp(-2σ²). Over the mean squared that is exp(2σ²) - 1, or 2σ² if σ is
        small. So large errors act as small ones of half that variance would.
        """
        effective_variance = math.expm1(2 * phase_error**2) / 2
        inverse = _inverse(whole.variance)
        height = whole.source.sum()
        left_per_variance = height**2 * np.sum(self._response_to_phases * inverse)
        explained = max(np.sum(whole.source**2 * inverse), 1e-300)
        return float(effective_variance * left_per_variance / explained)

    def _phase_error(self, whole: _GroupSums) -> float:
        """From the imaginary part, summed over the band: only errors that last move a source."""
        inverse = _inverse(whole.variance)
        n_values = np.count_nonzero(inverse) / 2
        height = whole.source.sum()
        steady = whole.steady / whole.variance.sum()
        beyond = np.sum(whole.left.imag**2 * inverse) - n_values - steady
        variance = 2 * n_values + 2 * steady**2 + (NOISE_UNCERTAINTY * n_values) ** 2
        if height <= 0 or beyond <= PHASE_SIGNIFICANT * math.sqrt(variance):
            return 0.0
        response = np.sum(self._response_to_phases * inverse)
        self_noise = whole.self_noise * response
        lasting = beyond - self_noise
        if response <= 0 or lasting < PHASE_SIGNIFICANT * math.sqrt(variance + self_noise**2):
            return 0.0
        return min(1.0, math.sqrt(lasting / response) / height)

    @cached_property
    def _response_to_phases(self) -> FloatArray:
        """(*lags) the variance that phase errors of 1 rad give a source of unit height.

        On a lattice most of them cancel along each baseline, in a way that depends on which cells
        are filled. So it is measured on fixed draws, without the tilt that a fit takes up.
        """
        search = self._search
        small = 1e-3
        is_small = search.array.n_antennas < SMALL_LATTICE and not _is_sparse(search)
        n_draws = N_PHASE_DRAWS_IF_SMALL if is_small else N_PHASE_DRAWS
        draws = np.random.default_rng(0).normal(0, small, (n_draws, search.array.n_antennas))
        plane = np.column_stack([np.ones(search.array.n_antennas), search.antennas.centred])
        draws -= (plane @ np.linalg.lstsq(plane, draws.T, rcond=1e-9)[0]).T
        channels = np.full(n_draws, self._weights.argmax())
        squares = np.zeros(search.excess.shape[1:])
        for some in chunks(n_draws, squares.size):
            tables = _tables_of(search, channels[some], np.exp(1j * draws[some, None]))
            squares += (tables.imag**2).sum(axis=0)
        height = small * self._pairs(channels[:1]).sum()
        return np.asarray(squares / n_draws / height**2)


def _allowed_error(stated_error: float, n_antennas: int) -> float:
    """The largest phase errors, in radians rms, that a right fit may show."""
    if not stated_error:
        return UNKNOWN_PHASE_ERROR
    # The errors' mean square is a χ², of which the fit takes up a common phase and two tilts.
    freedom = max(1, n_antennas - 3)
    by_chance = math.sqrt(scipy.special.chdtri(freedom, RARELY) / freedom)
    # Beyond half a turn the phases are random, and no more is to be allowed for.
    return min(math.pi, by_chance * math.hypot(stated_error, DRIFT))


def _highest_left(sums: list[_GroupSums]) -> float:
    """The highest peak that is left, over the source. The whole band's sum could smear it."""
    peaks = sum(_map(summed.left).max() for summed in sums)
    height = sum(summed.source.sum() for summed in sums)
    return float(peaks / max(height, 1e-300))


def _add(sums: list[_GroupSums]) -> _GroupSums:
    return _GroupSums._make(sum(terms) for terms in zip(*sums, strict=True))


def pair_tables(search: MatchedFilter, some: IntArray) -> FloatArray:
    """(channel, *lags) the table of a source of unit power at the zenith: the live pairs over n."""
    pairs = _tables_of(search, some, np.ones(1, complex)).real
    return np.where(pairs > 1e-9, pairs, 0)


def chi_square(
    search: MatchedFilter, some: IntArray, tables: ComplexArray, pairs: FloatArray
) -> FloatArray:
    """(channel,) the χ² of some tables against zero, if they averaged one sample."""
    return np.asarray(_total(np.abs(tables) ** 2 * _inverse(pairs)) * search.antennas.gain[some])


def steady_chi_square(
    search: MatchedFilter, some: IntArray, background: ComplexArray, pairs: FloatArray
) -> FloatArray:
    """(channel,) the χ² that a steady source adds by its own noise: the square of its beam."""
    squares = chi_square(search, some, background, pairs)
    of_noise = _total(1.0 * (pairs > 0)) / search.n_off[some]
    return np.asarray((squares - of_noise).clip(0))


def _tables_of(search: MatchedFilter, some: IntArray, phasors: ComplexArray) -> ComplexArray:
    """The tables of these voltages at the antennas, as a beam of unit noise would have them."""
    inputs = search.antennas.inputs[some]
    voltages = inputs * phasors
    if _is_sparse(search):
        sums = _sum_pairs(search, voltages)
    else:
        spectra = search.antennas.transform(voltages, search.seen.excess.shape[1:])
        sums = lag_tables(search.array, (np.abs(spectra) ** 2).sum(axis=1))
    tables = sums * _each(1 / inputs.sum(axis=(1, 2)), sums)
    tables.reshape(len(some), -1)[:, 0] = 0
    return tables


def _is_sparse(search: MatchedFilter) -> bool:
    """Whether the lattice has more baselines than the array has pairs."""
    return bool(search.array.n_antennas**2 < search.excess[0].size)


def _sum_pairs(search: MatchedFilter, voltages: ComplexArray) -> ComplexArray:
    """Tables of (channel, pol, antenna) voltages, pair by pair, which suits a sparse array."""
    products = voltages.swapaxes(1, 2) @ voltages.conj()
    places = pair_lags(search.array).ravel()
    tables = np.zeros((len(voltages), *search.excess.shape[1:]), complex)
    for table, own in zip(tables, products, strict=True):
        np.add.at(table.reshape(-1), places, own.ravel())
    return tables


def _project(tables: ComplexArray, shapes: ComplexArray, pairs: FloatArray) -> FloatArray:
    """(channel,) the multiple of each shape that fits its table best."""
    weighted = shapes.conj() * _inverse(pairs)
    return np.asarray(
        _total((weighted * tables).real) / _total((weighted * shapes).real).clip(1e-300)
    )


def _map(table: ComplexArray) -> FloatArray:
    """A table's beams, at least two for each of the FFT's own."""
    shape = tuple(2 * length for length in table.shape)
    fast_shape = tuple(scipy.fft.next_fast_len(length) for length in shape)
    return np.asarray(scipy.fft.fftn(spread_lags(table[None], fast_shape)[0]).real)


def _inverse(values: FloatArray) -> FloatArray:
    """One over each value, and zero for zero."""
    return np.asarray(1 / np.where(values > 0, values, np.inf))


def _total(tables: FloatArray) -> FloatArray:
    return np.asarray(tables.reshape(len(tables), -1).sum(axis=1))


def _each(values: FloatArray, like: ComplexArray | FloatArray) -> FloatArray:
    """(channel,) values with axes added, so that they broadcast against (channel, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
