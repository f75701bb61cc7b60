"""Each input's whole delay toward the brightest source, from visibilities in fine channels.

Two inputs that are τ apart keep only sinc(width × τ) of their correlation in a coarse channel, and
none at a whole sample. In fine channels it is still there, as a slope of phase. Each input is
correlated with the beam of all the others, and its delay is the peak of that spectrum's transform.
Coarse channels add as powers, so their own phases need not be known.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from gpubeam.calibration.delays import alias_period
from gpubeam.calibration.fitting import top_eigenvector, whiten
from gpubeam.calibration.verdict import SEEN_MARGIN
from gpubeam.calibration.within import centred, unwrapped
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray

LAGS_PER_SAMPLE = 32  # To round a delay to these loses 0.03% of a source.
MOST_ROUNDS = 6  # of searching for each input against the others
# Of a usual input's share of the source. With less, an input's peak may be that of noise.
LEAST_SHARE = 0.03
# Samples by which two measures of the inputs' delays may usually differ, and still be the same.
SAME_DELAY = 0.1


class Fringes(NamedTuple):
    delays: FloatArray  # (pol, antenna) samples by which each input is late; NaN where none shows
    # (pol,) the flux of a second source that is not listed, over that of the first. Once the inputs
    # are aligned to the first it is decorrelated, so a solution would not show it.
    rival: FloatArray
    # For each pol, which listed source the delays belong to, if a second one shows that.
    brightest: list[int | None]


class _Signal(NamedTuple):
    delays: FloatArray  # (antenna,) samples
    responses: ComplexArray  # (channel, antenna) unit vectors
    eigenvalues: FloatArray  # (channel,)
    explained: float  # χ²

    @property
    def is_seen(self) -> BoolArray:
        """(antenna,)"""
        shares = np.sum(np.abs(self.responses) ** 2, axis=0)
        return np.asarray(shares > LEAST_SHARE * np.quantile(shares, 0.75))


def search_delays(
    visibilities: ComplexArray, n_samples: FloatArray, geometric: FloatArray, likeliest: int
) -> Fringes:
    """`visibilities` are (channel, fine, pol, n, n), with the fine channels in the order of an FFT.

    `n_samples` (channel,) counts the samples in each channel. `geometric` (source, antenna) are the
    delays in samples that the listed sources give, and those of the `likeliest` are tried first.
    """
    n_channels, n_fine, n_pol, n, _ = visibilities.shape
    delays = np.full((n_pol, n), np.nan)
    rival = np.zeros(n_pol)
    brightest: list[int | None] = [None] * n_pol
    for pol in range(n_pol):
        flat = visibilities[:, :, pol].reshape(-1, n, n)
        coefficients, _ = whiten(flat, np.ones(flat.shape[:2], bool))
        coefficients = coefficients.reshape(n_channels, n_fine, n, n)
        first = _find_source(coefficients, n_samples, geometric[likeliest])
        if first is None:
            continue
        delays[pol] = np.where(first.is_seen, first.delays, np.nan)
        second = _find_source(_without(coefficients, first), n_samples, first.delays)
        # What most inputs do not share is cross-talk, and no source.
        if second is None or 2 * np.sum(first.is_seen & second.is_seen) < first.is_seen.sum():
            continue
        pair = _find_pair(first, second, geometric)
        if pair is None:
            rival[pol] = math.sqrt(second.explained / first.explained)
        elif pair[0] != pair[1]:
            brightest[pol] = pair[0]
    return Fringes(unwrapped(delays, n_fine), rival, brightest)


def _find_source(
    coefficients: ComplexArray, n_samples: FloatArray, guess: FloatArray
) -> _Signal | None:
    """The brightest, unless noise could give as much."""
    _, n_fine, n, _ = coefficients.shape
    found = []
    for start in (guess, _against_one(coefficients)):
        delays = _climb(coefficients, start)
        responses, eigenvalues = _fit_source(coefficients, delays)
        explained = float(n_samples @ eigenvalues.clip(0) ** 2 / 2)
        found.append(_Signal(delays, responses, eigenvalues, explained))
    best = max(found, key=lambda source: source.explained)
    # Fitted to noise, the gains of each channel explain a χ² of 2n, and the lags the rest.
    of_noise = 2 * n * (np.count_nonzero(n_samples) + math.log(n_fine))
    return best if best.explained > (math.sqrt(of_noise) + SEEN_MARGIN) ** 2 else None


def _without(coefficients: ComplexArray, source: _Signal) -> ComplexArray:
    fields = source.responses[:, None] * _undoing(coefficients, source.delays).conj()
    scaled = fields * source.eigenvalues[:, None, None]
    left = coefficients - scaled[..., None] * fields.conj()[:, :, None]
    np.einsum("ckaa->cka", left)[...] = 0
    return np.asarray(left)


def _find_pair(first: _Signal, second: _Signal, geometric: FloatArray) -> tuple[int, int] | None:
    """Two listed sources whose delays differ as these do. They are one if these do not differ."""
    misses = second.delays - first.delays - (geometric - geometric[:, None])
    misses = misses[..., first.is_seen & second.is_seen]
    spreads = np.median(np.abs(misses - np.median(misses, axis=2, keepdims=True)), axis=2)
    if spreads.min() >= SAME_DELAY:
        return None
    return divmod(int(spreads.argmin()), len(geometric))


def _against_one(coefficients: ComplexArray) -> FloatArray:
    """Delays against the input that correlates most. They need no guess, but a bright source."""
    squares = np.einsum("ckab,ckab->b", coefficients, coefficients.conj()).real
    return _peaks(coefficients[..., squares.argmax()])


def _climb(coefficients: ComplexArray, delays: FloatArray) -> FloatArray:
    for _ in range(MOST_ROUNDS):
        responses, _ = _fit_source(coefficients, delays)
        expected = responses[:, None] * _undoing(coefficients, delays).conj()
        previous = delays
        delays = _peaks((coefficients @ expected[..., None])[..., 0])
        if np.array_equal(delays, previous):
            break
    return delays


def _fit_source(coefficients: ComplexArray, delays: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Each channel's top eigenvector and eigenvalue, once these delays are taken out."""
    turns = _undoing(coefficients, delays)
    pairs = turns[:, :, None] * turns.conj()[:, None]
    coarse = np.ascontiguousarray(np.einsum("ckab,kab->cab", coefficients, pairs)) / len(turns)
    vectors = top_eigenvector(coarse)
    return vectors, np.einsum("ca,cab,cb->c", vectors.conj(), coarse, vectors).real


