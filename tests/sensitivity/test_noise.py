"""Each noise formula against its check value, and against simulated voltages."""

import astropy.units as u
import numpy as np
import pytest
from reference import C, assert_close, noise, phasors, unit_vectors

import gpubeam as gb

LINE = gb.AntennaArray.line(32, 0.5)
GRID = gb.AntennaArray.grid((3, 5), (0.9, 0.5))
BEAMS = unit_vectors([[0.2, -0.1], [0.3, -0.05], [0.2, 0.2], [-0.4, 0.3]])
N_SAMPLES, N_TRIALS = 8, 20000


def draw(rng, covariance):
    """(time, 1, 1, antenna) voltages."""
    white = noise(rng, N_SAMPLES * N_TRIALS, len(covariance))
    return (white @ np.linalg.cholesky(covariance).T)[:, None, None]


def formed(array, x, directions, **options):
    engine = gb.Beamformer(array, C, directions=directions, time_average=N_SAMPLES, **options)
    return engine.process(x)[:, 0].astype(float)


def sky(array, direction, power):
    field = phasors(array.positions, C, unit_vectors(direction))[0]
    return power * np.outer(field, field.conj())


@pytest.mark.parametrize("shape", [{}, {"window": "hann"}, {"taper": "half-sine"}])
@pytest.mark.parametrize("kind", ["simple", "unequal", "sky"])
def test_beam_covariance(rng, shape, kind):
    given = {
        "simple": 2.0,
        "unequal": np.linspace(1, 4, 15),
        "sky": np.eye(15) + sky(GRID, [0.25, 0], 0.3),
    }[kind]
    x = draw(rng, given if kind == "sky" else np.eye(15) * given)
    expected = gb.beam_covariance(GRID, C, BEAMS, noise=given, n_samples=N_SAMPLES, **shape)
    assert_close(np.cov(formed(GRID, x, BEAMS, **shape).T), expected, 0.04)


def test_covariance_estimated_from_the_fft_beams(rng):
    covariance = np.eye(15) + sky(GRID, [0.25, -0.1], 0.5)
    x = draw(rng, covariance)
    estimate = gb.antenna_covariance(GRID, formed(GRID, x, None).mean(axis=0))
    assert_close(estimate, covariance, 0.01)
    expected = gb.beam_covariance(GRID, C, BEAMS, noise=estimate, n_samples=N_SAMPLES)
    assert_close(np.cov(formed(GRID, x, BEAMS).T), expected, 0.04)


@pytest.mark.parametrize(
    ("shape", "shares"),
    [
        ({}, [0.9481, 0.9904, 0.9987, 1]),
        ({"window": "half-sine"}, [0.9102, 0.9589, 0.9906, 1]),
        ({"taper": "half-sine"}, [0.7870, 0.8400, 0.8696, 0.8798]),
    ],
)
def test_cumulative_sensitivity(shape, shares):
    steps = np.array(sorted(range(-31, 32), key=lambda step: abs(step - 0.25)))
    beams = np.column_stack([steps * 2 / 63, np.zeros(63)])
    for noise_given in (3.0, 3 * np.eye(32)):
        found = gb.cumulative_sensitivity(LINE, C, beams, [0.5 / 63, 0], noise=noise_given, **shape)
        np.testing.assert_allclose(found[[0, 2, 9, 62]], shares, atol=5e-5)


def test_cumulative_sensitivity_is_what_the_best_sum_of_beams_reaches(rng):
    power = formed(GRID, draw(rng, np.eye(15)), BEAMS)
    signal = (
        np.abs(phasors(GRID.positions, C, BEAMS - unit_vectors([0.27, 0.05])).sum(axis=1)) ** 2 / 15
    )
    reached = np.sqrt(signal @ np.linalg.solve(np.cov(power.T), signal) / N_SAMPLES) / 15
    assert gb.cumulative_sensitivity(GRID, C, BEAMS, [0.27, 0.05])[-1] == pytest.approx(
        reached, rel=0.02
    )


def test_optimal_weights_null_an_interferer(rng):
    covariance, source = np.eye(15) + sky(GRID, [0.35, 0.25], 100), sky(GRID, [0.2, -0.1], 1)
    weights = np.stack(
        [gb.pointed_weights(GRID, C, [0.2, -0.1], noise=n) for n in (None, covariance)]
    )
    plain, nulled = (weights * sky(GRID, [0.35, 0.25], 1)).sum(axis=(1, 2)).real
    assert nulled < 1e-5 * plain
    x = draw(rng, covariance).reshape(N_TRIALS, N_SAMPLES, 15)
    beams = np.einsum("tab,wab->tw", x.swapaxes(1, 2) @ x.conj(), weights).real / N_SAMPLES
    expected = gb.weights_covariance(weights, noise=covariance, n_samples=N_SAMPLES)
    np.testing.assert_allclose(beams.var(axis=0), expected.diagonal(), rtol=0.04)
    snr = (weights * source).sum(axis=(1, 2)).real / beams.std(axis=0)
    assert snr[1] > 5 * snr[0] and snr[1] > 0.95 * 15 * np.sqrt(N_SAMPLES)


def test_pointed_weights_of_unlike_antennas_take_all_the_signal(rng):
    jones = noise(rng, 15, 2)
    signal = jones @ jones.conj().T * sky(GRID, [0.2, -0.1], 1)
    weights = gb.pointed_weights(GRID.positions, C, [0.2, -0.1], responses=jones)
    assert np.linalg.matrix_rank(weights) == 2 and np.linalg.norm(weights) == pytest.approx(1)
    assert (weights * signal).sum() == pytest.approx(np.linalg.norm(signal))


