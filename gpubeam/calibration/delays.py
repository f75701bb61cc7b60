"""Each input's delay, from its phases across the band. Phases are never unwrapped."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray

MAX_GRID = 2**16  # channels that the band would have if it had no gaps
# Coherences with a fit of delays: of a channel that follows it, and of one with another signal.
FOLLOWS = 0.8
FOREIGN = 0.3
MOST_ROUNDS = 5  # of fitting each input against the others
SETTLED = 0.01  # radians by which phases may move in the last round; the next would be far less
FEWEST_CHANNELS = 4  # A delay and a phase fit any two, and nearly any three.
N_TRIED_INPUTS = 32  # that are enough to tell the channels apart


def alias_period(frequencies: FloatArray) -> float:
    """The seconds by which a delay may change without changing the phases of these channels."""
    gaps = np.diff(np.unique(frequencies))
    span = float(np.ptp(frequencies))
    return float(min(round(span / gaps.min()), MAX_GRID) / span)


def follow_delays(frequencies: FloatArray, gains: ComplexArray, delays: FloatArray) -> bool:
    """Whether gains (channel, antenna) bear out these delays, which are NaN where unknown."""
    is_known = np.isfinite(delays) & (np.count_nonzero(gains, axis=0) >= FEWEST_CHANNELS)
    if not is_known.any():
        return False
    tried = np.flatnonzero(is_known)[:N_TRIED_INPUTS]
    is_live = gains[:, tried] != 0
    phases = np.angle(gains[:, tried]) - 2 * np.pi * np.outer(frequencies, delays[tried])
    coherences = np.abs(np.sum(np.exp(1j * phases) * is_live, axis=0)) / is_live.sum(axis=0)
    return bool(np.mean(coherences**2) > FOLLOWS)


def best_delays(frequencies: FloatArray, values: ComplexArray) -> FloatArray:
    """For each column of (channel, n), the τ in seconds that maximizes |Σ values exp(2πi f τ)|.

    It is the peak of a padded FFT, then Newton's method. Delays alias at one over the spacing.
    """
    gaps = np.diff(np.unique(frequencies))
    if not gaps.size:
        return np.zeros(values.shape[1])
    spacing = 1 / alias_period(frequencies)
    places = np.rint((frequencies - frequencies.min()) / spacing).astype(int)
    length = scipy.fft.next_fast_len(8 * (int(places.max()) + 1))
    delays = np.empty(values.shape[1])
    step = max(1, 2**21 // length)
    for some in (slice(start, start + step) for start in range(0, len(delays), step)):
        grid = np.zeros((length, len(delays[some])), np.complex64)
        np.add.at(grid, places, values[:, some])
        peaks = np.abs(scipy.fft.ifft(grid, axis=0)).argmax(axis=0)
        delays[some] = scipy.fft.fftfreq(length, spacing)[peaks]
    weights = np.abs(values) + 1e-30
    rates = 2 * np.pi * (frequencies[:, None] - frequencies @ weights / weights.sum(axis=0))
    for _ in range(3):
        terms = values * np.exp(1j * rates * delays)
        terms *= np.exp(-1j * np.angle(terms.sum(axis=0)))
        change = (terms.imag * rates).sum(axis=0) / (terms.real * rates**2).sum(axis=0).clip(1e-30)
        delays -= change.clip(-1 / (length * spacing), 1 / (length * spacing))
    return delays


class DelayFit(NamedTuple):
    delays: FloatArray  # (input,) s about their mean
    common: FloatArray  # (channel,) the phase that all inputs share
    agreement: FloatArray  # (channel,) the share of a source that the fitted phases would keep


def fit_delays(
    frequencies: FloatArray, responses: ComplexArray, fitted: BoolArray | None = None
) -> DelayFit:
    """Fits a delay and a phase to each input, in the `fitted` channels or else in all.

    `responses` (channel, input) are zero where unknown, and each channel's phase is arbitrary.
    Each input is fitted against the beam of all the others, since one reference could be faint.
    """
    phasors = np.exp(1j * np.angle(responses)) * (responses != 0)
    is_live = phasors.any(axis=0)
    offsets = frequencies[:, None] - frequencies.mean()
    aligned = np.zeros_like(phasors)
    reference = phasors[:, np.abs(responses).sum(axis=0).argmax(), None]
    for _ in range(MOST_ROUNDS):
        turned = phasors * reference.conj() * (1 if fitted is None else fitted[:, None])
        delays = best_delays(frequencies, turned)
        model = np.exp(-2j * np.pi * offsets * delays)
        model *= np.exp(1j * np.angle((turned * model.conj()).sum(axis=0)))
        previous = aligned
        aligned = phasors * model.conj()
        if np.abs(aligned - previous).max() < SETTLED:
            break
        reference = aligned.sum(axis=1, keepdims=True) - aligned
    mean_delay = delays[is_live].mean()
    common = np.angle(aligned.sum(axis=1)) - 2 * np.pi * offsets[:, 0] * mean_delay
    is_known = (phasors != 0).sum(axis=0) > 1
    n_live = np.count_nonzero(phasors, axis=1).clip(1)
    agreement = np.abs(aligned.sum(axis=1) / n_live) ** 2
    return DelayFit(np.where(is_known, delays - mean_delay, np.nan), common, agreement)


def find_intruders(frequencies: FloatArray, responses: ComplexArray) -> BoolArray:
    """(channel,) true in a run of channels that has followed another signal than the rest.

    Delays that are fitted to the whole band tilt towards such a run, and then hide it. So they
    are fitted to each third of the band, and extended over the channels that agree with them.
    """
    strongest = np.argsort(np.abs(responses).sum(axis=0))[-N_TRIED_INPUTS:]
    is_used = responses.any(axis=1)
    responses = responses[:, strongest]
    best = fit_delays(frequencies, responses).agreement
    intruders = np.zeros(len(frequencies), bool)
    if (best[is_used] > FOLLOWS).all():
        return intruders
    rising = np.flatnonzero(is_used)[np.argsort(frequencies[is_used])]
    length = max(3, len(rising) // 3)
    for start in (0, (len(rising) - length) // 2, len(rising) - length):
        follows = np.isin(np.arange(len(frequencies)), rising[start : start + length])
        for _ in range(3):
            agreement = fit_delays(frequencies, responses, follows).agreement
            follows = agreement > FOREIGN
        others = is_used & ~follows
        is_clean_split = follows.sum() > others.sum() and np.median(agreement[follows]) > FOLLOWS
        # A high power prefers a close fit of most channels to a loose fit of all.
        is_better = np.sum(agreement**8) > np.sum(best**8)
        if is_clean_split and is_better:
            best, intruders = agreement, others
    return intruders
