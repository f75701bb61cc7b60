"""What `localize` adds around the fit: the counting of samples, and the sparing of the burst."""

from dataclasses import replace

import numpy as np
import pytest
from reference import C, noise, phasors, unit_vectors

import gpubeam as gb

ARRAY = gb.AntennaArray.grid((4, 7), (0.22, 0.2))
BAND = np.array([6e8, 6.2e8, 6.5e8])
SOURCE, STEP = np.array([0.31, -0.22]), 1e-6


def record(rng, n_samples, power, is_on):
    """Noise of unit power in two polarizations, and a source while `is_on` (time, channel)."""
    waves = np.array([phasors(ARRAY.positions, f, unit_vectors(SOURCE))[0] for f in BAND])
    signal = noise(rng, n_samples, 3, 2, 1) * is_on[..., None, None] * waves[:, None]
    voltages = noise(rng, n_samples, 3, 2, ARRAY.n_antennas) + np.sqrt(power) * signal
    blocks = np.array_split(voltages, 8)
    return gb.Recording.from_blocks(blocks, frequencies=BAND, sample_time=STEP, n_pol=2)


def test_the_errors_are_the_cramer_rao_bound(rng):
    """For a Gaussian source of power p at each of n antennas, one sample's information is
    2 k² n p² / (1 + n p) times the sum of the antennas' squared distances from their centre."""
    n_on, power, n = 800, 0.05, ARRAY.n_antennas
    is_on = np.broadcast_to(np.arange(16000)[:, None] < n_on, (16000, 3))
    finding = gb.localize_recording(
        record(rng, 16000, power, is_on), antennas=ARRAY, on=(0, n_on * STEP)
    )
    spreads = n * ARRAY.positions[:, :2].var(axis=0)
    wave_numbers = 2 * np.pi * BAND / C
    information = 2 * n_on * 2 * (wave_numbers**2).sum() * n * power**2 / (1 + n * power) * spreads
    errors = np.sqrt(finding.position.covariance.diagonal())
    np.testing.assert_allclose(errors, information**-0.5, rtol=0.08)
    assert (np.abs(finding.position.direction[:2] - SOURCE) < 4 * errors).all()


def test_gains_that_failed_their_verdict_give_no_trusted_position(rng):
    steady = record(rng, 4000, 0.5, np.ones((4000, 3), bool))
    gains = gb.calibrate_recording(steady, antennas=ARRAY, sources=[SOURCE]).calibration
    is_on = np.broadcast_to(np.arange(4000)[:, None] < 500, (4000, 3))
    options = {"antennas": ARRAY, "on": (0, 500 * STEP)}
    burst = record(rng, 4000, 0.1, is_on)
    assert gb.localize_recording(burst, gains=gains, **options).position.converged

    failed = replace(gains, converged=~gains.converged, message="the sky is mirrored")
    with pytest.warns(UserWarning, match="did not converge or fit"):
        position = gb.localize_recording(burst, gains=failed, **options).position
    assert not position.converged and "the sky is mirrored" in position.doubts[0]
    np.testing.assert_allclose(position.direction[:2], SOURCE, atol=0.02)


def test_a_bright_burst_is_spared_where_its_sweep_puts_it_and_nowhere_else(rng):
    """Both sweeps are bright enough to be flagged, and only the first is the burst."""
    measure, start, width = 1.0, 5000, 1024
    delays = 4.148808e15 * measure * (BAND**-2 - BAND[-1] ** -2) / STEP  # 1,705, 973 and 0 samples
    since = np.arange(16384)[:, None] - delays - start
    is_on = ((since >= 0) & (since < width)) | ((since >= 6000) & (since < 6000 + width))
    on = (start * STEP, (start + width) * STEP)
    finding = gb.localize_recording(
        record(rng, 16384, 10, is_on), antennas=ARRAY, on=on, dm=measure, flag=True
    )
    assert finding.n_on == pytest.approx(3 * width, rel=0.01)
    assert 3 * width <= finding.tally.n_flagged <= 3 * (width + 512)