def test_gains_for_unequal_receivers(rng):
    temperatures = rng.uniform(20, 200, 15)
    gains = gb.gains_for_noise(temperatures)
    power = formed(GRID, draw(rng, np.diag(temperatures)), BEAMS[:1], gains=gains)
    assert power.mean() == pytest.approx(1, rel=0.01)
    snr = gains.sum() ** 2 / 15 / power.std() / np.sqrt(N_SAMPLES)
    assert snr == pytest.approx((1 / temperatures).sum(), rel=0.02)


def test_crosstalk(rng):
    assert gb.crosstalk_sensitivity(LINE, C, [0, 0], {1: 0.2})[0] ** -2 == pytest.approx(
        1.925, abs=5e-4
    )
    baselines = GRID.cells[:, None] - GRID.cells[None]
    upper = 0.2j * (baselines == (0, 1)).all(axis=2) + 0.1 * (baselines == (1, 0)).all(axis=2)
    power = formed(GRID, draw(rng, np.eye(15) + upper + upper.conj().T), BEAMS)
    found = gb.crosstalk_sensitivity(GRID, C, BEAMS, {(0, 1): 0.2j, (1, 0): 0.1})
    np.testing.assert_allclose(found, 1 / (power.std(axis=0) * np.sqrt(N_SAMPLES)), rtol=0.02)


@pytest.mark.parametrize(
    ("errors", "losses"),
    [({"phase_rms": 0.1}, (0.01, 0.01)), ({"amplitude_rms": 0.1}, (-0.01, 0.01))],
)
def test_calibration_errors(rng, errors, losses):
    assert gb.calibration_loss(**errors) == pytest.approx(losses, abs=1e-4)
    array, spread = gb.AntennaArray.line(4096, 0.5), rng.normal(size=4096)
    gains = np.exp(
        (errors.get("amplitude_rms", 0) + 1j * errors.get("phase_rms", 0))
        * (spread - spread.mean())
    )
    engine = gb.Beamformer(array, C, gains=gains)
    signal = engine.process(np.ones((1, 1, 1, 4096), complex)).max() / 4096
    x = noise(rng, 64, 1, 1, 4096)
    level = engine.process(x).mean() / (np.abs(x) ** 2).mean()
    assert (1 - signal, 1 - signal / level) == pytest.approx(losses, abs=1.5e-3)


def test_position_loss_of_a_snapped_array(rng):
    positions = rng.uniform(0, 12, (40, 3)) * [1, 1, 0]
    array = gb.AntennaArray.from_positions(positions, cell_size=0.3)
    x = phasors(positions, C, BEAMS[3:])[None, None]
    with pytest.warns(RuntimeWarning, match="loses up to 7.4%"):
        kept = gb.Beamformer(array, C, directions=BEAMS[3:]).process(x).item() / 40
    assert 0.02 < array.position_loss(C, BEAMS[3]) == pytest.approx(1 - kept, abs=1e-5)
    assert array.position_loss(C) > array.position_loss(C, BEAMS[3]) > GRID.position_loss(C) == 0


def test_stacking_loses_only_when_the_sky_dominates(rng):
    array = gb.AntennaArray.line(6, 0.5)
    np.testing.assert_allclose(gb.stacking_penalty(array, 2.0), 1)
    lags = np.subtract.outer(range(6), range(6))
    covariance = 0.1 * np.eye(6) + np.exp(-((lags / 2.5) ** 2) + 0.7j * lags)
    x = draw(rng, covariance)[:, 0, 0]
    samples = (x[:, :, None] * x[:, None].conj()).reshape(-1, 36)
    design = (lags.reshape(36, 1) % 11 == np.arange(11)).astype(float)
    whitened = np.linalg.solve(np.cov(samples.T), design)
    best = np.linalg.solve(design.T @ whitened, whitened.conj().T)
    simulated = (samples @ design / design.sum(axis=0)).std(axis=0) / (samples @ best.T).std(axis=0)
    penalty = gb.stacking_penalty(array, covariance)
    assert penalty.max() > 1.1
    np.testing.assert_allclose(penalty, simulated, rtol=0.01)


def test_janskys_and_kelvins():
    wavelength = C / 1e9
    assert gb.kelvin_from_jansky(1, wavelength**2) == pytest.approx(3.26e-5, rel=2e-3)
    assert gb.forward_gain(2761.3 * u.m**2) == pytest.approx(1, rel=1e-5)
    assert gb.jansky_from_kelvin(gb.kelvin_from_jansky(500 * u.mJy, 7), 7) == pytest.approx(0.5)


def test_expected_snr_of_a_burst():
    source = gb.Source(BEAMS[0], gb.kelvin_from_jansky(1000, 20))
    on, off = (
        gb.simulate(GRID, C, 160000, sources=s, noise=50, n_pol=2, seed=1) for s in ([source], [])
    )
    on, off = (formed(GRID, x, BEAMS[:1], n_pol=2, window="hann") for x in (on, off))
    expected = gb.burst_snr(
        GRID,
        1000,
        effective_area=20,
        system_temperature=50,
        bandwidth=1e6,
        duration=8e-6,
        window="hann",
    )
    assert (on.mean() - off.mean()) / off.std() == pytest.approx(expected, rel=0.02)
