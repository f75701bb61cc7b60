"""A position is trusted only if one far source explains the data."""

import json

import numpy as np
import pytest
import skies
from reference import C, noise
from skies import BURST, BURSTS, SQUARE, WRONG, Sky, count_doubts, far_wave, try_bursts

import gpubeam as gb


@pytest.mark.parametrize("name", WRONG)
def test_what_is_no_far_plane_wave_is_doubted(name):
    n_seen, n_doubted = count_doubts(WRONG[name], 8)
    assert n_doubted == n_seen > 0


@pytest.mark.parametrize("power", [0.004, 0.1, 10])
@pytest.mark.parametrize("name", ["Flat spectrum", "On a steady source", "Snapped array"])
def test_a_true_burst_is_trusted_at_any_power(name, power):
    sky = Sky(BURSTS[name].array, power, steady=BURSTS[name].steady, phase_error=0.3)
    assert count_doubts(sky, 10)[1] == 0


def test_a_doubted_fit_is_still_shown(rng):
    found = WRONG["No gains"].localize(rng)
    assert not found.converged and "gains may be missing" in found.doubts[0] and found.misfit > 1
    assert np.isfinite(found.ellipse).all() and found.band is not None


def test_phase_errors_that_nobody_stated_are_measured_and_widen_the_ellipse(rng):
    sky = Sky(power=1, phase_error=0.2)
    assert np.mean([sky.localize(rng).phase_error for _ in range(20)]) == pytest.approx(
        0.2, rel=0.1
    )
    found, listed, scatter = try_bursts(sky, 60)
    assert found == listed == 1 and scatter == pytest.approx(1, abs=0.2)


def test_errors_of_each_channel_average_down(rng):
    found = Sky(power=1, options={"phase_error": np.full((4, 2), 0.1)}).localize(rng)
    assert found.phase_error == pytest.approx(0.1 / 8**0.5, rel=0.01)


def test_two_sources_are_doubted_unless_a_guess_picks_one(rng):
    sky = Sky(power=0.1, others=(((-0.4, 0.5), 0.07),))
    assert "give guess" in sky.localize(rng).doubts[0]
    sky.options["guess"] = (-0.4, 0.5)
    found = sky.localize(rng)
    assert found.converged and np.allclose(found.direction[:2], (-0.4, 0.5), atol=0.01)


@pytest.mark.parametrize("layout", ["4×12", "12 scattered", "20 scattered"])
@pytest.mark.parametrize("name", skies.WRONG_ANYWHERE)
def test_a_second_burst_is_doubted_on_any_layout(layout, name):
    sky = skies.Recorded(skies.LAYOUTS[layout], **skies.WRONG_ANYWHERE[name])
    assert count_doubts(sky, 2) == (2, 2)


@pytest.mark.parametrize("layout", ["2×6", "12 scattered", "20 scattered"])
@pytest.mark.parametrize("name", skies.RIGHT_ANYWHERE)
@pytest.mark.slow
def test_phase_errors_are_not_taken_for_a_second_burst(layout, name):
    sky = skies.Recorded(skies.LAYOUTS[layout], **skies.RIGHT_ANYWHERE[name])
    assert count_doubts(sky, 2) == (2, 0)


@pytest.mark.parametrize(("stated", "n_doubted"), [(0.05, 3), (0.7, 0)])
def test_the_misfit_that_is_allowed_follows_the_stated_error(stated, n_doubted):
    sky = skies.Recorded(skies.LAYOUTS["48 scattered"], phase_error=0.65, stated_error=stated)
    assert count_doubts(sky, 3) == (3, n_doubted)


def test_a_source_that_should_be_alone_is_doubted_beside_another_despite_a_guess(rng):
    sky = Sky(power=0.1, others=(((-0.4, 0.5), 0.07),), options={"guess": BURST, "alone": True})
    assert "not one far plane wave" in sky.localize(rng).doubts[0]


