"""Gains within a channel: from delays, from finer tables, and from plain arrays."""

from dataclasses import replace

import numpy as np
import pytest
from reference import assert_close
from support import ROOT

import gpubeam as gb
from gpubeam.calibration.gains import plain_gains
from gpubeam.pipeline.gains import load_gains

WIDTH = 5e5
BAND = 1.4e9 + WIDTH * np.arange(6)
CABLES = np.array([[-7, -5, -2, 0, 3, 4, 7], [6, -6, 1, 2, -3, 4, -4]]) * 1e-7
OFFSETS = (np.arange(8) - 3.5) * WIDTH / 8


def true_gains(frequencies, cables=CABLES):
    return np.arange(1, 8) ** 0.3 * np.exp(2j * np.pi * np.multiply.outer(frequencies, cables))


def table(frequencies, gains=None, **fields):
    gains = true_gains(frequencies) if gains is None else gains
    return replace(plain_gains(gains, "gains"), frequencies=frequencies, **fields)


def load(calibration, band=BAND, is_weighted=True):
    recording = gb.Recording.from_blocks(
        [(np.zeros((1, len(band), *calibration.gains.shape[1:]), np.complex64), None)],
        frequencies=band,
        sample_time=1 / WIDTH,
        n_pol=calibration.gains.shape[1],
    )
    return load_gains(
        calibration, recording, calibration.antenna_names, (), is_weighted=is_weighted
    )


def test_delays_that_were_wrapped_about_one_input_are_centred():
    wrapped = (CABLES - CABLES[:, :1] + 1e-6) % 2e-6 - 1e-6
    wrapped -= wrapped.mean(axis=1, keepdims=True)
    stored = table(BAND, true_gains(BAND, wrapped), delays=wrapped)
    within = load(stored, BAND[1:3]).within
    assert_close(within.delays, CABLES)
    expected = stored.gains[2] * np.exp(2j * np.pi * OFFSETS[::-1, None, None] * CABLES)
    assert_close(within.at(OFFSETS[::-1], slice(1, 2))[0], expected)


def test_delays_that_the_phases_do_not_follow_are_not_used(rng):
    ragged = np.exp(2j * np.pi * rng.random((6, 2, 7)))
    assert load(table(BAND, ragged, delays=CABLES)).within is None


def test_whole_delays_are_taken_as_they_are():
    stored = table(BAND, true_gains(BAND, 5 * CABLES), delays=5 * CABLES, has_whole_delays=True)
    fine = np.add.outer(BAND, OFFSETS).ravel()
    assert_close(stored.gains_for(BAND, upchannelize=8), true_gains(fine, 5 * CABLES))
    with pytest.warns(UserWarning, match="interpolated"):
        assert_close(stored.gains_for(fine), true_gains(fine, 5 * CABLES), 1e-4)


def test_gains_of_format_1_with_short_cables_say_nothing_of_a_channel_s_inside():
    short = table(BAND, true_gains(BAND, CABLES / 20), delays=CABLES / 20)
    assert load(short).within is None
    assert load(replace(short, noise=np.ones((6, 2, 7)))).within is not None
    stored = gb.read_gains(ROOT / "tests" / "data" / "gains-v1.h5")
    assert load(stored, stored.frequencies).within is None


@pytest.mark.parametrize("n_fine", [1, 4, 16, 64])
def test_a_finer_table_serves_any_fine_channels_in_spite_of_a_flag_and_a_gap(n_fine):
    own = np.add.outer(BAND, (np.arange(16) - 8) * WIDTH / 16).ravel()
    own = np.delete(own, 20)[::-1]
    gains = true_gains(own, 3 * CABLES)
    gains[own == BAND[2], 1, 4] = 0
    applied = load(table(own, gains))
    assert_close(applied.within.delays, 3 * CABLES)
    assert_close(applied.values, true_gains(BAND, 3 * CABLES))
    offsets = ((np.arange(n_fine) + 0.5) / n_fine - 0.5) * WIDTH
    found = applied.within.at(offsets, slice(None))
    assert np.count_nonzero(found == 0) == (4 * (14 + 1) if n_fine == 64 else 0)
    assert_close(found, true_gains(np.add.outer(BAND, offsets), 3 * CABLES) * (found != 0))


@pytest.mark.parametrize("is_weighted", [True, False])
def test_a_finer_table_is_weighted_as_a_coarse_one(rng, is_weighted):
    noise = rng.uniform(1, 3, (1, 2, 7))
    own = np.add.outer(BAND, OFFSETS).ravel()
    fine = table(own, noise=noise.repeat(48, axis=0), phase_error=np.full((48, 2), 0.2))
    found = load(fine, is_weighted=is_weighted)
    expected = load(table(BAND, noise=noise.repeat(6, axis=0)), is_weighted=is_weighted)
    assert_close(found.values, expected.values)
    assert_close(found.phase_error, np.full((6, 2), 0.2 / np.sqrt(8)))
    if is_weighted:
        assert_close(found.weights, expected.weights)


@pytest.mark.parametrize("band", [BAND, BAND[::-1]])
def test_a_plain_array_has_its_rows_in_the_order_of_an_engine_s_fine_channels(rng, band):
    engine = gb.Beamformer(gb.AntennaArray.grid((1, 7), (1, 1)), band, upchannelize=8)
    fine = engine.output_frequencies
    gains = true_gains(fine) * rng.uniform(0.5, 1, (48, 2, 7)) * (rng.random((48, 2, 7)) > 0.1)
    applied = load(plain_gains(gains, "gains"), band)
    assert_close(applied.within.delays, CABLES)
    assert applied.values.all()
    assert_close(applied.within.at(fine[:8] - band[0], slice(None)).reshape(48, 2, 7), gains)
    assert_close(table(fine, gains).gains_for(band, upchannelize=8), gains)
