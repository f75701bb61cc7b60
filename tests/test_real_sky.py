"""Known sources in real recordings."""

import numpy as np
import pytest

import gpubeam as gb

LWA_BEAM, LOFAR_BEAM, HERA_BEAM = 0.0974, 0.0444, 0.0534
LWA_FORMAT = {
    "n_pol": 2,
    "sample_format": "int4-real-high",
    "axes": ("time", "channel", "antenna", "pol"),
}


def whole_sky(step):
    return gb.direction_grid(*[np.arange(-1, 1, step)] * 2)


def miss(found, known):
    """In direction cosine, to the nearest of the known directions."""
    return np.nanmin(np.linalg.norm(np.atleast_2d(known)[:, :2] - found[:2], axis=1))


SNAPPED = pytest.mark.filterwarnings("ignore:the antennas lie up to 0.642 m from their cells")


@SNAPPED
@pytest.mark.parametrize(("conjugate", "within"), [(False, True), (True, False)])
def test_a_blind_search_finds_the_sun_in_lwa_voltages(recording, conjugate, within):
    data, sky = recording("lwa_north_arm"), whole_sky(0.1 if conjugate else 0.04)
    array = gb.AntennaArray.from_positions(data["positions"], cell_size=1.0)
    options = {"gains": data["gains"], "conjugate": conjugate, "backend": "native", **LWA_FORMAT}
    engine = gb.Beamformer(
        array, data["frequencies"], directions=sky, channel_average=312, **options
    )
    beams = miss(sky[engine.process(data["voltages"]).argmax()], data["sun_direction"]) / LWA_BEAM
    assert engine.path == "fused" and (beams < 0.3 if within else beams > 2)


@SNAPPED
@pytest.mark.parametrize("backend", ["native", "numpy"])
def test_the_lwa_sun_is_localized(recording, backend):
    data = recording("lwa_north_arm")
    array = gb.AntennaArray.from_positions(data["positions"], cell_size=1.0)
    assert array.position_loss(data["frequencies"].mean(), data["sun_direction"]) < 0.03
    beams = gb.Beamformer(
        array, data["frequencies"], gains=data["gains"], backend=backend, **LWA_FORMAT
    ).process(data["voltages"])[0]
    result = gb.localize(
        array, data["frequencies"], beams, background=beams.mean(axis=(1, 2)), n_samples=2
    )
    assert result.converged and miss(result.direction, data["sun_direction"]) < 0.15 * LWA_BEAM


@pytest.mark.parametrize("backend", ["native", "numpy"])
def test_a_blind_search_finds_the_brightest_source_of_i_lofar(recording, backend):
    data, sky = recording("ilofar_hba"), whole_sky(0.01)
    array = gb.AntennaArray(data["cells"], data["basis"])
    engine = gb.Beamformer(
        array, data["frequency"], directions=sky, n_pol=2, time_average=96, backend=backend
    )
    # The columns of a Cholesky factor are voltages of the same sky.
    voltages = np.linalg.cholesky(data["visibilities"].astype(complex)).transpose(0, 3, 1, 2)
    power = engine.process(voltages.reshape(-1, 1, 2, 96))[:, 0]
    for beams, known in zip(power, data["source_directions"], strict=True):
        peak = sky[beams.argmax()]
        rivals = [peak, *gb.alias_directions(array, data["frequency"], peak)]
        assert min(miss(rival, known) for rival in rivals) < 0.3 * LOFAR_BEAM


def test_i_lofar_sources_are_localized(recording):
    data = recording("ilofar_hba")
    array = gb.AntennaArray(data["cells"], data["basis"])
    snapshots = gb.beams_from_visibilities(array, data["visibilities"]).mean(axis=1)
    for beams, known in zip(snapshots, data["source_directions"], strict=True):
        result = gb.localize(
            array, data["frequency"], beams, background=beams.mean(), n_samples=2 * 195312
        )
        assert result.converged and miss(result.direction, known) < 0.15 * LOFAR_BEAM


def test_the_lattices_of_i_lofar_are_found(recording):
    data = recording("ilofar_hba")
    tiles = gb.AntennaArray.from_positions(data["tile_positions"])
    assert tiles.shape == (11, 11)
    np.testing.assert_allclose(np.linalg.norm(tiles.basis, axis=1), 5.15, atol=0.01)


def test_the_sky_drifts_over_the_hexagon_of_hera(recording):
    data = recording("hera_hex7")
    array = gb.AntennaArray.from_positions(data["positions"])
    assert array.shape == (3, 3) and np.abs(array.residuals).max() < 0.1
    np.testing.assert_allclose(np.linalg.norm(array.basis, axis=1), 14.6, atol=0.05)
    band = (data["frequencies"] > 115e6) & (data["frequencies"] < 185e6)
    phases = (
        np.exp(1j * np.angle(data["visibilities"])) * ~data["flags"] * (data["visibilities"] != 0)
    )
    beams = gb.beams_from_visibilities(array, phases[:, band])
    sky = gb.direction_grid(*[np.arange(-0.3, 0.3, 0.002)] * 2)
    ends = np.stack([beams[:5].mean(axis=0), beams[-5:].mean(axis=0)])
    first, last = sky[
        gb.regrid(array, data["frequencies"][band], ends, sky).sum(axis=1).argmax(axis=1)
    ]
    known = data["source_directions"][-5:].mean(axis=0) - data["source_directions"][:5].mean(axis=0)
    assert np.linalg.norm(known) > 0.6 * HERA_BEAM and miss(last - first, known) < 0.1 * HERA_BEAM
