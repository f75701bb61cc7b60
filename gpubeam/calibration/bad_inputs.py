"""Which inputs a solution leaves out.

An input's strength is its response to the sky over its own noise, in units of a usual input's. In
a beam that weights each input by its noise, it adds its strength squared to the signal-to-noise
ratio. So a weak input is left out only if that costs next to nothing.
"""

from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray

DEAD = 0.4  # the strength below which an input is dead
# An input is hot with this many times the median power, and less than this strength.
HOT_POWER = 2.5
HOT_STRENGTH = 0.6
WILD_POWER = 20.0  # times the median, at which an input is hot whatever it sees
# Weak inputs are kept if together they give over this share of the signal-to-noise ratio. It may
# be lost once for the band and again in a channel, which leaves 97%.
NEGLIGIBLE_LOSS = 0.015
# To be kept, a weak input needs this strength, at which it gives 2% of what a usual one does. It
# must also be this many errors above zero, since noise lends a dead input a strength of about one.
LEAST_USEFUL = 0.15
LEAST_ERRORS = 3.0
# An input fails in one channel if it is this many errors below its strength in the others.
FADE_ERRORS = 5.0
SURELY_FADED = 0.1  # of that strength; below this it fails, however large the errors are
SURELY_DEAD = 0.25  # of a typical response; weaker inputs do not count toward the median


class InputVerdict(NamedTuple):
    dead: BoolArray  # (pol, antenna)
    hot: BoolArray  # (pol, antenna)
    noisy: BoolArray  # (pol, antenna) would be dead or hot, but are worth keeping
    live: BoolArray  # (channel, pol, antenna) kept


def judge_inputs(
    responses: ComplexArray, power: FloatArray, errors: FloatArray, is_seen: BoolArray
) -> InputVerdict:
    """Judges each input by its medians over the band, and then in each channel.

    `responses` and `power` are (channel, pol, antenna). `errors` (channel, pol) are those that
    noise gives the strengths, and `is_seen` (channel, pol) says where the fit saw the sky.
    """
    strengths = _strengths(responses)
    errors = errors[..., None]
    has_data = np.asarray(power.any(axis=2))
    band_power = _band_median(_over_median(power), has_data, otherwise=0.0)
    band_strength = _band_median(strengths, is_seen, otherwise=1.0) * (band_power > 0)
    band_error = _band_median(errors, is_seen, otherwise=np.inf)

    is_wild = band_power > WILD_POWER
    is_loud = (band_power > HOT_POWER) & (band_strength < HOT_STRENGTH)
    is_faint = band_strength < DEAD
    noisy = _worth_keeping(is_loud | is_faint, band_strength * ~is_wild, band_error)
    hot = (is_wild | is_loud) & ~noisy
    dead = is_faint & ~hot & ~noisy
    live = (power > 0) & ~dead & ~hot

    usual = np.where(noisy, band_strength, 1)
    least_share = (1 - FADE_ERRORS * errors / usual).clip(SURELY_FADED, DEAD)
    has_faded = strengths < least_share * usual
    live &= ~has_faded | _worth_keeping(has_faded, strengths * live, errors)
    return InputVerdict(dead, hot, noisy, live)


def _worth_keeping(is_weak: BoolArray, strengths: FloatArray, errors: FloatArray) -> BoolArray:
    """The weak inputs that do see the sky, if a beam would miss them. Inputs are the last axis."""
    sees_sky = strengths > np.maximum(LEAST_USEFUL, LEAST_ERRORS * errors)
    is_useful = is_weak & sees_sky
    at_stake = np.sum(strengths**2 * is_useful, axis=-1, keepdims=True)
    whole = np.sum(strengths**2, axis=-1, keepdims=True)
    return np.asarray(is_useful & (at_stake > NEGLIGIBLE_LOSS * whole))


def _band_median(values: FloatArray, counts: BoolArray, *, otherwise: float) -> FloatArray:
    """(pol, antenna) the median over the channels that count, or `otherwise` if none does."""
    medians = np.full(values.shape[1:], otherwise)
    for pol in np.flatnonzero(counts.any(axis=0)):
        medians[pol] = np.median(values[counts[:, pol], pol], axis=0)
    return medians


def _strengths(responses: ComplexArray) -> FloatArray:
    """Each input's response over that of a usual live one, even if most are dead."""
    sizes = np.abs(responses)
    typical = (sizes**2).sum(axis=2, keepdims=True) / sizes.sum(axis=2, keepdims=True).clip(1e-30)
    return _over_median(sizes, SURELY_DEAD * typical)


def _over_median(values: FloatArray, floor: FloatArray | float = 0.0) -> FloatArray:
    """In units of the median of the inputs that are above `floor`."""
    falling = -np.sort(-values, axis=2)
    middle = (values > floor).sum(axis=2, keepdims=True) // 2
    medians = np.take_along_axis(falling, middle, axis=2)
    return np.asarray(values / np.where(medians > 0, medians, np.inf))
