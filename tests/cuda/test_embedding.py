"""The third layer: what the host code promises a pipeline, on the strict double."""

import sys
import types

import numpy as np
import pytest
from reference import assert_close, direct_sum, noise, unit_vectors

import gpubeam as gb
from gpubeam.backends.cuda import probe
from gpubeam.cli.main import main

pytestmark = pytest.mark.cuda
ARRAY, BAND = gb.AntennaArray.grid((6, 12), (1.0, 0.4)), [600e6, 601e6]
SKY = unit_vectors([[0.3, -0.2], [-0.1, 0.5]])


def build(**options):
    options = {"directions": SKY, "time_average": 4, "tile_bytes": 2**16, **options}
    return gb.Beamformer(ARRAY, BAND, **{"backend": "cuda", **options})


def expected(x, **options):
    return direct_sum(ARRAY, BAND, x, **{"directions": SKY, "time_average": 4, **options})[0]


@pytest.fixture
def x(rng):
    return noise(rng, 8, 2, 1, 72).astype(np.complex64)


class ByDlpack:
    def __init__(self, array):
        self.array, self.streams = array, []

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, *, stream):
        self.streams.append(stream)
        return self.array


def by_interface(array):
    return types.SimpleNamespace(__cuda_array_interface__={}, wrapped=array)


def test_foreign_arrays_are_used_in_place_on_the_callers_stream(double, x):
    stream, engine = double.Stream(), build()
    foreign = types.SimpleNamespace(__cuda_stream__=lambda: (0, stream.ptr))
    for wrap, handle in ((ByDlpack, stream), (by_interface, foreign), (ByDlpack, stream.ptr)):
        block, out = wrap(double.asarray(x)), double.empty((2, 2, 2), np.float32)
        assert engine.process(block, out=wrap(out), stream=handle).data.ptr == out.data.ptr
        assert np.isnan(out.get()).all(), "the work went on another stream"
        assert_close(out.get(stream), expected(x))
    assert block.streams == [stream.ptr]
    with pytest.raises(TypeError, match="stream must be"):
        engine.process(x, stream="fast")


@pytest.mark.parametrize(
    "options", [{}, {"fused": False, "window": "hann", "taps": 5}, {"upchannelize": 2}]
)
def test_the_steady_state_neither_allocates_nor_waits(double, x, options):
    stream, engine, block = double.Stream(), build(time_average=3, **options), double.asarray(x)
    mask, room = (
        double.asarray(np.ones((8, 2), bool)),
        double.empty((3, *engine.output_shape(0)[1:]), "f4"),
    )
    for step in range(9):
        if step == 3:
            double.events.clear()
        engine.process(block, mask=mask, out=room[: engine.output_shape(8)[0]], stream=stream)
        assert engine.counts.shape[1] == room.shape[1]
    assert double.events["average"] > 0
    assert not any(
        double.events[key] for key in ("allocate", "synchronize", "pinned copy", "pageable copy")
    )


def test_updates_take_effect_in_stream_order(double, x, rng):
    stream, engine, block = double.Stream(), build(), double.asarray(x)
    updates = [(noise(rng, 72), unit_vectors(rng.uniform(-0.5, 0.5, (2, 2)))) for _ in range(5)]
    outs = []
    for gains, directions in updates:
        engine.set_gains(gains)
        engine.set_directions(directions)
        outs.append(engine.process(block, stream=stream))
    for out, (gains, directions) in zip(outs, updates, strict=True):
        assert_close(out.get(stream), expected(x, gains=gains, directions=directions))


def test_a_change_of_stream_waits_for_the_last(double, x):
    engine, first, second = build(time_average=8), double.Stream(), double.Stream()
    engine.process(double.asarray(x[:5]), stream=first)
    out = engine.process(double.asarray(x[5:]), stream=second)
    assert_close(out.get(second), expected(x, time_average=8))


