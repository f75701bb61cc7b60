"""Bursts on wide arrays: a patch of the sky, a phase centre, true delays and the sky's turning."""

import json
import tracemalloc

import numpy as np
import pytest
import wide_sky
from reference import noise
from wide_sky import CENTRE, MJD, SITE, directions_of

import gpubeam as gb

pytestmark = pytest.mark.filterwarnings("ignore:.*found from visibilities")

NEARBY = (CENTRE[0] + 0.054, CENTRE[1] - 0.0667)  # 5′ from the centre
L_BAND = 1.4e9 + 4e6 * np.arange(4)
LAYOUT = np.random.default_rng(3)
DISHES = LAYOUT.uniform(0, 1, (16, 3)) * [300, 260, 6]
CELLS = np.indices((6, 4)).reshape(2, -1).T
# Its antennas are some wavelengths from their cells, which phased samples do not mind.
ROUGH_GRID = np.pad(CELLS * [40.0, 55.0], ((0, 0), (0, 1))) + LAYOUT.normal(0, 0.4, (24, 3))
LAYOUTS = {"scattered": DISHES, "lattice": ROUGH_GRID}
STEP, ON = 1e-6, (1024e-6, 2048e-6)


def record(rng, positions, source, *, band=L_BAND, step=STEP, power=0.2, on=ON, dm=0, **sky):
    """Noise and a burst, with as much time after it as before."""
    lags = 4.148808e15 * dm * (band**-2.0 - band.max() ** -2.0)
    times = (np.arange(round((sum(on) + lags.max()) / step)) + 0.5) * step
    since = times[:, None] - lags
    powers = power * ((since >= on[0]) & (since < on[1]))
    voltages = wide_sky.observe(rng, positions, band, step, powers, source, **sky)
    voltages = (voltages + noise(rng, *voltages.shape)).astype(np.complex64)
    return gb.Recording.from_blocks([voltages], frequencies=band, sample_time=step, start_mjd=MJD)


def errors_off(finding, source):
    """How many standard errors the direction is from where the source was at `finding.mjd`."""
    truth = directions_of(source, (finding.mjd - MJD) * 86400)[0]
    miss = (finding.position.direction - truth)[:2]
    return np.sqrt(miss @ np.linalg.solve(finding.position.covariance, miss))


def guess_at(source, seconds=0.0):
    return tuple(directions_of(source, seconds)[0, :2])


def test_a_patch_is_searched_in_little_memory(rng):
    recording = record(rng, DISHES, NEARBY)
    tracemalloc.start()
    finding = gb.localize_recording(recording, antennas=DISHES, on=ON, guess=guess_at(CENTRE))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert finding.position.converged and errors_off(finding, NEARBY) < 4
    assert peak < 2e8 and 0.9 < finding.patch.degrees < 1.2


def test_the_whole_sky_of_a_wide_array_is_refused_with_the_cure(rng):
    with pytest.raises(ValueError, match="give guess"):
        gb.localize_recording(record(rng, DISHES, NEARBY), antennas=DISHES, on=ON)


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "needs guess"), ({"guess": (0.1, 0.2), "search_radius": 20}, "not level")],
)
def test_a_radius_that_cannot_be_searched_is_refused(rng, options, words):
    options = {"antennas": DISHES, "on": ON, "search_radius": 1} | options
    with pytest.raises(ValueError, match=words):
        gb.localize_recording(record(rng, DISHES, NEARBY), **options)


def test_a_burst_outside_the_patch_is_not_trusted_until_the_patch_holds_it(rng):
    far = (CENTRE[0], CENTRE[1] + 1.4)
    options = {"antennas": DISHES, "on": ON, "site": SITE, "phase_centre": CENTRE}
    missed = gb.localize_recording(record(rng, DISHES, far, centre=CENTRE), **options).position
    assert not missed.converged and "search_radius" in missed.doubts[0]
    recording = record(rng, DISHES, far, centre=CENTRE)
    finding = gb.localize_recording(recording, search_radius=1.6, **options)
    assert finding.position.converged and errors_off(finding, far) < 4


