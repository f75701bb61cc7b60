"""Gains are called good only if the model fits."""

import numpy as np
import pytest
from reference import unit_vectors
from stations import ARRAY, RIGHT, SKY, WRONG, Station, draw_visibilities, is_doubted

import gpubeam as gb

METHODS = pytest.mark.parametrize("method", ["sources", "redundant"])


@METHODS
@pytest.mark.parametrize("name", RIGHT)
def test_a_right_setup_is_trusted(rng, name, method):
    found, kept = RIGHT[name].calibrate(rng, method)
    assert not is_doubted(found) and kept.min() > 0.95


@METHODS
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_setup_is_doubted_and_no_wrong_channel_is_good(rng, name, method):
    found, kept = WRONG[name].calibrate(rng, method)
    assert found.doubts and (kept[found.converged[:, 0]] > 0.95).all()


@METHODS
def test_only_the_channels_of_a_transmitter_fail(rng, method):
    found, _ = WRONG["Transmitter in two channels"].calibrate(rng, method)
    assert np.flatnonzero(~found.converged).tolist() == [4, 5] and not found.gains[4:6].any()
    assert "at 404, 405 MHz do not follow the delays" in found.doubts[0]


@METHODS
def test_a_conjugated_band_is_named(rng, method):
    found, _ = WRONG["Conjugated, two of them faint"].calibrate(rng, method)
    assert "Change conjugate" in found.doubts[0]


@METHODS
def test_one_source_is_taken_for_the_whole_band_and_its_rival_is_named(rng, method):
    found, kept = Station((0.05, 0), n_channels=24).calibrate(rng, method)
    assert "is row 1 or row 2" in found.doubts[0] and kept.min() > 0.99


def test_phases_that_follow_no_delays_are_doubted(rng):
    station = Station(n_channels=16)
    seen = station.observe(rng, np.exp(2j * np.pi * rng.random((16, ARRAY.n_antennas))))
    found = gb.calibrate(ARRAY, station.band, seen[:, None], n_samples=1e5, sources=SKY[:1])
    assert "follow no delays" in found.doubts[0]


@METHODS
@pytest.mark.parametrize(("flux", "n_samples"), [(0.02, 4000), (0.3, 10**4), (3, 1000)])
def test_the_phase_error_is_the_scatter(rng, method, flux, n_samples):
    station = Station((flux,), n_samples=n_samples, n_channels=12)
    cables = station.cables(rng)
    seen = station.observe(rng, cables)[:, None]
    options = {"n_samples": n_samples, "sources": SKY[:1], "method": method}
    found = gb.calibrate(ARRAY, station.band, seen, **options)
    terms = found.gains[:, 0] * cables
    scatter = np.angle(terms / terms.mean(axis=1, keepdims=True)).std()
    assert found.phase_error.mean() == pytest.approx(scatter, rel=0.12)


def test_the_noise_is_each_inputs_own_without_the_calibrator(rng):
    noises = np.exp(rng.normal(0, 0.4, ARRAY.n_antennas))
    found, _ = Station((0.5,), noises=noises).calibrate(rng)
    ratios = found.noise[:, 0] / noises
    assert np.abs(ratios / ratios.mean() - 1).max() < 0.05


@pytest.mark.parametrize(
    ("method", "has_sources"), [("sources", True), ("redundant", True), ("redundant", False)]
)
def test_the_high_band_of_i_lofar_is_trusted(recording, method, has_sources):
    """Its visibilities are calibrated already, so the gains must come out alike."""
    data = recording("ilofar_hba")
    array = gb.AntennaArray(data["cells"], data["basis"])
    for seen, sky in zip(data["visibilities"], data["source_directions"], strict=True):
        options = {"sources": sky[sky[:, 2] > 0.1] if has_sources else None, "method": method}
        found = gb.calibrate(array, data["frequency"], seen[None], n_samples=195312, **options)
        kept = np.abs(found.gains.sum(axis=2) / np.abs(found.gains).sum(axis=2)) ** 2
        assert not is_doubted(found) and kept.min() > 0.85


def test_a_low_source_in_view_is_not_taken_for_a_high_one(rng):
    station, low = Station(), unit_vectors([0.9, 0.35])
    expected = station.covariance(low, 0.1) + np.eye(ARRAY.n_antennas)
    for _ in range(8):
        seen = draw_visibilities(rng, expected, 10**4)[:, None]
        found = gb.calibrate(ARRAY, station.band, seen, n_samples=1e4, sources=[*low, SKY[0]])
        assert "cannot tell" in found.doubts[0]