def test_two_engines_share_no_work_area(double, x, monkeypatch):
    used, run = [], double._Plan.fft
    monkeypatch.setattr(double._Plan, "fft", lambda plan, *a: (used.append(plan), run(plan, *a)))
    streams, engines = [double.Stream(), double.Stream()], [build(fused=False), build(fused=False)]
    plans, outs = [], []
    for scale, engine, stream in zip((1, 2), engines, streams, strict=True):
        used.clear()
        outs.append(engine.process(double.asarray(scale * x), stream=stream))
        plans.append(set(used))
    while any(stream.queue for stream in streams):
        for stream in streams:
            stream.run_until(stream.n_done + bool(stream.queue))
    assert plans[0] and not plans[0] & plans[1]
    assert_close(outs[0].get(), expected(x))
    assert_close(outs[1].get(), expected(2 * x))


def test_host_input_is_double_buffered_through_pinned_memory(double, rng, monkeypatch):
    x, engine, order = noise(rng, 96, 2, 1, 72), build(tile_bytes=2**13), []
    copy, wait = double.ndarray.set, double.Event.synchronize

    def note_copy(array, values, stream=None):
        order.append("copy" if stream is not None and double._is_pinned(values) else "")
        copy(array, values, stream)

    monkeypatch.setattr(double.ndarray, "set", note_copy)
    monkeypatch.setattr(double.Event, "synchronize", lambda e: (order.append("wait"), wait(e)))
    assert_close(engine.process(x), expected(x))
    steps = [step for step in order if step]
    assert steps[:5] == ["copy", "copy", "wait", "copy", "wait"] and steps.count("copy") > 4


def test_a_chosen_device(double, x):
    engine = build(device=1)
    with double.Device(1):
        there = double.asarray(x)
    out = engine.process(there)
    assert out.device.id == 1
    assert_close(out.get(), expected(x))
    with pytest.raises(ValueError, match="on GPU 0, and this engine on GPU 1"):
        engine.process(double.asarray(x))
    with pytest.raises(gb.BackendUnavailable, match="below the 2 GPUs"):
        build(device=2)
    with pytest.raises(TypeError, match="needs backend='cuda'"):
        build(backend="numpy").process(there)


def test_one_channel_fills_the_gpu_and_gives_the_same_bits(double, rng):
    engine = gb.Beamformer(ARRAY, BAND[0], time_average=384, backend="cuda", self_check=False)
    block = double.asarray(noise(rng, 768, 1, 1, 72))
    first = engine.process(block).get()
    assert double.events["blocks of fused"] >= 4 * double.Device().attributes["MultiProcessorCount"]
    np.testing.assert_array_equal(engine.process(block).get(), first)


def test_device_memory_does_not_grow_with_the_block(double, x):
    engine, out = build(fused=False, time_average=100), double.empty((4, 2, 2), "f4")
    engine.process(double.asarray(x))
    before = double.events["bytes"]
    engine.process(double.asarray(np.tile(x, (50, 1, 1, 1))), out=out)
    assert double.events["bytes"] - before < 100


def test_offsets_past_two_gigabytes(double, x):
    spread = np.lib.stride_tricks.as_strided(
        np.zeros(2**29, np.complex64), x[:4].shape, (2**30, *x.strides[1:])
    )
    spread[...] = x[:4]
    for fused in (True, False):
        assert_close(
            build(fused=fused).process(double.ndarray(spread, double.Device())).get(),
            expected(x[:4]),
        )


def test_running_out_of_memory_says_how_much_and_what_to_do(double, x):
    engine = build()
    double.faults["memory"] = 2**20
    with pytest.raises(MemoryError, match=r"no room for \d+\.\d MiB of .*lower tile_bytes"):
        build(tile_bytes=2**24, self_check=False)
    engine.process(x[:2])
    engine.set_directions(gb.direction_fan([0, -0.5], [0.1, 0.5], 10**4))
    with pytest.raises(MemoryError, match="regridding weights; use fewer directions"):
        engine.process(x[2:])
    engine.set_directions(SKY)
    assert_close(engine.process(x[2:]), expected(x))


