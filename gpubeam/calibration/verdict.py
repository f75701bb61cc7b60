"""What a fit of gains says of itself: which source it saw, how well the model fits, and its errors.

Each function takes a `GainFit` whose arrays start with (channel, pol), and the samples that each
channel averages. docs/method.md has the reasons for the thresholds.
"""

from collections.abc import Sequence

import numpy as np

from gpubeam.calibration.fitting import GainFit, SourceModel, select
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray

# If something unlisted has this share of the brightest source's flux, the gains may follow either.
LARGEST_RIVAL = 0.55
LARGEST_PULL = 0.15  # radians rms by which the unlisted sky may move the gains
# The upward component below which a source is not taken for the brightest, unless the data say so.
LOW_SOURCE = 0.3
# Of what the redundant model explains, the share by which equal baselines may disagree.
LARGEST_DISAGREEMENT = 0.1
SIGNIFICANT = 5.0  # σ
# An unlisted signal lowers χ² by chance, by up to about this many times its mean for one baseline.
CHANCE_GAIN = 10.0
SAME_GAINS = 0.9  # Two solutions are one if each keeps this share of a source in the other's beam.
LEAST_NOISE = 0.02  # of an input's power; under a brighter calibrator its noise cannot be measured


def explained(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """By how much the model lowers χ²."""
    return np.asarray(n_samples[:, None] * (fit.total - fit.residual))


def chi_square(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """For each degree of freedom; NaN where there is none."""
    return np.asarray(
        n_samples[:, None] * fit.residual / np.where(fit.freedom > 0, fit.freedom, np.nan)
    )


def sees_sky(fit: GainFit, n_samples: FloatArray) -> BoolArray:
    """Whether the model, or the listed sources alone, explain more than a fit to noise would.

    Fitted to noise, each parameter lowers χ² by 1 if the model is linear in it. The gains can
    also pick the pairs that happen to fit, which doubles that where many pairs are left to pick
    from. The form in between is an envelope of trials on lattices of 12 to 144 antennas.
    """
    n_parameters, freedom = fit.n_parameters.clip(0), fit.freedom.clip(0)
    spare_share = freedom / (freedom + n_parameters).clip(1)
    of_model = n_parameters * np.minimum(2, 1 + 1.3 * spare_share**2)
    of_sources = 2 * np.count_nonzero(fit.responses, axis=2) + fit.fluxes.shape[2]
    by_sources = n_samples[:, None] * (fit.total - fit.source_residual) * fit.fluxes.any(axis=2)
    model_sees = explained(fit, n_samples) > (np.sqrt(of_model) + 3) ** 2
    return np.asarray(model_sees | (by_sources > (np.sqrt(of_sources) + 3) ** 2))


def source_shares(fit: GainFit) -> FloatArray:
    """(channel, pol, antenna) the share of each input's power that the listed sources give."""
    shares = np.abs(fit.responses) ** 2 * fit.fluxes.sum(axis=2, keepdims=True)
    return np.asarray(shares.clip(0, 1 - LEAST_NOISE), float)


def rival_share(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """The strongest thing that the listed sources leave, over the brightest of them.

    Noise alone gives n inputs a top eigenvalue of 2 √(n/T), and raises a true one θ to θ + n/(Tθ).
    """
    squares = (np.abs(fit.responses) ** 2).sum(axis=2)
    n_inputs = np.count_nonzero(fit.responses, axis=2)
    edge = 2 * np.sqrt(n_inputs / n_samples[:, None].clip(1))
    seen = fit.rival * squares
    true = (seen + np.sqrt((seen**2 - edge**2).clip(0))) / 2
    is_real = seen > edge * (1 + SIGNIFICANT / 2 * n_inputs.clip(1) ** (-2 / 3))
    return np.asarray(
        is_real * true * fit.rival_evenness / (fit.fluxes.max(axis=2) * squares).clip(1e-30)
    )


def misfit(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """The χ² that the model leaves beyond noise, over what it explains; 0 if not significant."""
    freedom = fit.freedom.clip(1)
    beyond = n_samples[:, None] * fit.residual - freedom
    is_significant = beyond > SIGNIFICANT * np.sqrt(freedom) + SIGNIFICANT**2 / 3
    return np.asarray(is_significant * beyond / explained(fit, n_samples).clip(1e-30))


def pull(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """About how far what the model leaves out moves each input's phase, in radians rms."""
    n_inputs = np.count_nonzero(fit.responses, axis=2).clip(2)
    return np.asarray(np.sqrt(misfit(fit, n_samples) / (2 * (n_inputs - 1))))


def phase_errors(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """Each input's error in radians rms, from noise and from what the model leaves out.

    A source of power s gives n inputs errors of √((1 + n s) / (2 T n s²)) in T samples.
    """
    n_inputs = np.count_nonzero(fit.responses, axis=2).clip(2)
    samples = n_samples[:, None].clip(1)
    by_sources = samples * (fit.total - fit.source_residual)
    signal = np.where(fit.fluxes.any(axis=2), by_sources, explained(fit, n_samples)).clip(1)
    mean_square = signal / (samples * n_inputs * (n_inputs - 1) / 2)
    share = np.sqrt(mean_square).clip(0, 1 - LEAST_NOISE)  # s / (1 + s)
    of_noise = n_inputs / (4 * signal) * (1 - share) * (1 + (n_inputs - 1) * share)
    return np.asarray(np.sqrt(of_noise + pull(fit, n_samples) ** 2))


def choose_source(
    fits: Sequence[GainFit], n_samples: FloatArray, sources: SourceModel | None
) -> tuple[GainFit, list[int]]:
    """Of fits that each take another source for the brightest, the one that the band bears out.

    A channel keeps a choice of its own only where that is clearly better. It also gives the
    sources that the data cannot tell apart, if there are any, with the chosen one first.
    """
    if len(fits) == 1 or sources is None:
        return fits[0], []
    scores = np.array([n_samples[:, None] * fit.source_residual for fit in fits])
    best = select(fits, scores.argmin(axis=0))
    is_seen = sees_sky(best, n_samples)
    n_inputs = np.count_nonzero(best.responses, axis=2)
    per_pair = scores.min(axis=0) / (n_inputs * (n_inputs - 1) / 2).clip(1)
    # Noise gives each pair a χ² of 1. What is beyond that comes from unlisted signals, which may
    # favour either fit by chance, so differences count in units of that chance.
    by_chance = CHANCE_GAIN * (per_pair - 1).clip(0)
    losses = (scores - scores.min(axis=0)) / (1 + by_chance)
    if not is_seen.any():
        return best, []

    n_seen = int(is_seen.sum())
    totals = losses[:, is_seen].sum(axis=1)
    # Each fit's own fluxes take up a χ² of about 1 from the noise of each solution.
    noise = SIGNIFICANT * np.sqrt(n_seen * len(fits)) + 2 * SIGNIFICANT
    margin = noise + (by_chance / (1 + by_chance))[is_seen].sum()
    tied = np.flatnonzero(totals < totals.min() + margin).tolist()

    def brightest_point(fit: GainFit) -> int:
        return int(np.bincount(fit.fluxes.argmax(axis=2)[is_seen]).argmax())

    def brightest(fit: GainFit) -> int:
        return int(sources.owners[brightest_point(fit)])

    # On a real sky many fits are nearly as good. A low source stays a rival only in a true tie.
    is_high = [sources.points[brightest_point(fit), 2] > LOW_SOURCE for fit in fits]
    plain_totals = scores[:, is_seen].sum(axis=1)
    is_true_tie = plain_totals < plain_totals.min() + noise
    if is_high[totals.argmin()]:
        tied = [number for number in tied if is_high[number] or is_true_tie[number]]
    first = tied.pop(0)
    is_own_better = losses[first] > SIGNIFICANT**2
    chosen = select(fits, np.where(is_own_better, scores.argmin(axis=0), first))
    rivals = [
        brightest(fits[number])
        for number in tied
        if np.median(_kept(fits[number].responses, chosen.responses)[is_seen]) < SAME_GAINS
    ]
    return chosen, list(dict.fromkeys([brightest(chosen), *rivals])) if rivals else []


def _kept(first: ComplexArray, second: ComplexArray) -> FloatArray:
    """The share of a source that one set of responses keeps, if the other is true."""
    products = first * second.conj()
    return np.asarray(
        np.abs(products.sum(axis=2)) ** 2 / np.abs(products).sum(axis=2).clip(1e-30) ** 2
    )
