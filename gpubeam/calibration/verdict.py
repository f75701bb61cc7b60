"""What a fit of gains says of itself: which source it saw, how well the model fits, and its errors.

Each function takes a `GainFit` whose arrays start with (channel, pol), and the samples that each
channel averages. docs/method.md has the reasons for the thresholds.
"""

from collections.abc import Sequence

import numpy as np

from gpubeam.calibration.fitting import GainFit, SourceModel, kept_share, select
from gpubeam.dtypes import BoolArray, FloatArray, IntArray

# If something unlisted has this share of the brightest source's flux, the gains may follow either.
LARGEST_RIVAL = 0.55
LARGEST_PULL = 0.15  # radians rms by which the unlisted sky may move the gains
# The upward component below which a source is not taken for the brightest, unless the data say so.
LOW_SOURCE = 0.3
# Of what the redundant model explains, the share by which equal baselines may disagree.
LARGEST_DISAGREEMENT = 0.1
SIGNIFICANT = 5.0  # σ
SEEN_MARGIN = 3.0  # by which the root of the χ² that a model explains must exceed that for noise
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
    n_parameters = fit.n_parameters.clip(0)
    freedom = fit.freedom.clip(0)
    spare_share = freedom / (freedom + n_parameters).clip(1)
    model_on_noise = n_parameters * np.minimum(2, 1 + 1.3 * spare_share**2)
    model_sees = explained(fit, n_samples) > (np.sqrt(model_on_noise) + SEEN_MARGIN) ** 2

    sources_on_noise = 2 * _count_inputs(fit) + fit.fluxes.shape[2]
    by_sources = n_samples[:, None] * (fit.total - fit.source_residual) * fit.fluxes.any(axis=2)
    sources_see = by_sources > (np.sqrt(sources_on_noise) + SEEN_MARGIN) ** 2
    return np.asarray(model_sees | sources_see)


def source_shares(fit: GainFit) -> FloatArray:
    """(channel, pol, antenna) the share of each input's power that the listed sources give."""
    shares = np.abs(fit.responses) ** 2 * fit.fluxes.sum(axis=2, keepdims=True)
    return np.asarray(shares.clip(0, 1 - LEAST_NOISE), float)