FUSED_FAULT = "by_re * x.re + by_im * x.im", "by_re * x.re - by_im * x.im"
GENERAL_FAULT = (
    "sum = sum + read_sample(samples, snapshot",
    "sum = sum - read_sample(samples, snapshot, 0) + read_sample(samples, snapshot",
)


def test_a_wrong_fused_kernel_gives_way_to_the_general_path(double, x):
    double.faults["edit"] = lambda code: code.replace(*FUSED_FAULT)
    with pytest.warns(RuntimeWarning, match="general path is used.*differs from numpy"):
        engine = build()
    assert engine.path == "general"
    assert_close(engine.process(x), expected(x))
    with pytest.raises(AssertionError):
        assert_close(build(self_check=False).process(x), expected(x))


def test_a_fused_kernel_that_does_not_compile_gives_way_too(double):
    double.faults["compile fused"] = double.CompileException("too many registers")
    with pytest.warns(RuntimeWarning, match="too many registers"):
        assert build().path == "general"


def test_a_wrong_general_kernel_raises(double):
    double.faults["edit"] = lambda code: code.replace(*GENERAL_FAULT)
    with pytest.raises(RuntimeError, match="differs from numpy"):
        build(fused=False)
    with pytest.raises(RuntimeError, match="differs from numpy"):
        gb.TiedArrayBeamformer(ARRAY, BAND, directions=SKY, backend="cuda")


def test_the_self_check_passes_with_every_option(double):
    options = {"upchannelize": 4, "pfb_taps": 2, "channel_average": 8, "average_first": True}
    band = 600e6 + 1e4 * np.arange(6)
    for more in ({"taps": 5}, {"n_pol": 2, "polarization": "stokes", "window": "hann"}):
        engine = gb.Beamformer(ARRAY, band, directions=SKY, tile_bytes=2**16, **options, **more)
        assert (engine.backend, engine.path) == ("cuda", "fused" if "taps" in more else "general")


@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [
        ("cupy", None, "CuPy cannot be imported"),
        ("driver", RuntimeError("cudaErrorInsufficientDriver"), "no NVIDIA driver"),
        ("nvrtc", RuntimeError("libnvrtc.so"), "NVRTC does not work.*libnvrtc"),
        ("cufft", ImportError("libcufft.so"), "cuFFT does not work.*libcufft"),
        ("cublas", ImportError("libcublas.so"), "cuBLAS does not work.*libcublas"),
    ],
)
def test_what_is_missing_is_named(double, monkeypatch, fault, error, cause):
    double.faults[fault] = error
    if fault == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(gb.BackendUnavailable, match=rf'{cause}.*pip install "\.\[cuda1\d\]"'):
        build()
    assert build(backend="auto").backend != "cuda"
    monkeypatch.setattr(probe, "gpu_seems_present", lambda: True)
    with pytest.warns(RuntimeWarning, match="GPU seems to be present") as caught:
        build(backend="auto"), build(backend="auto")
    assert len(caught) == 1


def test_no_visible_device(double):
    double.faults["devices"] = 0
    assert "cuda" not in gb.available_backends()


def test_selftest_runs_both_paths_and_shows_a_failure(double, capsys, monkeypatch):
    monkeypatch.setattr("gpubeam.cli.selftest.ARRAYS", [(6, 12)])
    monkeypatch.setitem(gb.Beamformer.__init__.__kwdefaults__, "tile_bytes", 2**16)
    double.faults["edit"] = lambda code: code.replace(*FUSED_FAULT)
    assert main(["selftest", "--time-average", "3"]) == 1
    rows = [line.split()[:4] for line in capsys.readouterr().out.splitlines()]
    assert rows[1:3] == [["cuda", "fused", "6×12", "FAIL"], ["cuda", "general", "6×12", "pass"]]
