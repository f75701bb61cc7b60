import numpy as np
import pytest
from reference import FORMATS, random_samples

import gpubeam as gb


@pytest.mark.parametrize(
    ("sample_format", "value", "zero"),
    [
        ("offset4-real-high", 1 + 6j, 0x88),
        ("offset4-real-low", 6 + 1j, 0x88),
        ("int4-real-high", -7 - 2j, 0),
        ("int4-real-low", -2 - 7j, 0),
    ],
)
def test_one_byte(sample_format, value, zero):
    for dtype in (np.uint8, np.int8):
        assert gb.decode_samples(
            np.frombuffer(bytes([0x9E, zero]), dtype), sample_format
        ).tolist() == [value, 0]
    assert gb.encode_samples([value, 0], sample_format).tolist() == [0x9E, zero]
    assert gb.decode_samples(gb.encode_samples(-30 + 30j, sample_format), sample_format) == -8 + 7j


@pytest.mark.parametrize("sample_format", FORMATS)
def test_every_value(rng, sample_format):
    values, packed = random_samples(rng, (50, 60), sample_format)
    np.testing.assert_array_equal(gb.decode_samples(packed, sample_format), values)
    np.testing.assert_array_equal(gb.encode_samples(values, sample_format), packed)
