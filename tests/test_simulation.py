import numpy as np
import pytest
from reference import FORMATS, assert_close, phasors, unit_vectors

import gpubeam as gb

ARRAY, BAND, SOURCE = gb.AntennaArray.grid((2, 3), (0.7, 0.4)), [800e6, 400e6], [0.3, -0.2]


@pytest.mark.parametrize("sample_format", FORMATS)
def test_visibilities_are_those_of_the_sky(sample_format):
    options = {"sources": [gb.Source(SOURCE, [0.5, 1])], "sample_format": sample_format, "seed": 1}
    packed = gb.simulate(ARRAY, BAND, 20000, axes=("channel", "antenna", "time"), **options)
    x = gb.decode_samples(packed, sample_format)[1]
    field = phasors(ARRAY.positions, BAND[1], unit_vectors(SOURCE))[0]
    found = x @ x.conj().T
    assert_close(
        2 * found / found.diagonal().mean(), np.eye(6) + np.outer(field, field.conj()), 0.03
    )


def test_a_burst_is_dispersed_and_seeded():
    assert gb.dispersion_delays(BAND, 100) == pytest.approx([0, 1.9450], abs=1e-4)
    options = {
        "sources": [gb.Burst(SOURCE, 1, 0.1005, 0.02, 10)],
        "noise": 0,
        "sample_time": 1e-3,
        "seed": 3,
    }
    x = gb.simulate(ARRAY, BAND, 400, first_sample=50, **options)
    on = [np.flatnonzero(x[:, channel, 0, 0])[[0, -1]] + 50 for channel in (0, 1)]
    assert np.array(on).tolist() == [[100, 120], [295, 315]]
    np.testing.assert_array_equal(x, gb.simulate(ARRAY, BAND, 400, first_sample=50, **options))
    with pytest.raises(ValueError, match="needs sample_time"):
        gb.simulate(ARRAY, BAND, 1, sources=options["sources"])
