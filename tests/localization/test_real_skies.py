"""A quick share of the trials in benchmarks/test_localization.py, and what the command adds."""

import json

import h5py
import numpy as np
import pytest
from reference import C, phasors, unit_vectors
from skies import BURST, BURSTS, NO_BURSTS, SQUARE, Sky, count_false_alarms, try_bursts

import gpubeam as gb


@pytest.mark.parametrize("name", BURSTS)
@pytest.mark.slow
def test_errors_match_the_scatter(name):
    """Over 60 trials the scatter itself is known to 6.5%."""
    found, listed, scatter = try_bursts(BURSTS[name], 60)
    assert found == 1 and listed >= 0.98 and scatter == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", NO_BURSTS)
def test_steady_sources_and_drifts_are_no_burst(name):
    assert count_false_alarms(NO_BURSTS[name], 20) == 0


def exact_beams(array, band, power, source):
    fields = np.array([phasors(array.positions, f, unit_vectors(source))[0] for f in band])
    power = np.reshape(power, (-1, 1, 1))
    return 1 + gb.beams_from_visibilities(array, power * fields[..., None] * fields[:, None].conj())


def test_phase_errors_alone_at_the_zenith():
    """σ = phase error / (k √Σq²), for positions q about their mean."""
    array = gb.AntennaArray.grid((8, 8), (0.3, 0.3))
    beams = exact_beams(array, [6e8], 1, (0, 0))
    found = gb.localize(array, 6e8, beams, background=1, n_samples=1e12, phase_error=0.1)
    assert found.ellipse[:2] == pytest.approx([0.001446] * 2, rel=1e-3)


def test_the_band_is_found_in_any_order_of_channels(rng):
    band = rng.permutation(400e6 + 1e6 * np.arange(32))
    power = 0.02 * ((band >= 405e6) & (band <= 411e6))
    beams = exact_beams(SQUARE, band, power, BURST)
    beams[band == 420e6] = np.nan
    with pytest.warns(UserWarning, match="1 channels are not finite"):
        found = gb.localize(SQUARE, band, beams, background=1, n_samples=1e4)
    assert found.band == (405e6, 411e6) and found.false_alarm < 1e-9
    np.testing.assert_allclose(found.spectrum, np.where(band == 420e6, np.nan, power), atol=1e-4)