@pytest.mark.parametrize("options", [{}, {"refine": True, "flag": True}])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_burst_is_found_in_phased_samples(rng, tmp_path, layout, options):
    positions = LAYOUTS[layout]
    finding = gb.localize_recording(
        record(rng, positions, NEARBY, centre=CENTRE, power=1),
        antennas=positions,
        on=ON,
        site=SITE,
        phase_centre=CENTRE,
        search_radius=0.2,
        plot=tmp_path / "page.png" if options else None,
        **options,
    )
    assert finding.position.converged and errors_off(finding, NEARBY) < 4
    assert finding.equatorial[0] == pytest.approx(NEARBY, abs=1 / 3600)
    assert finding.n_on == pytest.approx(4 * 1024, rel=0.05)


def test_saved_beams_bring_their_phase_centre(rng, tmp_path, gpubeam):
    recording = record(rng, ROUGH_GRID, NEARBY, centre=CENTRE, power=1)
    path = tmp_path / "fft.h5"
    options = {"antennas": ROUGH_GRID, "site": SITE, "phase_centre": CENTRE}
    gb.run(recording, output=path, time_average=128, **options)
    line = f"localize {path} --on {ON[0]},{ON[1]}"
    report = json.loads(gpubeam(f"{line} --json --plot page.png").out)
    found = report["direction"]
    assert (found["ra"], found["dec"]) == pytest.approx(NEARBY, abs=1 / 3600)
    assert report["phase_centre"] == {"ra": CENTRE[0], "dec": CENTRE[1], "from_header": True}
    summary = gpubeam(line).out
    assert "83.633000,22.014500 degrees, from the header" in summary and "searched" in summary


