import numpy as np
import pytest
from reference import C, phasors, unit_vectors

import gpubeam as gb

LINE = gb.AntennaArray.line(32, 0.4)
GRID = gb.AntennaArray.grid((6, 10), (0.45, 0.4))
WIDE = gb.AntennaArray.grid((4, 16), (22.0, 0.3048))
SOURCE = unit_vectors([0.31, -0.22])[0]


def covariances(array, band, power, source=SOURCE):
    fields = np.array([phasors(array.positions, f, source[None])[0] for f in np.atleast_1d(band)])
    powers = np.reshape(power, (-1, 1, 1))
    return np.eye(array.n_antennas) + powers * fields[:, :, None] * fields[:, None].conj()


def exact_beams(array, band, power, source=SOURCE):
    return gb.beams_from_visibilities(array, covariances(array, band, power, source))


def noisy_beams(rng, array, band, power, n_samples, source=SOURCE):
    """What that many Gaussian voltages give, drawn at once by Bartlett's decomposition."""
    lower, n = np.linalg.cholesky(covariances(array, band, power, source)), array.n_antennas
    draws = np.tril(rng.normal(size=lower.shape) + 1j * rng.normal(size=lower.shape), -1) / np.sqrt(
        2
    )
    draws[:, range(n), range(n)] = np.sqrt(
        rng.gamma(n_samples - np.arange(n), size=lower.shape[:2])
    )
    x = lower @ draws
    return gb.beams_from_visibilities(array, x @ x.conj().swapaxes(1, 2) / n_samples)


@pytest.mark.slow
@pytest.mark.parametrize("brightness", [0.15, 1, 10])
def test_scatter_on_a_line_meets_the_corrected_bound(brightness):
    """From simulated voltages. The faintest source has a signal-to-noise ratio of 8."""
    n_samples = 2845 if brightness < 1 else 400
    engine = gb.Beamformer(LINE, C, time_average=n_samples)
    results = []
    for seed in range(300):
        x = gb.simulate(LINE, C, n_samples, sources=[gb.Source(SOURCE, brightness / 32)], seed=seed)
        results.append(
            gb.localize(LINE, C, engine.process(x)[0], background=1, n_samples=n_samples)
        )
    snr = brightness * np.sqrt(n_samples)
    bound = np.sqrt(6 * (1 + brightness)) / (2 * np.pi * 32 * 0.4 * snr)
    scatter = np.sqrt(np.mean([(result.direction[0] - SOURCE[0]) ** 2 for result in results]))
    reported = [result.covariance[0, 0] for result in results if result.converged]
    assert len(reported) >= 297
    assert scatter == pytest.approx(bound, rel=0.12)
    assert scatter == pytest.approx(np.sqrt(np.mean(reported)), rel=0.12)
    assert np.mean([result.snr for result in results]) == pytest.approx(
        snr * np.sqrt(31 / 32), rel=0.03
    )


SKEWED = gb.AntennaArray(GRID.cells[3:], [[0.45, 0.1, 0.05], [0.15, 0.35, -0.02]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "brightness", "options"),
    [
        (GRID, 0.1, {}),
        (GRID, 600, {}),  # ten times the noise at each antenna
        (SKEWED, 10, {"spectrum": [1, 2, 3]}),  # the wrong spectrum
        (GRID, 3, {"nearest": 7, "guess": SOURCE}),
        (GRID, 0.3, {"background_samples": 1000}),
    ],
)
def test_errors_in_two_dimensions_over_a_band(rng, array, brightness, options):
    band, n_samples, misses, variances, squares = [0.8 * C, 0.9 * C, C], 2200, [], [], []
    for _ in range(250):
        beams = noisy_beams(rng, array, band, brightness / array.n_antennas, n_samples)
        off = noisy_beams(rng, array, band, 0, 1000) if "background_samples" in options else 1
        result = gb.localize(array, band, beams, background=off, n_samples=n_samples, **options)
        if result.converged:
            misses.append((result.direction - SOURCE)[:2])
            variances.append(result.covariance.diagonal())
            squares.append(misses[-1] @ np.linalg.solve(result.covariance, misses[-1]))
    scatter = np.sqrt(np.mean(np.square(misses), axis=0))
    assert len(misses) >= 245 and np.mean(squares) == pytest.approx(2, rel=0.2)
    np.testing.assert_allclose(scatter, np.sqrt(np.mean(variances, axis=0)), rtol=0.12)
    if not options:
        snr = brightness * np.sqrt(n_samples * np.sum(np.square(band))) / C
        bound = np.sqrt(6 * (1 + brightness)) / (2 * np.pi * np.array([6 * 0.45, 10 * 0.4]) * snr)
        np.testing.assert_allclose(scatter, bound, rtol=0.12)


