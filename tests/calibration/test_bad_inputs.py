"""Noisy inputs are weighted if a beam would miss them, and dead or wild ones are left out."""

import numpy as np
import pytest
from stations import ARRAYS, Station, is_doubted

import gpubeam as gb

ANY_ARRAY = pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)


def solve(rng, array, noises, levels=1.0, method="sources", flux=0.1):
    """The solution, and the share of the best signal-to-noise ratio that its weights reach."""
    station = Station((flux,), array=array, noises=noises).at_random_places(rng)
    cables = station.cables(rng)
    cables *= np.sqrt(levels) / np.abs(cables)
    seen = station.observe(rng, cables)[:, None]
    options = {"n_samples": station.n_samples, "sources": station.listed, "method": method}
    found = gb.calibrate(array, station.band, seen, **options)
    terms = (found.gains * found.weights)[:, 0] * cables
    snr = np.abs(terms.sum(axis=1)) ** 2 / (np.abs(terms) ** 2 * noises).sum(axis=1)
    return found, snr.min() / np.sum(1 / noises)


def count_antennas(array):
    return len(Station(array=array).positions)


@ANY_ARRAY
@pytest.mark.parametrize("is_levelled", [False, True])
@pytest.mark.parametrize("level", [3, 5, 8, 15, 50])
def test_the_weights_reach_the_best_with_a_quarter_of_the_inputs_noisy(
    rng, array, level, is_levelled
):
    n = count_antennas(array)
    noises = np.where(rng.permutation(n) < n // 4, level, 1.0)
    found, share = solve(rng, array, noises, 1 / noises if is_levelled else 1.0)
    assert share > 0.97 and not is_doubted(found)
    assert np.array_equal(found.dead | found.hot, ~found.gains.any(axis=0))


@pytest.mark.parametrize("method", ["sources", "redundant"])
def test_dead_and_wild_inputs_are_left_out_while_noisy_ones_are_kept(rng, method):
    noises = np.ones(45)
    noises[::4] = 6
    noises[1] = 1e6  # With its level set, it holds nothing but noise.
    noises[2] = 25
    levels = np.where(np.arange(45) == 1, 1e-6, 1)
    found, share = solve(rng, ARRAYS["5×9"], noises, levels, method)
    assert np.flatnonzero(found.dead).tolist() == [1] and np.flatnonzero(found.hot).tolist() == [2]
    assert not found.gains[..., 1:3].any() and found.gains[..., ::4].all()
    assert share > 0.99 and "12 noisy inputs are kept" in found.message


def test_one_noisy_input_among_many_is_still_hot(rng):
    found, share = solve(rng, ARRAYS["5×9"], np.where(np.arange(45) == 7, 5.0, 1))
    assert np.flatnonzero(found.hot).tolist() == [7] and not found.gains[..., 7].any()
    assert share > 0.99 and "noisy" not in found.message


def test_noise_does_not_bring_dead_inputs_back_under_a_faint_calibrator(rng):
    is_dead = np.arange(48) % 3 == 0
    noises = np.where(is_dead, 1e6, 1)
    found, _ = solve(rng, ARRAYS["48 scattered"], noises, 1 / noises, flux=0.003)
    assert np.array_equal(found.dead[0], is_dead)
