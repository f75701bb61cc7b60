"""Host blocks that the GPU can read and write by itself."""

import numpy as np
import pytest
from reference import assert_close, direct_sum, noise, unit_vectors

import gpubeam as gb

pytestmark = pytest.mark.cuda
ARRAY, BAND = gb.AntennaArray.grid((6, 12), (1.0, 0.4)), [600e6, 601e6]
SKY = unit_vectors([[0.3, -0.2], [-0.1, 0.5]])
OPTIONS = {"directions": SKY, "time_average": 4}


def build(**options):
    """Its tiles cut a block of 60 samples into several portions."""
    options |= {"backend": "cuda", "self_check": False, "tile_bytes": 2**15}
    return gb.Beamformer(ARRAY, BAND, **OPTIONS, **options)


def pin(double, values):
    pinned = double.empty_pinned(values.shape, values.dtype)
    pinned[...] = values
    return pinned


@pytest.fixture
def wide(rng):
    return noise(rng, 60, 4, 1, 144).astype(np.complex64)


def test_pinned_voltages_mask_and_out_take_no_buffer_of_ours(double, wide, rng):
    x, mask = wide[:, :2, :, :72], rng.random((60, 2)) < 0.8
    expected = direct_sum(ARRAY, BAND, x, mask=mask, **OPTIONS)[0]
    engine = build()
    engine.process(double.asarray(x))
    block, keep, out = (pin(double, a) for a in (x, mask, np.zeros(expected.shape, np.float32)))
    double.events.clear()
    assert engine.process(block, mask=keep, out=out) is out
    assert_close(out, expected)
    assert double.events["pin"] == 0 and double.events["direct copy"] >= 4


VIEWS = {
    "some channels and antennas": (np.s_[:, 1:3, :, :72], False),
    "one antenna in two": (np.s_[:, :2, :, ::2], False),
    "one channel in two, and some antennas": (np.s_[:, ::2, :, 72:], True),
    "backwards in time": (np.s_[::-1, ::2, :, 72:], False),
}


@pytest.mark.parametrize("name", VIEWS)
def test_views_of_pinned_memory_are_gathered_by_the_gpu_if_they_are_even(double, wide, name):
    index, is_even = VIEWS[name]
    found = build().process(pin(double, wide)[index])
    assert_close(found, direct_sum(ARRAY, BAND, wide[index], **OPTIONS)[0])
    assert bool(double.events["direct copy"]) == is_even


def test_portions_of_a_pinned_block_whose_first_axis_is_not_time(double, wide):
    x = wide[:, :2, :, :72]
    engine = build(axes=("channel", "time", "pol", "antenna"))
    found = engine.process(pin(double, x.swapaxes(0, 1)))
    assert_close(found, direct_sum(ARRAY, BAND, x, **OPTIONS)[0])
    assert double.events["direct copy"] >= 2


@pytest.mark.parametrize("obstacle", ["byte order", "driver"])
def test_pinned_memory_that_the_gpu_cannot_copy_goes_through_a_buffer(double, wide, obstacle):
    x = wide[:, :2, :, :72].astype(">c8" if obstacle == "byte order" else "<c8")
    if obstacle == "driver":
        double.faults["copy in two dimensions"] = double.CUDARuntimeError("cudaErrorInvalidValue")
    assert_close(build().process(pin(double, x)), direct_sum(ARRAY, BAND, x, **OPTIONS)[0])
