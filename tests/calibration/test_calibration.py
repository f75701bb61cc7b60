import numpy as np
import pytest
from reference import noise, phasors, unit_vectors

import gpubeam as gb

GRID = gb.AntennaArray.grid((8, 8), (0.6, 0.5))
SCATTERED = np.random.default_rng(0).uniform(-20, 20, (29, 3)) * [1, 0.8, 0.02]
SKY = unit_vectors([[0.31, -0.22], [-0.5, 0.4], [0.1, 0.7]])


def observe(rng, positions, band, fluxes, n_samples, responses, noises=1.0):
    """Visibilities (channel, 1, n, n) of so many Gaussian samples, by Bartlett's method."""
    n, matrices = len(positions), []
    for frequency, response in zip(
        band, np.broadcast_to(responses, (len(band), len(positions))), strict=True
    ):
        fields = phasors(positions, frequency, SKY[: len(fluxes)]) * response
        expected = fields.T * fluxes @ fields.conj() + np.diag(np.ones(n) * noises)
        draws = np.tril(noise(rng, n, n), -1) + np.diag(rng.gamma(n_samples - np.arange(n)) ** 0.5)
        x = np.linalg.cholesky(expected) @ draws
        matrices.append(x @ x.conj().T / n_samples)
    return np.array(matrices)[:, None]


def log_errors(gains, responses):
    """Of (channel, antenna), about their mean."""
    product = gains * responses
    logs = np.log(product / product.mean(axis=1, keepdims=True))
    return logs - logs.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("flux", "n_samples", "bound"),
    [(0.01, 16384, 0.08774), (0.1, 4096, 0.03727), (3, 1024, 0.01269)],
)
@pytest.mark.parametrize("positions", [GRID.positions, 9 * GRID.positions])
def test_gains_reach_the_bound(rng, positions, flux, n_samples, bound):
    band, responses = np.linspace(4e8, 4.1e8, 12), np.exp(2j * np.pi * rng.random((12, 64)))
    seen = observe(rng, positions, band, [flux], n_samples, responses)
    found = gb.calibrate(positions, band, seen, n_samples=n_samples, sources=SKY[:1])
    errors = log_errors(found.gains[:, 0], responses)
    assert found.converged.all() and not (found.dead | found.hot).any()
    assert errors.imag.std() == pytest.approx(bound, rel=0.1)
    assert errors.real.std() == pytest.approx(bound, rel=0.1)
    assert flux > 0.1 or found.chi_square.mean() == pytest.approx(1 / (1 + flux) ** 2, rel=0.03)


def test_delays_reach_the_bound(rng):
    band, misses = 4e8 + 390625 * np.arange(64), []
    for _ in range(8):
        delays = rng.uniform(-4e-7, 4e-7, 29)
        responses = np.exp(-2j * np.pi * (np.outer(band, delays) + rng.random(29)))
        seen = observe(rng, SCATTERED, band, [0.05], 1024, responses)
        found = gb.calibrate(SCATTERED, band, seen, n_samples=1024, sources=SKY[:1])
        misses.append(found.delays[0] - (delays - delays.mean()))
    assert np.std(misses) == pytest.approx(0.348e-9, rel=0.15)
    # What is common to all inputs is the mean delay, so a voltage beam is smooth in frequency.
    common = (found.gains[:, 0] * responses).sum(axis=1) * np.exp(2j * np.pi * band * delays.mean())
    assert np.angle(common / common.mean()).std() < 0.05