def _undoing(coefficients: ComplexArray, delays: FloatArray) -> ComplexArray:
    """(fine, antenna) the phasors that take these delays out."""
    cycles = scipy.fft.fftfreq(coefficients.shape[1])
    return np.asarray(np.exp(2j * np.pi * np.outer(cycles, delays)), coefficients.dtype)


def _peaks(spectra: ComplexArray) -> FloatArray:
    """(antenna,) the delay in samples that best straightens spectra (channel, fine, antenna)."""
    n_fine = spectra.shape[1]
    n_lags = LAGS_PER_SAMPLE * n_fine
    powers = np.zeros((n_lags, spectra.shape[2]))
    for spectrum in scipy.fft.fftshift(spectra, axes=1):
        powers += np.abs(scipy.fft.ifft(spectrum, n_lags, axis=0)) ** 2
    return np.asarray(scipy.fft.fftfreq(n_lags, 1 / n_fine)[powers.argmax(axis=0)])


def join_delays(
    frequencies: FloatArray, across: FloatArray, within: FloatArray, sample_time: float
) -> tuple[FloatArray, FloatArray]:
    """Whole delays (pol, antenna) about their mean, and the seconds (pol,) by which that moved.

    Those fitted `across` the band are precise, but known only modulo one over the channels'
    spacing. Those found `within` the channels settle that, and serve alone if the two disagree.
    """
    whole = np.array(within)
    for pol, (fitted, found) in enumerate(zip(across, within, strict=True)):
        has_both = np.isfinite(fitted - found)
        if not has_both.any():
            continue
        period = alias_period(frequencies)
        turns = (found - fitted) / period
        common = np.angle(np.exp(2j * np.pi * turns[has_both]).sum()) / (2 * np.pi)
        n_periods = np.rint(turns - common)
        misses = np.abs(turns - common - n_periods)[has_both] * period
        if np.median(misses) < SAME_DELAY * sample_time:
            whole[pol] = fitted + period * n_periods
    is_known = np.isfinite(whole)
    means = np.nansum(whole, axis=1) / is_known.sum(axis=1).clip(1)
    return np.where(is_known, centred(whole), np.nan), means
