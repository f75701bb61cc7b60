import numpy as np
import pytest
from byte_reference import assert_ranged, assert_scaled, awkward_scale, spoiled_powers

import gpubeam as gb
from gpubeam.backends.cpu.quantizer import quantize_by_scale


def parts_of(packed):
    return packed.values, packed.scale, packed.offset, packed.n_clipped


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


# Few and many series, so that a series has from 1 to 256 threads, and blocks end part full.
SHAPES = [(1, 1), (19, 3, 5), (321, 2, 7), (2051, 1), (8, 3, 107), (70,), (0, 3), (5, 0)]


@pytest.mark.parametrize("sigmas", [None, 1.5])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_bytes_are_those_of_a_float64_sum(each_backend, rng, shape, sigmas):
    power = spoiled_powers(rng, shape)
    out = each_backend.put(np.full(shape, 77, np.uint8))
    packed = gb.quantize(each_backend.put(power), sigmas=sigmas, out=out)
    assert packed.values is out
    found = [np.asarray(part.get() if hasattr(part, "get") else part) for part in parts_of(packed)]
    assert_ranged(found, power, sigmas)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
@pytest.mark.parametrize("shape", [(19, 3, 5), (321, 2, 7, 2), (8, 3, 107)], ids=str)
def test_bytes_by_a_fixed_scale_are_those_of_float64(each_backend, rng, shape, dtype):
    power = spoiled_powers(rng, shape)
    scale, keep = awkward_scale(rng, shape, dtype)
    if each_backend.backend == "cuda":
        from gpubeam.backends.cuda.quantizer import DeviceScale

        found = DeviceScale(scale).quantize(each_backend.put(power), keep)
    else:
        found = quantize_by_scale(power, keep, scale)
    assert_scaled(found, power, keep, scale)


@pytest.mark.parametrize("dtype", [np.float64, np.int16])
def test_any_real_type_and_strides_are_taken(each_backend, rng, dtype):
    power = rng.integers(0, 900, (40, 6, 5)).astype(dtype)
    packed = gb.quantize(each_backend.put(power)[::-1, ::2])
    expected = gb.quantize(np.ascontiguousarray(power[::-1, ::2], np.float32))
    assert np.array_equal(each_backend.get(packed.values), expected.values)


def test_a_bad_out_is_refused(each_backend):
    put = each_backend.put
    power = put(np.ones((4, 8), np.float32))
    refusals = {
        "must be uint8": put(np.ones((4, 8), np.int8)),
        "must have the shape": put(np.ones((8, 4), np.uint8)),
        "C-contiguous": put(np.ones((4, 16), np.uint8))[:, ::2],
        "must not overlap": power.view(np.uint8).reshape(-1)[:32].reshape(4, 8),
        "as power is": [[0] * 8] * 4,
    }
    for message, out in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            gb.quantize(power, out=out)


@pytest.mark.cuda
def test_a_gpu_takes_one_launch_on_the_given_stream_and_no_wait(double, rng):
    power = spoiled_powers(rng, (64, 3, 5))
    there, stream = double.asarray(power), double.Stream()
    first = gb.quantize(there, sigmas=2)
    double.Stream.null.synchronize()
    double.events.clear()
    second = gb.quantize(there, sigmas=2, stream=stream)
    assert double.events["launches"] == 1 and double.events["synchronize"] == 0
    assert double.events["bytes"] == power.size + 15 * (4 + 4 + 8)
    assert len(stream.queue.work) == 1 and not double.Stream.null.queue.work
    for one, other in zip(parts_of(first), parts_of(second), strict=True):
        assert one.get().tobytes() == other.get(stream=stream).tobytes()


@pytest.mark.cuda
@pytest.mark.parametrize(("old", "new"), [("/ 255", "/ 256"), ("time * n_channels +", "time +")])
def test_a_wrong_kernel_is_caught_at_its_first_use(double, old, new):
    double.faults["edit"] = lambda code: code.replace(old, new)
    power = double.asarray(np.ones((3, 2), np.float32))
    gb.quantize(power, self_check=False)
    with pytest.raises(RuntimeError, match="8-bit values differ"):
        gb.quantize(power)