CUBE = gb.AntennaArray(np.indices((3, 4, 3)).reshape(3, -1).T, 0.4 * np.eye(3))
CASM = gb.AntennaArray(np.indices((3, 2, 7)).reshape(3, -1).T, gb.instrument("casm").array.basis)
FLAT_AXIS = gb.AntennaArray(
    np.insert(GRID.cells, 1, 0, axis=1), np.insert(GRID.basis, 1, 1, axis=0)
)


@pytest.mark.parametrize("array", [GRID, SKEWED, CUBE, CASM, FLAT_AXIS])
@pytest.mark.parametrize(
    "options", [{}, {"guess": [0.35, -0.15]}, {"guess": [-0.5, 0.6]}, {"nearest": 5}]
)
def test_a_source_without_noise_is_found_exactly(array, options):
    band = [0.9 * C, C]
    result = gb.localize(
        array, band, exact_beams(array, band, 1), background=1, n_samples=1e4, **options
    )
    assert result.converged and len(result.aliases) == 0
    assert np.linalg.norm(result.direction - SOURCE) < 0.05 * result.ellipse[1]


def test_a_guess_picks_the_fainter_of_two_sources():
    array, other = gb.AntennaArray.grid((12, 16), (0.45, 0.4)), unit_vectors([-0.5, 0.4])[0]
    beams = exact_beams(array, C, 1) + exact_beams(array, C, 0.3, other)
    for guess, expected in ((None, SOURCE), ([-0.45, 0.45], other)):
        result = gb.localize(array, C, beams, background=2, n_samples=100, guess=guess)
        np.testing.assert_allclose(result.direction, expected, atol=2e-3)


def test_off_source_beams_take_out_a_steady_source():
    off = exact_beams(GRID, C, 5, unit_vectors([0.1, 0.1])[0])
    result = gb.localize(
        GRID, C, off + exact_beams(GRID, C, 0.1) - 1, background=off, n_samples=1000
    )
    np.testing.assert_allclose(result.direction, SOURCE, atol=1e-4)


def test_far_beams_are_not_read():
    beams = exact_beams(LINE, C, 1)
    beams[0, 20:] = np.nan
    result = gb.localize(LINE, C, beams, background=1, n_samples=100, guess=[0.3, 0], nearest=10)
    assert result.direction[0] == pytest.approx(SOURCE[0], abs=1e-5)
    with pytest.raises(ValueError, match="must be finite"):
        gb.localize(LINE, C, beams, background=1, n_samples=100)


def test_bandwidth_picks_among_aliases(rng):
    band = np.geomspace(400e6, 800e6, 16)
    for guess in (None, [0.31 - 3 * C / 600e6 / 22, -0.22]):
        beams = noisy_beams(rng, WIDE, band, 0.01, 100)
        result = gb.localize(WIDE, band, beams, background=1, n_samples=100, guess=guess)
        assert len(result.aliases) == 0
        assert (
            np.abs(result.direction - SOURCE)[:2] < 4 * np.sqrt(result.covariance.diagonal())
        ).all()


def test_one_channel_lists_every_alias_and_ties_go_to_the_guess_or_the_zenith(rng):
    beams, step = noisy_beams(rng, WIDE, 400e6, 0.1, 100), C / 400e6 / 22
    blind = gb.localize(WIDE, 400e6, beams, background=1, n_samples=100)
    guided = gb.localize(WIDE, 400e6, beams, background=1, n_samples=100, guess=[0.3, -0.2])
    assert abs(blind.direction[0]) <= step / 2 and guided.direction[0] == pytest.approx(
        0.31, abs=1e-3
    )
    whole = blind.aliases[blind.alias_likelihoods > 0.99]
    expected = gb.alias_directions(WIDE, 400e6, blind.direction)
    np.testing.assert_allclose(np.sort(whole[:, 0]), np.sort(expected[:, 0]), atol=1e-5)


def test_a_narrow_band_leaves_only_the_near_aliases():
    band = np.linspace(600e6, 610e6, 8)
    result = gb.localize(
        WIDE, band, exact_beams(WIDE, band, 0.01), background=1, n_samples=200, guess=SOURCE
    )
    assert 2 <= len(result.aliases) < 30 and np.abs(result.aliases[:, 0] - 0.31).max() < 0.4
    assert (np.diff(result.alias_likelihoods) < 1e-3).all() and result.alias_likelihoods[-1] < 0.1


