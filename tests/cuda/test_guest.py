"""The caller's streams, devices and arrays, on a double that has CuPy's own faults."""

import multiprocessing
import pickle
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fake_cupy import ByDlpack, ByInterface
from reference import assert_close, noise

import gpubeam as gb
from gpubeam.cli.main import main

pytestmark = pytest.mark.cuda
ARRAY, BAND, SKY = gb.AntennaArray.grid((2, 3), (1.0, 0.4)), [600e6, 601e6], [[0.3, -0.2]]
WRAPPERS = {"cupy": lambda array: array, "dlpack": ByDlpack, "interface": ByInterface}


@pytest.fixture(params=[gb.Beamformer, gb.TiedArrayBeamformer])
def build(request, double):
    return lambda **options: request.param(
        ARRAY, BAND, **{"directions": SKY, "backend": "cuda", **options}
    )


@pytest.fixture(params=WRAPPERS)
def wrap(request):
    return WRAPPERS[request.param]


@pytest.fixture
def x(rng):
    return noise(rng, 8, 2, 1, 6).astype(np.complex64)


def empty_result(double, engine, x):
    dtype = np.float32 if isinstance(engine, gb.Beamformer) else np.complex64
    return double.empty(engine.output_shape(len(x)), dtype)


def test_the_callers_stream_stays_current(double, build, x):
    chosen = double.Stream().use()
    engine = build()
    for stream in (None, double.Stream(), 0):
        for block in (x, double.asarray(x)):
            engine.process(block, stream=stream)
            assert double.get_current_stream() is chosen
    with pytest.raises(ValueError, match="must have shape"):
        engine.process(x[..., 1:], stream=double.Stream())
    pickle.loads(pickle.dumps(engine))
    assert double.get_current_stream() is chosen


def test_threads_on_their_own_default_streams_are_ordered(double, x):
    options, results = {"directions": SKY, "time_average": 8}, []
    engine = gb.Beamformer(ARRAY, BAND, backend="cuda", **options)
    # Nothing may grow later, since that would wait for the device and so hide the fault.
    engine.process(double.asarray(2 * x)).get()

    def process(part):
        out = engine.process(double.asarray(part), stream=double.Stream.ptds)
        results.append(out.get(double.Stream.ptds) if len(out) else None)

    for part in (x[:5], x[5:]):
        thread = threading.Thread(target=process, args=(part,))
        thread.start()
        thread.join()
    assert_close(results[1], gb.Beamformer(ARRAY, BAND, backend="numpy", **options).process(x))


@pytest.mark.parametrize("name", ["voltages", "mask", "out"])
def test_an_array_on_another_gpu_is_refused(double, build, wrap, x, name):
    engine, arrays = build(), {}
    for device in (0, 1):
        with double.Device(device):
            arrays[device] = {
                "voltages": double.asarray(x),
                "mask": double.asarray(np.ones((8, 2), bool)),
                "out": empty_result(double, engine, x),
            }
    with pytest.raises(ValueError, match=f"{name} is on GPU 1, and this engine on GPU 0"):
        engine.process(**{**arrays[0], name: wrap(arrays[1][name])})
    engine.process(**{**arrays[0], name: wrap(arrays[0][name])})
    assert_close(arrays[0]["out"].get(), build(backend="numpy").process(x))


def test_an_out_that_overlaps_the_input_is_refused(double, build, wrap, x):
    engine, memory = build(), double.asarray(np.zeros(2048, np.uint8))
    like = empty_result(double, engine, x)
    block = memory[512 : 512 + x.nbytes].view(np.complex64).reshape(x.shape)[::-1]

    def out_at(start):
        return wrap(memory[start : start + like.nbytes].view(like.dtype).reshape(like.shape))

    for start in (520 - like.nbytes, 504 + x.nbytes):
        with pytest.raises(ValueError, match="must not overlap"):
            engine.process(wrap(block), out=out_at(start))
    for start in (512 - like.nbytes, 512 + x.nbytes):
        engine.process(wrap(block), out=out_at(start))


def test_quantize_works_where_the_array_is(double, wrap, rng):
    double.faults["arithmetic"] = True
    power, chosen = rng.gamma(20, size=(30, 2, 3)).astype(np.float32), double.Stream().use()
    with double.Device(1):
        there = double.asarray(power)
    packed, expected = gb.quantize(wrap(there), sigmas=2), gb.quantize(power, sigmas=2)
    assert {array.device.id for array in (*vars(packed).values(), packed.restore())} == {1}
    assert double.getDevice() == 0 and double.get_current_stream() is chosen
    np.testing.assert_array_equal(packed.restore().get(), expected.restore())


