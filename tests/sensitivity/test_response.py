import numpy as np
import pytest
from reference import C, assert_close, noise, pair_weights, phasors, unit_vectors

import gpubeam as gb

N, SPACING, FREQUENCY = 32, 0.25, C  # a wavelength of 1 m, so there are no aliases
LINE = gb.AntennaArray.line(N, SPACING)
HALF_SINE = np.sin(np.pi * (np.arange(N) + 0.5) / N)
WIDER = np.sin(np.pi * (np.arange(N) + 1) / (N + 1))
HOLED = gb.AntennaArray(
    np.delete(np.indices((4, 7)).reshape(2, -1).T, [0, 9, 20], axis=0),
    [[1.7, 0.2, 0.1], [0, 0.6, 0]],
)


def peak(**shape):
    return gb.beam_response(LINE, FREQUENCY, [0.2, 0], [0.2, 0], **shape)[0] / N


@pytest.mark.parametrize(
    ("window", "naive", "optimal", "area"),
    [
        ("half-sine", 0.8112, 0.9382, 1.1565),
        (HALF_SINE, 0.8112, 0.9382, 1.1565),
        (WIDER, 0.8346, 0.9469, 1.1345),
    ],
)
def test_peaks_and_sky_areas(window, naive, optimal, area):
    assert peak() == pytest.approx(1)
    assert peak(taper=window) == pytest.approx(naive, abs=5e-5)
    assert peak(window=window) == pytest.approx(optimal, abs=5e-5)
    period = np.column_stack([np.arange(-64, 64) / 64, np.zeros(128)])
    for shape, expected in (({}, 1), ({"taper": window}, 1), ({"window": window}, area)):
        response = gb.beam_response(LINE, 2 * FREQUENCY, [0, 0], period, **shape)
        assert response.mean() == pytest.approx(expected, abs=5e-5)


def test_first_sidelobes():
    assert gb.sidelobe_level(LINE) == pytest.approx(-13.23, abs=0.005)
    assert gb.sidelobe_level(LINE, window="half-sine") == pytest.approx(-23.05, abs=0.005)
    assert gb.sidelobe_level(
        gb.AntennaArray.grid((32, 40), (1, 1)), taper=(None, "hann")
    ) == pytest.approx(-13.23, abs=0.005)
    assert gb.sidelobe_level(gb.AntennaArray.line(2, 1)) == -np.inf


@pytest.mark.parametrize(("windowed", "tapered"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_response_equals_a_sum_over_pairs(rng, windowed, tapered):
    window, taper = (rng.uniform(0.2, 1, 25) if used else None for used in (windowed, tapered))
    pointing, sky = unit_vectors([0.3, -0.2]), unit_vectors(rng.uniform(-0.7, 0.7, (50, 2)))
    fields = phasors(HOLED.positions, 400e6, sky - pointing)
    expected = ((fields @ pair_weights(HOLED.cells, window, taper)) * fields.conj()).sum(axis=1)
    found = gb.beam_response(
        HOLED, 400e6, pointing, sky, window=window, taper=taper, primary_beam=lambda s: s[:, 2]
    )
    assert_close(found, expected * sky[:, 2], 1e-10)


def test_widths():
    east, north = gb.beam_width(gb.AntennaArray.grid((64, 100), (2.0, 0.5)), FREQUENCY)
    assert (east * 128, north * 50) == pytest.approx((0.886, 0.886), abs=1e-3)
    east, north = gb.beam_width(LINE, FREQUENCY, window="hann")
    assert east * N * SPACING == pytest.approx(1.44, abs=0.005) and north == np.inf


def test_aliases_of_chime():
    aliases = gb.alias_directions(gb.instrument("chime").array, 400e6, [0.1, 0.2])
    orders = (aliases[:, 0] - 0.1) * 22 * 400e6 / C
    np.testing.assert_allclose(np.sort(orders), [*range(-31, 0), *range(1, 26)], atol=1e-9)
    np.testing.assert_allclose(aliases[:, 1], 0.2)


@pytest.mark.parametrize(
    "array", [HOLED, gb.instrument("casm").array, gb.AntennaArray.line(5, 3.0)]
)
def test_aliases_respond_as_the_beam_does(array):
    aliases = gb.alias_directions(array, 800e6, [0.1, 0.2])
    fields = phasors(array.positions, 800e6, aliases - unit_vectors([0.1, 0.2]))
    assert len(aliases) >= 2 and (np.abs(fields.mean(axis=1)) ** 2 >= 0.5).all()
    np.testing.assert_allclose(np.linalg.norm(aliases, axis=1), 1)
    assert len(gb.alias_directions(LINE, FREQUENCY, [0.1, 0])) == 0


@pytest.mark.parametrize(
    ("window", "taps", "bound"),
    [
        *[("half-sine", 5, 0.035), ("half-sine", 7, 0.012), ("half-sine", 9, 0.010)],
        *[(None, 5, 0.048), (None, 7, 0.028), (None, 9, 0.019)],
    ],
)
def test_sparse_regridding_is_as_good_as_least_squares(rng, window, taps, bound):
    sources = unit_vectors(np.column_stack([np.linspace(-1, 1, 1201), np.zeros(1201)]))
    pointings = np.column_stack([np.linspace(0.1, 0.1 + 1 / 32, 41), np.zeros(41)])
    beams = np.abs(np.fft.fft(phasors(LINE.positions, 2 * C, sources), 64))[:, None] ** 2 / N
    sparse, exact = (
        gb.regrid(LINE, 2 * C, beams, pointings, window=window, taps=t) for t in (taps, None)
    )
    error = np.abs(sparse - exact).max() / exact.max()
    stated = gb.Beamformer(LINE, 2 * C, window=window, taps=taps, backend="numpy").regridding_error
    assert error <= bound and stated == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("taps", [1, 4, 7])
def test_sparse_regridding_keeps_the_level_of_noise(taps):
    band = np.linspace(400e6, 800e6, 50)
    levels = gb.regrid(LINE, band, np.ones((50, 64)), [[0.37, 0]], window="half-sine", taps=taps)
    np.testing.assert_allclose(levels, 1.1565, atol=5e-5)
    assert np.ptp(levels) < 1e-9


def test_baseline_and_fft_weights_give_the_same_beam(rng):
    beams = np.abs(np.fft.fftn(noise(rng, 4, 7), (9, 15), (0, 1))) ** 2
    fft_weights = rng.normal(size=(3, 9, 15))
    on_baselines = gb.baseline_weights_from_fft(HOLED, fft_weights)
    again = gb.fft_weights_from_baselines(HOLED, on_baselines, fft_shape=(9, 15))
    expected = (fft_weights * beams).sum(axis=(1, 2))
    assert_close(
        (on_baselines * gb.visibilities_from_beams(HOLED, beams)).sum(axis=(1, 2)), expected, 1e-12
    )
    assert_close((again * beams).sum(axis=(1, 2)), expected, 1e-12)
    with pytest.raises(ValueError, match="conj"):
        gb.fft_weights_from_baselines(HOLED, noise(rng, 7, 13))
