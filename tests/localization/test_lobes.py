"""A burst within the beam of a steady source, where its own place is noisier than its lobes."""

import numpy as np
import pytest
import wide_sky
from reference import noise
from skies import BURST, HEXAGON, SNAPPED, SQUARE, Sky, try_bursts
from wide_sky import CENTRE, MJD, SITE, directions_of

import gpubeam as gb

pytestmark = pytest.mark.filterwarnings("ignore:.*found from visibilities")

SPARSE = gb.AntennaArray.grid((4, 5), (3.0, 2.5))
# Each array with a distance in direction cosine that is well within its beam.
COMPACT = {
    "dense": (SQUARE, 0.1),
    "sparse": (SPARSE, 0.02),
    "hexagon": (HEXAGON, 0.04),
    "snapped": (SNAPPED, 0.1),
}
WIDE = {
    "lattice": gb.AntennaArray.grid((4, 5), (100.0, 75.0)).positions,
    "scattered": np.random.default_rng(3).uniform(0, 1, (16, 3)) * [300, 260, 6],
}


def errors_off(position, truth):
    miss = position.direction[:2] - truth[:2]
    return np.sqrt(miss @ np.linalg.solve(position.covariance, miss))


@pytest.mark.parametrize("name", COMPACT)
@pytest.mark.parametrize(("steady_power", "power"), [(0.3, 0.2), (3, 1)])
def test_a_burst_beside_a_steady_source_is_on_its_own_lobe(rng, name, steady_power, power):
    array, distance = COMPACT[name]
    steady = ((BURST[0] + distance, BURST[1] - 0.3 * distance), steady_power)
    found = Sky(array, power, 8, (steady,)).localize(rng, n_on=4096, n_off=16384)
    assert found.converged and errors_off(found, np.array(BURST)) < 4


@pytest.mark.parametrize("layout", WIDE)
def test_a_burst_beside_a_steady_source_at_the_phase_centre(rng, layout):
    positions = WIDE[layout]
    band = 1.4e9 + 2e6 * np.arange(8)
    source = (83.640, 22.010)
    is_on = (np.arange(6144) // 2048 == 1)[:, None]
    voltages = noise(rng, len(is_on), len(band), 1, len(positions))
    for place, power in ((source, 0.4 * is_on), (CENTRE, np.full(is_on.shape, 1.0))):
        voltages += wide_sky.observe(rng, positions, band, 1e-6, power, place, centre=CENTRE)
    recording = gb.Recording.from_blocks(
        [voltages.astype(np.complex64)], frequencies=band, sample_time=1e-6, start_mjd=MJD
    )
    finding = gb.localize_recording(
        recording, antennas=positions, on=(2048e-6, 4096e-6), site=SITE, phase_centre=CENTRE
    )
    truth = directions_of(source, (finding.mjd - MJD) * 86400)[0]
    assert finding.position.converged and errors_off(finding.position, truth) < 4


def test_noise_on_a_bright_steady_source_is_no_rival_of_a_faint_burst():
    """That noise is often higher than the burst, though it is fewer σ."""
    sky = Sky(power=0.02, steady=(((-0.4, 0.5), 3),))
    rng = np.random.default_rng(2019)
    for _ in range(20):
        found = sky.localize(rng)
        assert found.converged and errors_off(found, np.array(BURST)) < 5
        assert not len(found.aliases)


def test_the_true_lobe_is_listed_if_the_data_cannot_choose():
    sky = Sky(SPARSE, 0.15, steady=(((BURST[0] + 0.02, BURST[1]), 0.5),))
    found, listed, _ = try_bursts(sky, 20)
    assert found == 1 and listed == 1


def test_errors_match_the_scatter_on_the_flank_of_a_steady_source():
    """That source's power varies by chance, which pulls the peak toward it or away."""
    sky = Sky(power=3, steady=(((BURST[0] + 0.1, BURST[1] - 0.03), 3),))
    found, listed, scatter = try_bursts(sky, 60)
    assert found == 1 and listed == 1 and scatter == pytest.approx(1, abs=0.2)


def test_errors_are_not_too_small_on_that_flank_with_antennas_off_their_cells():
    """The steady source's noise is known only roughly there, so they are about a third too wide."""
    sky = Sky(SNAPPED, power=3, steady=(((BURST[0] + 0.1, BURST[1] - 0.03), 3),))
    found, listed, scatter = try_bursts(sky, 60)
    assert found == 1 and listed == 1 and 0.6 < scatter < 1.2


def test_of_many_equal_lobes_the_one_at_the_phase_centre_leads(rng):
    """The band is too narrow to tell them apart, so by chance some others are a little likelier."""
    positions = gb.AntennaArray.grid((2, 5), (120.0, 40.0)).positions
    band = 1.4e9 + 5e5 * np.arange(8)
    source = (83.645, 22.0)
    power = 0.09 * (np.arange(6144) // 2048 == 1)[:, None]
    options = {
        "antennas": positions,
        "site": SITE,
        "phase_centre": CENTRE,
        "on": (4.096e-3, 8.192e-3),
    }
    for _ in range(4):
        voltages = noise(rng, len(power), len(band), 1, len(positions))
        voltages += wide_sky.observe(rng, positions, band, 2e-6, power, source, centre=CENTRE)
        recording = gb.Recording.from_blocks(
            [voltages], frequencies=band, sample_time=2e-6, start_mjd=MJD
        )
        found = gb.localize_recording(recording, **options)
        assert found.position.converged and len(found.position.aliases) > 10
        assert found.equatorial[0] == pytest.approx(source, abs=15 / 3600)