def test_one_narrow_window_of_a_wide_band_is_enough(rng):
    sky = Sky(power=0.009 * (np.arange(64) // 2 == 9), n_channels=64)
    found = sky.localize(rng)
    assert found.converged and 413e6 < found.band[0] < found.band[1] < 417e6


def test_tiles_of_the_sky_meet(monkeypatch):
    array, band = gb.AntennaArray.grid((5, 9), (1.1, 0.3)), [C, 1.001 * C]
    beams = exact_beams(array, band, 0.1, BURST)
    whole = gb.localize(array, band, beams, background=1, n_samples=100)
    monkeypatch.setattr("gpubeam.localization.detection.TILE_POINTS", 1)
    tiled = gb.localize(array, band, beams, background=1, n_samples=100)
    assert len(whole.aliases) == 1
    np.testing.assert_allclose(tiled.aliases, whole.aliases, atol=1e-9)


def test_a_sky_past_the_limit_needs_a_guess_and_still_lists_aliases(monkeypatch):
    monkeypatch.setattr("gpubeam.localization.sky_grid.MAX_POINTS", 1000)
    array = gb.AntennaArray.grid((6, 8), (3, 2))
    beams = exact_beams(array, [C], 0.1, BURST)
    with pytest.raises(ValueError, match="sky search.*give guess"):
        gb.localize(array, C, beams, background=1, n_samples=100)
    found = gb.localize(array, C, beams, background=1, n_samples=100, guess=[0.3, -0.2])
    np.testing.assert_allclose(found.direction[:2], BURST, atol=1e-5)
    assert (found.alias_likelihoods > 0.99).sum() == len(gb.alias_directions(array, C, BURST))


def test_a_rise_of_level_is_no_source_in_a_few_beams():
    beams, band = np.full((4, 16, 16), 1.05), np.linspace(4e8, 4.5e8, 4)
    options = {"background": 1, "n_samples": 1e4}
    assert not gb.localize(SQUARE, band, beams, guess=BURST, nearest=5, **options).converged
    sky = gb.direction_grid([-0.4, 0, 0.4], [-0.4, 0, 0.4])
    assert gb.likelihood_map(SQUARE, band, beams[:, 0, :9], sky, sky, **options).snr < 1


RECORDING = "localize obs.0000.raw --antennas antennas.csv"


def test_saved_beams_remember_which_antennas_were_flagged(gpubeam):
    np.save("gains.npy", np.arange(12) % 4 < 2)
    gpubeam("run obs.0000.raw --antennas antennas.csv --time-average 24 --gains gains.npy -o a.h5")

    def error(source, status=0):
        printed = gpubeam(f"{source} --on 0.002,0.003 --dm 2 --json", status)
        return json.loads(printed.out)["covariance"][1][1] ** 0.5, printed.err

    wanted, _ = error(f"{RECORDING} --gains gains.npy")
    assert error("localize a.h5") == (pytest.approx(wanted, rel=1e-3), "")
    with h5py.File("a.h5", "r+") as file:
        del file["array/live_inputs"]
    wrong, warning = error("localize a.h5", 3)  # Half of the antennas seem to see nothing.
    assert wrong != pytest.approx(wanted, rel=0.3) and "give the same --gains" in warning
    assert error("localize a.h5 --gains gains.npy") == (pytest.approx(wanted, rel=1e-3), "")


def test_what_is_left_out_is_counted(gpubeam):
    gpubeam("run obs.0000.raw --antennas antennas.csv --time-average 24 -o a.h5")
    with h5py.File("a.h5", "r+") as file:
        file["power"][35, 4] = np.nan
    printed = gpubeam("localize a.h5 --on 0.002,0.003 --dm 20")
    assert "24 samples are left out" in printed.err
    printed = gpubeam("localize a.h5 --on 0.002,0.003 --dm 1000 --json")
    assert "4 of 5 channels are left out: the burst reaches them after" in printed.err
    assert json.loads(printed.out)["channels"] == {"used": 1, "given": 5}


def test_a_poor_time_and_dispersion_measure_are_refined(gpubeam, folder):
    gpubeam("simulate --overwrite --grid 4,5 --power 0.012 --blocks 24")
    right = json.loads(gpubeam(f"{RECORDING} --on 0.005,0.007 --dm 10 --json").out)
    gpubeam(f"{RECORDING} --on 0.0095,0.0125 --dm 7", 3)
    line = f"{RECORDING} --on 0.0095,0.0125 --dm 7 --refine --json --plot page.png"
    found = json.loads(gpubeam(line).out)
    assert found["on"] == pytest.approx([0.005, 0.007], abs=2e-4) and found["trials"] > 100
    assert found["dispersion_measure"] == pytest.approx(10, abs=0.6)
    assert found["snr"] > 0.95 * right["snr"] and (folder / "page.png").stat().st_size > 10**4
    gpubeam(f"{RECORDING} --on 0.018,0.019 --dm 10 --off 0,0.004 --refine", 3)


def test_a_picture_of_the_sky_keeps_a_source_between_its_pixels():
    from gpubeam.tasks.figures import whole_sky

    array = gb.AntennaArray.grid((3, 400), (0.5, 0.5))
    _, values, places = whole_sky(array, np.array([C]), exact_beams(array, [C], 1, (0.2, 0.3071)))
    assert values.max() > 0.7 * 1200 and places[values.argmax(), 1] == pytest.approx(
        0.3071, abs=2e-3
    )