def test_a_line_says_that_the_other_cosine_is_unknown():
    north = gb.AntennaArray(LINE.cells, [[0, -0.4, 0]])
    for array, known in ((LINE, 0), (north, 1)):
        result = gb.localize(array, C, exact_beams(array, C, 1), background=1, n_samples=100)
        assert result.direction[known] == pytest.approx(SOURCE[known], abs=1e-5)
        assert np.isfinite(result.covariance).tolist() == [[known == 0, True], [True, known == 1]]
        assert result.ellipse[::2] == (np.inf, 90 * known) and "unknown" in result.message


@pytest.mark.parametrize(
    ("array", "n_channels", "n_samples"), [(LINE, 1, 2), (GRID, 1, 64), (WIDE, 4, 500)]
)
def test_noise_is_never_a_position(array, n_channels, n_samples):
    band = np.linspace(400e6, 500e6, n_channels)
    engine = gb.Beamformer(array, band, time_average=n_samples)
    for seed in range(40):
        beams = engine.process(gb.simulate(array, band, n_samples, seed=seed))[0]
        result = gb.localize(array, band, beams, background=1, n_samples=n_samples)
        assert not result.converged and "no source" in result.message
        assert np.isinf(result.covariance.diagonal()).all()
    assert not gb.localize(array, band, np.ones_like(beams), background=1, n_samples=9).converged


def test_no_convergence_is_reported(monkeypatch):
    monkeypatch.setattr("gpubeam.localization.climbing.MAX_STEPS", 0)
    result = gb.localize(GRID, C, exact_beams(GRID, C, 1), background=1, n_samples=100)
    assert not result.converged and "did not converge" in result.message


@pytest.mark.parametrize("array", [GRID, LINE])
def test_a_peak_past_the_horizon_is_returned_on_it(array):
    beyond = np.array([0.816, 0.612, 0] if array is GRID else [1.01, 0, 0])
    result = gb.localize(array, C, exact_beams(array, C, 1, beyond), background=1, n_samples=100)
    assert result.converged and np.linalg.norm(result.direction[:2]) == pytest.approx(1)
    np.testing.assert_allclose(result.direction, beyond, atol=0.025)


def test_bad_input():
    beams = exact_beams(GRID, [C, C], 1)
    for message, options in {
        "background must be a number": {"background": np.ones(3)},
        "background must be zero or more": {"background": -1},
        "no channel": {"n_samples": 0},
        "guess must be direction cosines": {"guess": [10, 45]},
    }.items():
        with pytest.raises(ValueError, match=message):
            gb.localize(GRID, [C, C], beams, **{"background": 1, "n_samples": 9, **options})
    with pytest.raises(ValueError, match="average time first"):
        gb.localize(GRID, [C, C], beams[None], background=1, n_samples=9)


@pytest.mark.parametrize(("brightness", "window"), [(0.3, None), (10, None), (10, "half-sine")])
def test_confidence_regions_of_formed_beams_cover_the_truth(rng, brightness, window):
    pointings = gb.direction_grid([0.1, 0.35, 0.6], [-0.4, -0.25, -0.1])
    error = np.sqrt(6 * (1 + brightness) / 2000) / (2 * np.pi * brightness) / np.array([2.7, 4])
    tried = gb.direction_grid(*(SOURCE[:2, None] + np.outer(error, np.linspace(-5, 5, 21))))
    covered = []
    for _ in range(150):
        beams = gb.regrid(
            GRID, C, noisy_beams(rng, GRID, C, brightness / 60, 2000), pointings, window=window
        )
        level = gb.regrid(GRID, C, np.ones((12, 20)), pointings[:1], window=window)
        found = gb.likelihood_map(
            GRID, C, beams, pointings, tried, background=level, n_samples=2000, window=window
        )
        covered.append([found.region(confidence)[len(tried) // 2] for confidence in (0.68, 0.95)])
    assert np.mean(covered, axis=0) == pytest.approx([0.68, 0.95], abs=0.09)
    assert found.region(0.95).mean() < 0.5


def test_the_map_of_a_full_set_of_beams_agrees_with_localize(rng):
    beams = noisy_beams(rng, LINE, 1.25 * C, 0.05, 500)
    result = gb.localize(LINE, 1.25 * C, beams, background=1, n_samples=500)
    pointings = np.column_stack([np.fft.fftfreq(64) * 2, np.zeros(64)])
    tried = gb.direction_fan([0.30, 0], [0.32, 0], 2001)
    found = gb.likelihood_map(LINE, 1.25 * C, beams, pointings, tried, background=1, n_samples=500)
    assert found.direction[0] == pytest.approx(result.direction[0], abs=0.1 * result.ellipse[1])
    assert np.ptp(tried[found.region(0.6827), 0]) / 2 == pytest.approx(result.ellipse[1], rel=0.05)
    assert found.snr == pytest.approx(result.snr, rel=1e-3)
