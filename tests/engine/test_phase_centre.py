"""Engines on samples that are phased already, and their warning of channels that are too wide."""

import pickle

import numpy as np
import pytest
from reference import assert_close, noise, phasors, unit_vectors
from wide_sky import observe

import gpubeam as gb
from gpubeam.weights.delays import delay_loss

ARRAY = gb.AntennaArray.grid((3, 5), (6.5, 8.5))
BAND = np.array([1.3e9, 1.4e9])
CENTRES = unit_vectors([[0.41, -0.27], [-0.2, 0.5]])
BEAMS = unit_vectors([[0.41, -0.27], [0.413, -0.268], [-0.1, 0.3]])
WIDE = np.random.default_rng(1).uniform(-500, 500, (16, 3)) * [1, 0.7, 0.01]
SOURCE = np.array([0.48, -0.36, 0.8])


def voltage_beams(voltages, centre):
    """By a float64 direct sum."""
    weights = np.array([phasors(ARRAY.positions, f, BEAMS - centre) for f in BAND]).conj()
    return np.einsum("tcpa,cba->tcpb", voltages, weights) / np.sqrt(ARRAY.n_antennas)


@pytest.mark.parametrize("array", [ARRAY, ARRAY.positions], ids=["lattice", "positions"])
def test_powers_are_steered_from_the_phase_centre(each_backend, rng, array):
    rig = each_backend
    voltages = noise(rng, 4, 2, 1, 15)
    first, second = (np.abs(voltage_beams(voltages, c)[:, :, 0]) ** 2 for c in CENTRES)
    engine = rig.build(array, BAND, directions=BEAMS, phase_centre=CENTRES[0, :2])
    assert_close(rig.process(engine, voltages), first)
    engine.set_directions(BEAMS[::-1])
    assert_close(rig.process(engine, voltages), first[..., ::-1])
    engine.set_directions(BEAMS, phase_centre=CENTRES[1])
    assert_close(rig.process(pickle.loads(pickle.dumps(engine)), voltages), second)
    np.testing.assert_allclose(engine.directions, BEAMS)


def test_voltages_are_steered_from_the_phase_centre(each_backend, rng):
    rig = each_backend
    voltages = noise(rng, 9, 2, 1, 15)
    options = {"engine": gb.TiedArrayBeamformer, "directions": BEAMS, "phase_centre": CENTRES[0]}
    engine = rig.build(ARRAY.positions, BAND, **options)
    for centre, given in ((CENTRES[0], None), (CENTRES[1], CENTRES[1])):
        engine.set_directions(BEAMS, phase_centre=given)
        assert_close(rig.get(engine.process(rig.put(voltages))), voltage_beams(voltages, centre))


def test_a_bad_phase_centre_is_refused_and_changes_nothing():
    engine = gb.Beamformer(ARRAY, BAND, directions=BEAMS)
    with pytest.raises(ValueError, match="phase_centre must be one direction, got 2"):
        engine.set_directions(BEAMS[:1], phase_centre=CENTRES)
    assert len(engine.directions) == 3


@pytest.mark.parametrize(("n_fine", "pfb_taps"), [(1, 1), (3, 1), (32, 1), (8, 4)])
def test_the_warning_states_the_loss_that_true_delays_give(rng, n_fine, pfb_taps):
    voltages = observe(rng, WIDE, [1.4e9], 1e-6, np.ones((3 * 2**12, 1)), SOURCE)
    options = {"upchannelize": n_fine, "pfb_taps": pfb_taps, "channel_width": 1e6}
    with pytest.warns(RuntimeWarning, match="1000 kHz are too wide.*upchannelize") as caught:
        engine = gb.Beamformer(WIDE, [1.4e9], directions=[[0, 0], SOURCE[:2]], **options)
    kept = engine.process(voltages)[..., 1].mean() / np.mean(np.abs(voltages) ** 2) / len(WIDE)
    assert engine.delay_loss == pytest.approx(1 - kept, rel=0.1)
    assert f"{engine.delay_loss:.1%}" in str(caught[0].message) and caught[0].filename == __file__
    engine.set_directions(SOURCE)  # It has warned once.


def test_a_coarse_channel_keeps_the_mean_sinc_of_its_pairs(rng):
    for spread in (0.03, 0.5, 4):
        delays = spread * rng.normal(size=500)
        expected = 1 - np.sinc(delays[:, None] - delays).mean()
        assert delay_loss(delays) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("engine", [gb.Beamformer, gb.TiedArrayBeamformer])
def test_there_is_a_warning_only_where_there_is_a_loss(engine):
    band = 1.4e9 + 1e6 * np.arange(3)
    engine(WIDE, band, directions=SOURCE, phase_centre=SOURCE[:2] + 0.002)
    engine(WIDE, band, directions=SOURCE, sample_time=1e-4)
    engine(WIDE, [1.3e9, 1.4e9], directions=SOURCE)
    engine(WIDE / 30, band, directions=SOURCE)
    overhead = engine(WIDE, band, directions=[0, 0])
    with pytest.warns(RuntimeWarning, match="as wide as their spacing.*lose up to"):
        overhead.set_directions(SOURCE)
