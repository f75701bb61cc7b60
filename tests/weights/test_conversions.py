import numpy as np
import pytest
from reference import assert_close, direct_sum, noise, unit_vectors

import gpubeam as gb

ARRAY = gb.AntennaArray(
    [[6, 0], [0, 0], [1, 2], [4, 1], [4, 1], [2, -1]], [[0.7, 0.1, 0.02], [0.2, 1.3, 0]]
)
BAND = [410e6, 790e6, 600e6]


@pytest.fixture
def data(rng):
    x = noise(rng, 10, 3, 1, 6)
    return x, np.einsum("tca,tcb->cab", x[:, :, 0], x[:, :, 0].conj()) / 10


@pytest.mark.parametrize("fft_shape", [(14, 8), (13, 7), (3, 2)])
def test_beams_from_visibilities(data, fft_shape):
    expected, _ = direct_sum(ARRAY, BAND, data[0], fft_shape=fft_shape, time_average=10)
    assert_close(
        gb.beams_from_visibilities(ARRAY, data[1], fft_shape=fft_shape), expected[0], 1e-12
    )


def test_beams_are_a_correlator(data):
    stacked, counts = np.zeros((3, 13, 7), complex), np.zeros((13, 7), int)
    for a, b in np.ndindex(6, 6):
        east, north = ARRAY.cells[a] - ARRAY.cells[b]
        stacked[:, east, north] += data[1][:, a, b]
        counts[east, north] += 1
    beams = gb.beams_from_visibilities(ARRAY, data[1])
    assert_close(gb.visibilities_from_beams(ARRAY, beams), stacked, 1e-12)
    np.testing.assert_array_equal(gb.baseline_counts(ARRAY), counts)


def test_regridding_is_exact_between_and_on_the_fft_beams(data, rng):
    on_a_beam = np.linalg.solve(ARRAY.basis[:, :2], [0, 0])
    directions = unit_vectors([*rng.uniform(-0.7, 0.7, (9, 2)), on_a_beam, [1e-13, 0], [1, 0]])
    expected, _ = direct_sum(ARRAY, BAND, data[0], directions=directions, time_average=10)
    beams = gb.beams_from_visibilities(ARRAY, data[1], fft_shape=(13, 9))
    assert_close(gb.regrid(ARRAY, BAND, beams, directions), expected[0], 1e-11)
    assert_close(gb.regrid(ARRAY, BAND, beams[None], directions), expected, 1e-11)
    assert_close(gb.regrid(ARRAY, BAND[1], beams[1], directions), expected[0, 1], 1e-11)
    assert gb.regrid(ARRAY, BAND, np.empty((0, 3, 13, 9), "f4"), directions).shape == (0, 3, 12)


def test_bad_input():
    with pytest.raises(ValueError, match=r"at least \(13, 7\)"):
        gb.visibilities_from_beams(ARRAY, np.ones((12, 7)))
    with pytest.raises(ValueError, match="channel=3"):
        gb.regrid(ARRAY, BAND, np.ones((2, 13, 7)), [[0, 0]])
    with pytest.raises(TypeError, match="real powers"):
        gb.regrid(ARRAY, BAND, np.ones((3, 13, 7), complex), [[0, 0]])
    with pytest.raises(ValueError, match=r"\(\.\.\., 6, 6\)"):
        gb.beams_from_visibilities(ARRAY, np.ones((6, 5)))