def rival_share(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """The strongest thing that the listed sources leave, over the brightest of them.

    That thing is the top eigenvector of what is left, and its eigenvalue is its flux times Σ|γ|².
    The share is 0 if noise could give as much. It is too low if the gains have taken up part of
    the thing, which `blends` finds.
    """
    n_inputs = _count_inputs(fit).clip(1)
    eigenvalue_per_flux = (np.abs(fit.responses) ** 2).sum(axis=2)
    measured = fit.rival * eigenvalue_per_flux

    # For n inputs and T samples, the eigenvalues of noise end at 2 √(n/T) (Wigner's semicircle).
    # The top one scatters about that edge by n^(-2/3) / 2 of it (Tracy and Widom 1994).
    noise_edge = 2 * np.sqrt(n_inputs / n_samples[:, None].clip(1))
    edge_scatter = noise_edge * n_inputs ** (-2 / 3) / 2
    is_above_noise = measured > noise_edge + SIGNIFICANT * edge_scatter

    # Noise raises a true eigenvalue θ to θ + edge² / 4θ. This solves that for θ.
    true = (measured + np.sqrt((measured**2 - noise_edge**2).clip(0))) / 2
    of_brightest = fit.fluxes.max(axis=2) * eigenvalue_per_flux
    share = true / of_brightest.clip(1e-30)

    # A signal that only m of the n inputs share, such as cross-talk, can move only their gains.
    # As an rms over all inputs that is √(m/n) as much, which is the evenness.
    return np.where(is_above_noise, share * fit.rival_evenness, 0)


def misfit(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """The χ² that the model leaves beyond noise, over what it explains; 0 if not significant."""
    freedom = fit.freedom.clip(1)
    beyond = n_samples[:, None] * fit.residual - freedom
    # The second term allows for the long tail of a χ² with few degrees of freedom.
    is_significant = beyond > SIGNIFICANT * np.sqrt(freedom) + SIGNIFICANT**2 / 3
    return np.where(is_significant, beyond / explained(fit, n_samples).clip(1e-30), 0)


def pull(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """About how far what the model leaves out moves each input's phase, in radians rms."""
    n_inputs = _count_inputs(fit).clip(2)
    return np.asarray(np.sqrt(misfit(fit, n_samples) / (2 * (n_inputs - 1))))


def phase_errors(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """Each input's error in radians rms, from noise and from what the model leaves out.

    A source of power s gives n inputs errors of √((1 + n s) / (2 T n s²)) in T samples.
    """
    n_inputs = _count_inputs(fit).clip(2)
    samples = n_samples[:, None].clip(1)
    by_sources = samples * (fit.total - fit.source_residual)
    signal = np.where(fit.fluxes.any(axis=2), by_sources, explained(fit, n_samples)).clip(1)
    mean_square = signal / (samples * n_inputs * (n_inputs - 1) / 2)
    share = np.sqrt(mean_square).clip(0, 1 - LEAST_NOISE)  # s / (1 + s)
    of_noise = n_inputs / (4 * signal) * (1 - share) * (1 + (n_inputs - 1) * share)
    return np.asarray(np.sqrt(of_noise + pull(fit, n_samples) ** 2))


def strength_errors(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """The relative error that noise gives the size of each response, if the sources are faint."""
    n_inputs = fit.responses.shape[2]
    return np.asarray(np.sqrt(n_inputs / (4 * explained(fit, n_samples).clip(1))))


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
    if not is_seen.any():
        return best, []

    # Noise gives each pair a χ² of 1. What is beyond that comes from unlisted signals, which may
    # favour either fit by chance. So a fit's loss to the best counts in units of the two together.
    n_inputs = _count_inputs(best)
    per_pair = scores.min(axis=0) / (n_inputs * (n_inputs - 1) / 2).clip(1)
    luck = CHANCE_GAIN * (per_pair - 1).clip(0)  # the χ² that unlisted signals may hand to a fit
    loss_unit = 1 + luck
    losses = (scores - scores.min(axis=0)) / loss_unit
    totals = losses[:, is_seen].sum(axis=1)

    # Fits tie if noise and luck could make up the difference. Each fit's own fluxes take up a χ²
    # of about 1 from the noise of each solution. That is independent among solutions, so it adds
    # as a root; the constant is for the long tail of a few. An unlisted source favours the same
    # fit in every channel, so luck adds in full, in the unit of the losses.
    noise_margin = SIGNIFICANT * np.sqrt(is_seen.sum() * len(fits)) + 2 * SIGNIFICANT
    luck_margin = (luck / loss_unit)[is_seen].sum()
    tied = np.flatnonzero(totals < totals.min() + noise_margin + luck_margin).tolist()

    def brightest_point(fit: GainFit) -> int:
        return int(np.bincount(fit.fluxes.argmax(axis=2)[is_seen]).argmax())

    def brightest(fit: GainFit) -> int:
        return int(sources.owners[brightest_point(fit)])

    # On a real sky many fits are nearly as good. A low source stays a rival only in a true tie.
    is_high = [sources.heights[brightest_point(fit)] > LOW_SOURCE for fit in fits]
    plain_totals = scores[:, is_seen].sum(axis=1)
    is_true_tie = plain_totals < plain_totals.min() + noise_margin
    if is_high[totals.argmin()]:
        tied = [number for number in tied if is_high[number] or is_true_tie[number]]
    first = tied.pop(0)
    is_own_better = losses[first] > SIGNIFICANT**2
    chosen = select(fits, np.where(is_own_better, scores.argmin(axis=0), first))
    rivals = [
        brightest(fits[number])
        for number in tied
        if np.median(kept_share(fits[number].responses, chosen.responses)[is_seen]) < SAME_GAINS
    ]
    if not rivals:
        return chosen, []
    return chosen, list(dict.fromkeys([brightest(chosen), *rivals]))


def _count_inputs(fit: GainFit) -> IntArray:
    return np.asarray(np.count_nonzero(fit.responses, axis=2))