def test_an_engine_on_the_current_gpu_touches_no_other(double, build, x):
    double.setDevice(1)
    build().process(x)
    assert double.contexts == {1}


def test_run_touches_only_its_own_gpu(double, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("obs.npy", np.ones((8, 2, 1, 3), np.complex64))
    (tmp_path / "antennas.csv").write_text("east,north,up\n0,0,0\n1,0,0\n2,0,0\n")
    command = "run obs.npy --antennas antennas.csv --first-frequency 6e8 --channel-width 1e6"
    assert main([*command.split(), "--backend", "cuda", "--device", "1", "-o", "beams.h5"]) == 0
    assert double.contexts == {1}


def test_a_forked_child_refuses_clearly(double, build, x):
    engine, fork = build(), multiprocessing.get_context("fork")
    messages = fork.SimpleQueue()

    def work():
        for attempt in (lambda: engine.process(x), build):
            try:
                messages.put(attempt() and "no error")
            except Exception as error:
                messages.put(str(error))

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = fork.Process(target=work)
        child.start()
    child.join()
    assert all("does not survive a fork; start workers by" in messages.get() for _ in range(2))
    assert_close(engine.process(x), build(backend="numpy").process(x))


def test_an_engine_on_plain_positions_stays_on_its_gpu(double):
    with double.Device(1):
        options = {"directions": [[0, 0]], "backend": "cuda", "self_check": False}
        engine = gb.Beamformer(np.eye(3), [6e8], **options)
        block = double.asarray(np.ones((2, 1, 1, 3), np.complex64))
    engine.set_directions([[0, 0], [0.1, 0]])
    assert engine.process(block).device.id == 1


def test_a_misaligned_out_is_refused(double, build, x):
    engine = build()
    wanted = engine.process(double.asarray(x))
    out = double.empty(wanted.nbytes + 2, np.uint8)[2:].view(wanted.dtype).reshape(wanted.shape)
    with pytest.raises(ValueError, match="out on the GPU must be aligned"):
        engine.process(double.asarray(x), out=out)


def test_updates_are_prepared_on_the_thread_that_sets_them(double, build, x):
    double.setDevice(1)
    engine, block = build(), double.asarray(x)
    out = engine.process(block)
    double.contexts.clear()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(engine.set_gains, 2.0).result()
        pool.submit(engine.set_directions, [[0.2, 0.1]] * out.shape[-1]).result()
    engine.process(block, out=out)
    assert double.contexts == {1}
    engine.set_gains(3.0)
    engine.set_directions([[0.3, 0.1]] * out.shape[-1])
    double.events.clear()
    engine.process(block, out=out)
    assert double.events["pin"] == double.events["synchronize"] == 0
    assert double.events["pinned copy"] >= 2


def test_a_mask_on_the_host_makes_no_call_wait(double, build, x, rng):
    engine, block = build(), double.asarray(x)
    masks = rng.random((20, *x.shape[:2])) < 0.7
    expected = [engine.process(block, mask=double.asarray(mask)).get() for mask in masks]
    outs = [double.empty(each.shape, each.dtype) for each in expected]
    double.events.clear()
    for mask, out in zip(masks, outs, strict=True):
        engine.process(block, mask=mask, out=out)
    assert double.events["synchronize"] == 0
    np.testing.assert_array_equal([out.get() for out in outs], expected)


def test_a_short_block_costs_little_after_a_long_one(double):
    options = {"fused": False, "tile_bytes": 2**26, "backend": "cuda", "self_check": False}
    double.faults["dry"] = True
    engine = gb.Beamformer(gb.AntennaArray.grid((9, 8), (1, 1)), [6e8], **options)
    ring, costs = double.empty((1000, 1, 1, 72), np.complex64), []
    for length in (8, 1000, 8):
        double.events.clear()
        engine.process(ring[:length])
        costs.append(double.events["fft values"])
    assert costs[0] <= costs[2] < 4 * costs[0]


def test_a_large_buffer_that_is_outgrown_goes_back_to_the_driver(double):
    options = {"fused": False, "tile_bytes": 2**30, "backend": "cuda", "self_check": False}
    double.faults["dry"] = True
    engine = gb.Beamformer(gb.AntennaArray.grid((9, 8), (1, 1)), [6e8], **options)
    ring = double.empty((5000, 1, 1, 72), np.complex64)
    for length, is_outgrown in ((4000, False), (5000, True), (4500, False)):
        double.events.clear()
        engine.process(ring[:length])
        assert (double.events["free_all_blocks"] > 0) == is_outgrown


def test_a_dropped_engine_frees_its_memory_at_once(double, build, x):
    engine = build()
    engine.process(double.asarray(x))
    backend = weakref.ref(engine._backend)
    del engine
    assert backend() is None
