"""8-bit values worked out one series at a time in float64, and awkward input for them."""

import numpy as np

from gpubeam.backends.cpu.quantizer import ByteScale

ROUNDING = 0.5 + 1e-3  # of a step: float32 may round the other way from very near a half


def spoiled_powers(rng, shape):
    """Of many sizes, with NaNs and infinities. One series is constant, and one is all NaN."""
    power = np.asarray(rng.gamma(20, size=shape) * 10.0 ** rng.integers(-3, 6, shape[1:]), "f4")
    for value in (np.nan, np.inf, -np.inf):
        power[rng.random(shape) < 0.01] = value
    if power.ndim > 2:
        power[:, 0, 1] = 7
        power[:, 1, 2] = np.nan
    return power


def assert_ranged(found, power, sigmas):
    values, scale, offset, n_clipped = found
    assert [part.dtype for part in found] == ["u1", "f4", "f4", "i8"]
    assert values.shape == power.shape
    assert scale.shape == offset.shape == n_clipped.shape == power.shape[1:]
    for index in np.ndindex(power.shape[1:]):
        series = power[:, *index].astype(float)
        finite = series[np.isfinite(series)]
        if len(finite) == 0:
            finite = np.zeros(1)
        low, high = finite.min(), finite.max()
        if sigmas is not None:
            low = max(low, finite.mean() - sigmas * finite.std())
            high = min(high, finite.mean() + sigmas * finite.std())
        step = (high - low) / 255
        np.testing.assert_allclose([offset[index], scale[index]], [low, step], rtol=1e-5)
        levels = (np.where(np.isnan(series), finite.mean(), series) - low) / (step or 1)
        assert (np.abs(values[:, *index] - levels.clip(0, 255)) <= ROUNDING).all()
        assert n_clipped[index] == np.sum(np.isnan(series) | (np.abs(levels - 127.5) > 128))


def awkward_scale(rng, shape, dtype):
    """And a mask. One series has no step, and one is left blank."""
    origins = rng.uniform(0, 30, shape[1:]).astype("f4")
    steps = 10 ** rng.uniform(-1, 2, shape[1:]).astype("f4")
    steps[1, 0] = 0
    origins[0, 3] = np.nan
    return ByteScale(origins, steps, 64, dtype), rng.random(shape[:2]) < 0.8


def assert_scaled(found, power, keep, scale):
    limits = np.iinfo(scale.dtype)
    n_clipped = n_unscaled = 0
    assert found.values.dtype == scale.dtype and found.values.shape == power.shape
    for index in np.ndindex(power.shape[1:]):
        series = power[:, *index].astype(float) - float(scale.origins[index])
        is_wanted = keep[:, index[0]] & np.isfinite(series)
        levels = np.full(len(series), float(scale.zero_level))
        if scale.steps[index] == 0:
            n_unscaled += is_wanted.sum()
        else:
            levels[is_wanted] += series[is_wanted] / float(scale.steps[index])
        fitted = levels.clip(limits.min, limits.max)
        assert (np.abs(found.values[:, *index] - fitted) <= ROUNDING).all()
        n_clipped += np.sum(np.abs(levels - fitted) > 0.5)
    assert n_clipped > 0 and n_unscaled > 0
    assert (found.n_clipped, found.n_unscaled) == (n_clipped, n_unscaled)
