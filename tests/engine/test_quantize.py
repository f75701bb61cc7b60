import numpy as np
import pytest

import gpubeam as gb


def test_each_series_has_its_own_range(rng):
    power = (rng.gamma(20, size=(100, 3, 5)) * 10.0 ** rng.integers(-3, 6, (3, 5))).astype("f4")
    power[:, 1, 1] = 7
    packed = gb.quantize(power)
    assert packed.values.dtype == np.uint8 and packed.scale.shape == packed.offset.shape == (3, 5)
    assert (np.abs(packed.restore() - power) <= 0.501 * packed.scale).all()
    assert not packed.n_clipped.any() and np.ptp(packed.values[:, 0], axis=0).min() == 255


def test_what_is_clipped_is_counted(rng):
    power = rng.uniform(9, 11, (1000, 2)).astype("f4")
    power[:3, 0], power[:2, 1] = 40, (np.nan, np.inf)
    packed = gb.quantize(power, sigmas=5)
    assert packed.n_clipped.tolist() == [3, 2] and packed.values[[0, 1], [0, 1]].tolist() == [
        255,
        255,
    ]
    assert packed.restore()[0, 1] == pytest.approx(10, abs=0.1)
    assert (np.abs(packed.restore() - power)[3:] <= 0.501 * packed.scale).all()


def test_no_rows_and_bad_input():
    assert gb.quantize(np.empty((0, 2, 3), "f4")).restore().shape == (0, 2, 3)
    with pytest.raises(TypeError, match="real numbers"):
        gb.quantize(np.ones((2, 2), complex))


def test_masked_values_do_not_set_the_scale():
    packed = gb.quantize(np.ma.masked_greater([[1.0], [2.0], [1e6], [3.0]], 100))
    np.testing.assert_allclose(packed.restore().ravel(), [1, 2, 2, 3], atol=0.01)
    assert packed.n_clipped.tolist() == [1]
