"""The third layer: what the host code promises a pipeline, on the strict double."""

import json
import types

import numpy as np
import pytest
from fake_cupy import ByDlpack, ByInterface
from reference import assert_close, direct_sum, noise, unit_vectors

import gpubeam as gb
from gpubeam.cli.main import main
from gpubeam.tasks.telescopes import Share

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


def test_foreign_arrays_are_used_in_place_on_the_callers_stream(double, x):
    stream, engine = double.Stream(), build()
    foreign = types.SimpleNamespace(__cuda_stream__=lambda: (0, stream.ptr))
    for wrap, handle in ((ByDlpack, stream), (ByInterface, foreign), (ByDlpack, stream.ptr)):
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
    mask = double.asarray(np.ones((8, 2), bool))
    room = double.empty((3, *engine.output_shape(0)[1:]), "f4")
    for step in range(9):
        if step == 3:
            double.events.clear()
        engine.process(block, mask=mask, out=room[: engine.output_shape(8)[0]], stream=stream)
        assert engine.counts.shape[1] == room.shape[1]
    assert double.events["average"] > 0
    assert not any(
        double.events[key]
        for key in ("allocate", "pin", "synchronize", "pinned copy", "pageable copy")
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
    while any(stream.queue.work for stream in streams):
        for queue in (stream.queue for stream in streams):
            queue.run_until(queue.n_done + bool(queue.work))
    assert plans[0] and not plans[0] & plans[1]
    assert_close(outs[0].get(), expected(x))
    assert_close(outs[1].get(), expected(2 * x))


def test_host_input_is_double_buffered_through_pinned_memory(double, rng, monkeypatch):
    x, engine, order = noise(rng, 96, 2, 1, 72), build(tile_bytes=2**15), []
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


@pytest.mark.parametrize(
    "options", [{}, {"fused": False}, {"upchannelize": 8, "window": np.arange(72.0) % 7 + 1}]
)
def test_tile_bytes_bounds_the_memory_for_a_block_of_any_length(double, options):
    double.faults["dry"] = True
    engine = build(time_average=100, tile_bytes=2**20, self_check=False, **options)
    block = double.empty((16000, 2, 1, 72), "c8")
    out = double.empty(engine.output_shape(16000), "f4")
    before = double.events["bytes"]
    engine.process(block, out=out)
    assert 2**18 < double.events["bytes"] - before <= 2**20 + 2**12


def test_blocks_of_one_shape_replay_their_launches(double, x, rng, monkeypatch):
    from gpubeam.backends.cuda import launch

    engine, worked_out = build(), []
    engine.process(double.asarray(x), mask=np.ones((8, 2), bool))
    make = launch.Launch.__init__
    monkeypatch.setattr(launch.Launch, "__init__", lambda *a: (worked_out.append(a), make(*a))[1])
    for scale in (2, 3):
        mask, sky = rng.random((8, 2)) < 0.7, SKY[::-1] if scale == 3 else SKY
        engine.set_gains(scale)
        engine.set_directions(sky)
        found = engine.process(double.asarray(x[::-1].copy()), mask=double.asarray(mask)).get()
        assert_close(found, expected(scale * x[::-1], mask=mask, directions=sky))
    assert not worked_out
    # Other strides, and more gains or directions, are other launches.
    assert_close(
        engine.process(double.asarray(x)[::-1]).get(), expected(3 * x[::-1], directions=sky)
    )
    gains, sky = noise(rng, 2, 1, 72), unit_vectors(rng.uniform(-0.5, 0.5, (7, 2)))
    engine.set_gains(gains)
    assert_close(engine.process(x), expected(x, gains=gains, directions=SKY[::-1]))
    engine.set_directions(sky)
    assert_close(engine.process(x), expected(x, gains=gains, directions=sky))
    assert worked_out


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
        build(tile_bytes=2**24, fused=False).process(np.tile(x, (100, 1, 1, 1)))
    engine.process(x[:2])
    engine.set_directions(gb.direction_fan([0, -0.5], [0.1, 0.5], 10**4))
    with pytest.raises(MemoryError, match="regridding weights; use fewer directions"):
        engine.process(x[2:])
    engine.set_directions(SKY)
    assert_close(engine.process(x[2:]), expected(x))


FUSED_FAULT = "x = x * gain;", "x = Voltage{x.re, -x.im} * gain;"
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


def test_a_wrong_upchannelizer_gives_way_too(double, x):
    double.faults["edit"] = lambda code: code.replace("(k + FINE / 2) % FINE", "k")
    with pytest.warns(RuntimeWarning, match="general path is used.*differs from numpy"):
        engine = build(upchannelize=2, fft_shape=(11, 23))
    assert_close(engine.process(x), expected(x, upchannelize=2, channel_width=1e6))


def test_a_wrong_nufft_gives_way_before_any_directions_ask_for_it(double, rng, x):
    double.faults["edit"] = lambda code: code.replace("lags[n] * filter[n * N_RUNS]", "lags[n]")
    with pytest.warns(RuntimeWarning, match="general path is used.*differs from numpy"):
        engine = build()
    engine.set_directions(rng.uniform(-0.7, 0.7, (700, 2)))
    assert engine.regridding == "gemm"


def test_a_fused_kernel_that_does_not_compile_gives_way_too(double):
    double.faults["compile fused"] = double.CompileException("too many registers")
    with pytest.warns(RuntimeWarning, match="too many registers"):
        assert build().path == "general"


def test_a_wrong_general_kernel_raises(double):
    double.faults["edit"] = lambda code: code.replace(*GENERAL_FAULT)
    with pytest.raises(RuntimeError, match="differs from numpy"):
        build(fused=False)


def test_tied_beams_are_the_same_with_the_smaller_blocks_of_a_blackwell(double, rng):
    samples = noise(rng, 331, len(BAND), 1, ARRAY.n_antennas)
    expected = gb.TiedArrayBeamformer(ARRAY, BAND, directions=SKY, backend="numpy").process(samples)
    double.faults["capability"] = (12, 0)
    tied = gb.TiedArrayBeamformer(ARRAY, BAND, directions=SKY, backend="cuda", self_check=False)
    assert_close(tied.process(double.asarray(samples)).get(), expected)
    assert double.events["blocks of tie"] == 3 * len(BAND)


def test_a_tied_kernel_that_is_wrong_for_some_numbers_of_beams_raises(double):
    right, wrong = "add_chunk<2 * N_PAIRS>", "add_chunk<N_PAIRS == 4 ? 7 : 2 * N_PAIRS>"
    double.faults["edit"] = lambda code: code.replace(right, wrong)
    with pytest.raises(RuntimeError, match="differs from numpy"):
        gb.TiedArrayBeamformer(ARRAY, BAND, directions=SKY, backend="cuda")


def test_the_self_check_passes_with_every_option(double):
    options = {"upchannelize": 4, "pfb_taps": 2, "channel_average": 8, "average_first": True}
    band = 600e6 + 1e4 * np.arange(6)
    for more in ({"taps": 5}, {"n_pol": 2, "polarization": "stokes", "window": "hann"}):
        engine = gb.Beamformer(ARRAY, band, directions=SKY, tile_bytes=2**16, **options, **more)
        assert (engine.backend, engine.path) == ("cuda", "fused")


def test_selftest_runs_both_paths_and_shows_a_failure(double, capsys, monkeypatch):
    monkeypatch.setattr("gpubeam.tasks.selftest.ARRAYS", [(6, 12)])
    monkeypatch.setattr("gpubeam.tasks.selftest.SHARES", [])
    double.faults["edit"] = lambda code: code.replace(*FUSED_FAULT)
    assert main(["selftest", "--time-average", "3"]) == 1
    rows = [line.split()[:4] for line in capsys.readouterr().out.splitlines()]
    assert rows[1:3] == [["cuda", "fused", "6×12", "FAIL"], ["cuda", "general", "6×12", "pass"]]


def test_selftest_times_a_telescope_against_real_time(double, capsys, monkeypatch):
    share = Share("tiny", "hirax", 2, 8, {"upchannelize": 2, "pfb_taps": 2, "time_average": 2})
    monkeypatch.setattr("gpubeam.tasks.selftest.ARRAYS", [(2, 3)])
    monkeypatch.setattr("gpubeam.tasks.selftest.SHARES", [share])
    monkeypatch.setattr("gpubeam.tasks.real_time.N_BLOCKS", 1)
    assert main(["selftest", "--time-average", "3", "--json", "--device", "1"]) == 0
    report = json.loads(capsys.readouterr().out)
    (timing,) = report["real_time"]
    assert report["gpu"] == "Emulated GPU (device 1)" and double.contexts == {1}
    assert (timing["setting"], timing["result"], timing["path"]) == ("tiny", "pass", "fused")
    assert timing["error"] < 1e-5 and 0 < timing["host_time"] < timing["total_time"]
    assert main(["selftest", "--time-average", "3"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[:4] == [
        "tiny,",
        "2",
        "channels",
        "pass",
    ]