@pytest.mark.parametrize("band", [L_BAND, L_BAND[::-1]], ids=["rising", "falling"])
def test_delays_of_several_samples_lose_nothing(rng, band):
    """A wave crosses this array in two samples. The channels' order does not mirror them."""
    positions = DISHES * [5, 5, 1]
    powers = np.where(np.arange(3072)[:, None] // 1024 == 1, 0.1, 0)
    toward = directions_of(NEARBY, 0.0)[0]
    wave = np.sqrt(powers)[..., None] * noise(rng, 3072, 4, 1)
    voltages = wide_sky.receive(wave, band, STEP, -(positions @ toward)[None] / wide_sky.C)
    voltages = (voltages + noise(rng, *voltages.shape)).astype(np.complex64)
    recording = gb.Recording.from_blocks([voltages], frequencies=band, sample_time=STEP)
    found = gb.localize_recording(recording, antennas=positions, on=ON, guess=guess_at(CENTRE))
    ideal = 0.1 * np.sqrt(16 * 15 * 4 / (1 / 1024 + 1 / 2048))
    assert found.position.converged and found.position.snr == pytest.approx(ideal, rel=0.1)
    assert (abs(found.position.direction - toward)[:2] < 4 * found.position.ellipse[0]).all()


@pytest.mark.parametrize(("spacing", "step"), [(5e6, 2e-7), (2e7, 2e-7)])
def test_a_blind_search_does_not_doubt_a_burst_that_long_baselines_lose(rng, spacing, step):
    """Channels 20 MHz apart leave an exact alias, which only its delays tell from the source."""
    array = gb.AntennaArray.grid((8, 3), (14.0, 11.0))
    band = 60e6 + spacing * np.arange(4)
    toward = np.array([0.7, 0.1, 0.5**0.5])
    on = (1024 * step, 2048 * step)
    recording = record(rng, array.positions, toward, band=band, step=step, on=on, power=0.5)
    found = gb.localize_recording(recording, antennas=array, on=on).position
    assert found.converged and found.misfit < 0.02
    assert (abs(found.direction - toward)[:2] < 4 * found.covariance.diagonal() ** 0.5).all()


def test_a_smeared_burst_is_doubted_and_its_direction_serves_as_the_guess(rng):
    array = gb.AntennaArray.grid((8, 3), (14.0, 11.0))
    toward = np.array([0.7, 0.1, 0.5**0.5])
    on = (1024e-7, 2048e-7)
    sky = {"band": 60e6 + 1.1e7 * np.arange(5), "step": 1e-7, "on": on, "power": 0.3}
    recording = record(rng, array.positions, toward, **sky)
    rough = gb.localize_recording(recording, antennas=array, on=on).position
    assert not rough.converged and "samples to cross the array" in rough.doubts[0]
    recording = record(rng, array.positions, toward, **sky)
    found = gb.localize_recording(recording, antennas=array, on=on, guess=rough.direction[:2])
    errors = found.position.covariance.diagonal() ** 0.5
    assert found.position.converged
    assert (abs(found.position.direction - toward)[:2] < 4 * errors).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_burst_is_found_behind_long_cables_that_were_calibrated(rng, gpubeam, layout):
    """By commands alone. The ratio to the noise shows that the cables' delays are taken out."""
    positions, band = LAYOUTS[layout], 1.4e9 + 5e5 * np.arange(16)
    cables = rng.uniform(-8e-7, 8e-7, len(positions))
    np.savetxt("dishes.csv", positions, delimiter=",", header="east,north,up", comments="")
    burst = np.where(np.arange(3072)[:, None] // 1024 == 1, 0.1, 0)
    for name, source, power in (("cal", CENTRE, np.ones((4096, 1))), ("burst", NEARBY, burst)):
        sky = wide_sky.observe(
            rng, positions, band, 2e-6, power, source, centre=CENTRE, cables=cables
        )
        np.save(f"{name}.npy", (sky + noise(rng, *sky.shape)).astype(np.complex64))
    common = (
        "--antennas dishes.csv --first-frequency 1.4e9 --channel-width 5e5 "
        f"--start-mjd {MJD} --site {SITE[0]},{SITE[1]},{SITE[2]} "
        f"--phase-centre {CENTRE[0]},{CENTRE[1]}"
    )
    gpubeam(f"calibrate cal.npy {common} -o cables.h5")
    line = f"localize burst.npy {common} --gains cables.h5 --on 0.002048,0.004096 --json"
    report = json.loads(gpubeam(f"{line} --search-radius 0.4").out)
    lobes = np.array(
        [(lobe["ra"], lobe["dec"]) for lobe in [report["direction"], *report["aliases"]]]
    )
    misses = np.hypot(*((lobes - NEARBY) * [np.cos(np.radians(NEARBY[1])), 1]).T)
    assert misses.min() < 4 * np.degrees(report["ellipse"]["major"])
    n = len(positions)
    ideal = 0.1 * np.sqrt(n * (n - 1) * 16 / (1 / 1024 + 1 / 2048))
    assert report["snr"] == pytest.approx(ideal, rel=0.07)
    assert not report["phase_centre"]["from_header"]


@pytest.mark.parametrize("centre", [None, CENTRE], ids=["unphased", "phased"])
@pytest.mark.parametrize("layout", ["compact", "wide lattice", "scattered"])
def test_the_sky_turns_during_a_sweep(rng, layout, centre):
    """The sweep takes 23 s, in which a source crosses a wide array's beam more than once."""
    grid = np.pad(CELLS * [4.0, 5.5], ((0, 0), (0, 1)))
    positions = {"compact": grid, "wide lattice": 20 * grid, "scattered": DISHES}[layout]
    band, on = np.linspace(400e6, 800e6, 8), (0.5, 2.5)
    options = {"band": band, "step": 1e-2, "on": on, "dm": 1200, "power": 1, "centre": centre}
    finding = gb.localize_recording(
        record(rng, positions, NEARBY, **options),
        antennas=positions,
        on=on,
        dm=1200,
        site=SITE,
        phase_centre=centre,
        guess=None if centre else guess_at(NEARBY),
        search_radius=None if layout == "compact" else 0.5,
    )
    assert finding.position.converged and errors_off(finding, NEARBY) < 4
    assert finding.position.misfit < 0.02
    error = np.degrees(finding.position.ellipse[0])
    assert finding.equatorial[0] == pytest.approx(NEARBY, abs=5 * error)


def test_a_sweep_that_cannot_be_followed_gets_a_warning(rng):
    band, on = np.linspace(400e6, 800e6, 4), (0.5, 2.5)
    recording = record(rng, DISHES, NEARBY, band=band, step=1e-2, on=on, dm=1200)
    with pytest.warns(UserWarning, match="give site to allow for that"):
        gb.localize_recording(recording, antennas=DISHES, on=on, dm=1200, guess=guess_at(NEARBY))