@pytest.mark.parametrize("power", [0.05, 0.3, 50])
def test_a_blip_in_one_channel_does_not_take_a_broad_bursts_place(rng, power):
    blip = ((-0.6, 0.3), power * (np.arange(12) == 7))
    found = Sky(power=0.015, n_channels=12, others=(blip,)).localize(rng)
    assert found.converged and (power != 0.3 or "1 loud channels from 431.818 MHz" in found.message)
    assert np.allclose(found.direction[:2], BURST, atol=0.02)


def test_one_bright_scintle_is_part_of_its_burst(rng):
    found = Sky(power=0.015 + (np.arange(12) == 7), n_channels=12).localize(rng)
    assert found.message == "found" and found.snr > 500


@pytest.fixture
def late_burst(rng):
    """A bright burst 1.6 widths after the time that is given for it."""
    band = np.linspace(450e6, 440e6, 4)
    voltages = noise(rng, 8192, 4, 1, SQUARE.n_antennas)
    voltages[4096:4608] += 1.7 * noise(rng, 512, 4, 1, 1) * far_wave(SQUARE, band, BURST)[:, None]
    recording = gb.Recording.from_blocks([voltages], frequencies=band, sample_time=1e-6)
    return {"recording": recording, "antennas": SQUARE, "on": (0.0033, 0.0038)}


def test_a_burst_in_the_background_makes_no_ghost(late_burst):
    found = gb.localize_recording(**late_burst).position
    assert not found.converged and "lies in the off-source time" in found.doubts[0]


@pytest.mark.parametrize("flag", [False, True])
def test_refining_finds_a_bright_burst_and_does_not_flag_it(late_burst, flag):
    finding = gb.localize_recording(**late_burst, refine=True, flag=flag)
    assert finding.position.converged and finding.tally.n_flagged == 0
    assert np.allclose(finding.position.direction[:2], BURST, atol=0.001)
    assert finding.on == pytest.approx((0.004096, 0.004608), abs=4e-5)


def test_the_command_warns_and_shows_the_fit(gpubeam):
    gpubeam("simulate --grid 5,8 --channels 4 --power 1 --faults --overwrite")
    line = "localize obs.0000.raw --antennas antennas.csv --on 0.005,0.007 --dm 10"
    printed = gpubeam(f"{line} --json --plot page.png", 3)
    report = json.loads(printed.out)
    assert printed.err == f"warning: {report['doubts'][0]}\n" and "--gains" in printed.err
    assert report["misfit"] > 1 and "east" in report["direction"] and not report["converged"]
    assert "1 σ ellipse" in gpubeam(line, 3).out


def test_refining_with_flags_does_not_follow_a_transmitter_on_the_horizon(rng):
    band, voltages = np.linspace(4e8, 4.07e8, 8), noise(rng, 3072, 8, SQUARE.n_antennas)
    for direction, power, start in ((BURST, 0.1, 1024), ((0.8, 0.599), 5, 1536)):
        pulse = power**0.5 * noise(rng, 256, 8, 1) * far_wave(SQUARE, band, direction)
        voltages[start : start + 256] += pulse
    blocks = [(voltages[:, :, None], None)]
    recording = gb.Recording.from_blocks(blocks, frequencies=band, sample_time=1e-6)
    options = {"on": (1.024e-3, 1.28e-3), "refine": True, "flag": True}
    found = gb.localize_recording(recording, antennas=SQUARE, **options).position
    assert found.converged and np.abs(found.direction[:2] - BURST).max() < 0.01


def test_the_misfit_of_a_sparse_array_is_zero_for_a_plane_wave_off_its_cells():
    band = np.array([4e8, 4.4e8])
    array = gb.AntennaArray.from_positions(skies.LAYOUTS["20 scattered"], cell_size=0.17)
    paths = (array.positions + array.residuals) @ [0.6, -0.5, 0.39**0.5]
    wave = np.exp(2j * np.pi * np.outer(band, paths) / C)
    seen = np.eye(array.n_antennas) + 0.1 * wave[:, :, None] * wave[:, None].conj()
    beams = gb.beams_from_visibilities(array, seen)
    found = gb.localize(array, band, beams, background=1.0, n_samples=1e7)
    assert found.converged and found.misfit < 1e-4
