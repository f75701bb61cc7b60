"""An unlisted source is seen at its true flux, though the gains take up much of it."""

from dataclasses import replace

import numpy as np
import pytest
from reference import noise
from stations import ARRAYS, RIGHT_ANYWHERE, WRONG_ANYWHERE, Station, is_doubted, try_anywhere

import gpubeam as gb
from gpubeam.calibration.blends import find_blend

ANY_ARRAY = pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)


@pytest.mark.parametrize("flux_ratio", [0.6, 0.95])
@pytest.mark.parametrize("n", [12, 37])
def test_two_sources_are_separated_whatever_the_gains(rng, n, flux_ratio):
    fields = np.exp(2j * np.pi * rng.random((n, 2))) * [1, flux_ratio**0.5]
    voltages = 0.2 * noise(rng, n, 1) * fields
    coefficients = voltages @ voltages.conj().T
    powers, vectors = np.linalg.eigh(coefficients)
    blended = vectors[:, -1:] * powers[-1] ** 0.5
    np.fill_diagonal(coefficients, 0)
    blend = find_blend(coefficients[None], blended[None], np.array([1e9]))
    assert blend.is_clear[0] and blend.flux_ratio[0] == pytest.approx(flux_ratio, abs=0.02)


@ANY_ARRAY
@pytest.mark.parametrize("name", ["Unlisted source of 0.9", "Unlisted source of 1.2"])
def test_a_source_as_bright_as_the_calibrator_fails_every_channel(rng, array, name):
    for found, _ in try_anywhere(replace(WRONG_ANYWHERE[name], array=array), rng, 3):
        assert "do not explain the data" in found.doubts[0] and not found.converged.any()


@ANY_ARRAY
@pytest.mark.parametrize("name", ["Faint", "Two sources", "Unlisted source of 0.3"])
def test_a_right_setup_is_trusted_anywhere(rng, array, name):
    for found, kept in try_anywhere(replace(RIGHT_ANYWHERE[name], array=array), rng, 2):
        assert not is_doubted(found) and kept.min() > 0.9


def test_the_rival_that_is_reported_is_the_true_one(rng):
    station = Station((0.2,), unlisted=0.09, array=ARRAYS["20 scattered"])
    for found, _ in try_anywhere(station, rng, 4):
        assert np.median(found.rival) == pytest.approx(0.45, abs=0.03)


@ANY_ARRAY
def test_cross_talk_between_two_dead_inputs_is_no_second_source(rng, array):
    station = Station((0.1,), array=array).at_random_places(rng)
    n = len(station.positions)
    is_dead = np.isin(np.arange(n), [3, 7])
    seen = station.observe(rng, np.ones((6, n))) * np.outer(~is_dead, ~is_dead)
    seen += 0.2 * np.outer(is_dead, is_dead) + 0.8 * np.diag(is_dead)
    found = gb.calibrate(array, station.band, seen[:, None], n_samples=1e5, sources=station.listed)
    assert not is_doubted(found) and np.flatnonzero(found.dead).tolist() == [3, 7]
