"""The flagger's native sums against a float64 direct sum."""

import numpy as np
import pytest
from reference import random_samples

from gpubeam.backends.cpu.flagging.powers import sum_powers_by_numpy, sum_powers_natively
from gpubeam.samples import ENCODINGS, SAMPLE_FORMATS, as_items, find_encoding

# The orders in memory of (time, channel, pol, antenna), from the slowest axis to the fastest.
ORDERS = [(0, 1, 2, 3), (0, 1, 3, 2), (3, 1, 0, 2), (3, 2, 1, 0), (3, 0, 2, 1)]


@pytest.mark.parametrize("sample_format", SAMPLE_FORMATS)
@pytest.mark.parametrize(("n_times", "n_antennas"), [(1, 1), (383, 19), (3, 2051)])
def test_sums_in_every_order(native, rng, sample_format, n_times, n_antennas):
    values, packed = random_samples(rng, (n_times, 3, 2, n_antennas), sample_format)
    keep = rng.random((n_times, 3)) < 0.8
    powers = np.abs(values.astype(complex)) ** 2 * keep[..., None, None]
    expected = [powers.sum(axis=0), (powers**2).sum(axis=0)]
    if sample_format == "complex":
        packed[~keep] = np.nan
    encoding = find_encoding(sample_format, packed.dtype)
    items = as_items(packed, sample_format)
    np.testing.assert_allclose(sum_powers_by_numpy(items, encoding, keep), expected, rtol=1e-6)
    for order in ORDERS:
        stored = items.transpose(order).copy().transpose(np.argsort(order))
        found = sum_powers_natively(stored, encoding, keep, instruction_set=native.variant)
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("encoding", "item", "power"),
    [("offset4-real-low", np.uint8(0), 128), ("int8", np.int16(-0x7F80), 2 * 128**2)],
)
def test_the_most_negative_samples_do_not_overflow(native, encoding, item, power):
    keep = np.ones((383, 1), bool)
    for items in (np.full((383, 1, 1, 40), item), np.full((40, 1, 1, 383), item).swapaxes(0, 3)):
        sums, squares = sum_powers_natively(
            items, ENCODINGS.index(encoding), keep, instruction_set=native.variant
        )
        assert (sums == 383 * power).all() and (squares == 383 * power**2).all()