@pytest.mark.parametrize("method", ["sources", "redundant"])
def test_several_sources_with_a_dead_and_a_hot_input(rng, method):
    array, band = gb.AntennaArray.grid((5, 7), (0.6, 0.5)), np.linspace(4e8, 4.1e8, 6)
    responses = np.exp(0.2 * rng.normal(size=(6, 35)) + 2j * np.pi * rng.random((6, 35)))
    noises = np.where(np.arange(35) == 20, 30.0, 1)
    seen = observe(
        rng,
        array.positions,
        band,
        [0.05, 0.1, 0.03],
        10**5,
        responses * (np.arange(35) != 9),
        noises,
    )
    seen[2, 0, 4] = seen[2, 0, :, 4] = np.nan
    found = gb.calibrate(array, band, seen, n_samples=10**5, sources=SKY, method=method)
    assert found.converged.all() and found.chi_square.max() < 1.2
    assert np.flatnonzero(found.dead).tolist() == [9] and np.flatnonzero(found.hot).tolist() == [20]
    assert (found.gains[:, 0] == 0).sum(axis=0)[[4, 9, 20]].tolist() == [1, 6, 6]
    good = np.setdiff1d(np.arange(35), [4, 9, 20])
    assert np.abs(log_errors(found.gains[:, 0, good], responses[:, good])).max() < 0.08


@pytest.mark.parametrize("method", ["sources", "redundant"])
def test_nothing_is_good_without_a_source_or_with_most_inputs_dead(rng, method):
    array, band = gb.AntennaArray.grid((4, 6), (0.6, 0.5)), np.linspace(4e8, 4.1e8, 8)
    options = {"n_samples": 4096, "sources": SKY[:2], "method": method}
    found = gb.calibrate(array, band, observe(rng, array.positions, band, [0], 4096, 1), **options)
    assert not found.converged.any() and not found.gains.any() and "no source" in found.message
    for is_silent in (False, True):
        works = np.arange(24) < 9
        seen = observe(rng, array.positions, band, [1], 4096, works)
        seen *= np.outer(works, works) if is_silent else 1
        found = gb.calibrate(array, band, seen, **options)
        assert not found.converged.any() and "most inputs were dropped" in found.message


def test_bad_input():
    seen = np.ones((1, 1, 29, 29), complex)
    with pytest.raises(ValueError, match="needs sources"):
        gb.calibrate(SCATTERED, 4e8, seen, n_samples=9)
    with pytest.raises(ValueError, match="must have shape"):
        gb.calibrate(SCATTERED, 4e8, seen[0], n_samples=9, sources=SKY)
    with pytest.raises(ValueError, match="fit no lattice"):
        gb.calibrate(SCATTERED, 4e8, seen, n_samples=9, method="redundant")
    ruler = gb.AntennaArray([[0], [1], [4], [9], [11]], [[1, 0, 0]])
    with pytest.raises(ValueError, match="too few repeated baselines"):
        gb.calibrate(ruler, 4e8, seen[..., :5, :5], n_samples=9, method="redundant")


def test_hera_has_the_chi_square_of_hera_cal(recording):
    data = recording("hera_raw10")
    array = gb.AntennaArray(data["cells"], data["basis"])
    for seen, expected in zip(data["visibilities"], data["reference_chi2"], strict=True):
        options = {"n_samples": data["n_samples"], "method": "redundant"}
        found = gb.calibrate(array, data["frequencies"], seen, **options)
        np.testing.assert_allclose(found.chi_square, expected, rtol=0.01)
        assert found.converged.all() and np.isnan(found.delays).all() and not found.doubts


def test_i_lofar_agrees_with_its_own_table(recording):
    data = recording("ilofar_lba_raw")
    expected = [[0.982, 0.983], [0.991, 0.990], [0.997, 0.991], [0.988, 0.979]]
    for seen, sky, wanted in zip(
        data["visibilities"], data["source_directions"], expected, strict=True
    ):
        options = {"n_samples": 195312, "sources": sky[sky[:, 2] > 0.1]}
        found = gb.calibrate(data["positions"], data["frequency"], seen[None], **options)
        assert found.converged.all() and np.argwhere(found.gains[0] == 0).tolist() == [
            [0, 8],
            [1, 8],
        ]
        turned = np.delete(found.gains[0] / data["published_gains"], 8, axis=1)
        np.testing.assert_allclose(
            np.abs((turned / np.abs(turned)).mean(axis=1)) ** 2, wanted, atol=0.003
        )
