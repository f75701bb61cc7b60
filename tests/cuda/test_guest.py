"""The caller's streams, devices and arrays, on a double that has CuPy's own faults."""

import multiprocessing
import pickle
import threading
import warnings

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
