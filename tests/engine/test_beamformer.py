"""What the engine does whatever its back end: arguments, threads, and CHIME's configuration."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from reference import assert_close, noise, phasors, unit_vectors
from support import run_python

import gpubeam as gb

ARRAY, BAND = gb.AntennaArray.grid((3, 5), (1.0, 0.4)), [600e6, 601e6, 602e6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": ARRAY.positions}, "off a lattice have no FFT beams"),
        ({"frequencies": [600.0]}, "frequencies must be in Hz, got 600.0; multiply MHz by 1e6"),
        ({"frequencies": []}, "one or more"),
        ({"frequencies": [600] * u.m}, "convertible to Hz"),
        ({"frequencies": np.full(2**20 + 1, 1e9)}, "past the limit"),
        ({"directions": [[10, 45]]}, "for degrees use directions_from_angles"),
        ({"directions": [[0.1, 0.2]] * u.deg}, "dimensionless"),
        ({"directions": [[0.6, 0, -0.8]]}, "above the horizon"),
        ({"directions": [[0.1, 0.2, 0.3]]}, "unit vectors"),
        ({"directions": np.empty((0, 2))}, "got shape"),
        ({"directions": [[0, 0]], "fft_shape": (5, 8)}, r"at least \(5, 9\)"),
        ({"window": "hann", "fft_shape": (4, 9)}, r"at least \(5, 9\)"),
        ({"fft_shape": (8,)}, "each of 2 axes"),
        ({"fft_shape": (2**20, 2**20)}, "past the limit"),
        ({"frequencies": np.full(2**20, 1e9), "fft_shape": (128, 128)}, "several engines"),
        (
            {
                "frequencies": np.full(2**16, 1e9),
                "directions": gb.direction_fan([0, 0], [0.5, 0.5], 10**5),
            },
            "fewer directions",
        ),
        ({"gains": [1, np.inf]}, r"gains must be finite, got inf at index \[1\]"),
        ({"gains": np.ones((3, 15))}, r"broadcast to \(channel, pol, antenna\)"),
        ({"gains": 1e30}, "small enough"),
        ({"window": "kaiser"}, "one of 'uniform'"),
        ({"window": np.ones(4)}, "must be a name, an array"),
        ({"taper": ("hann", np.ones(4))}, "axis of 5 cells"),
        ({"taper": np.zeros(15)}, "zero at every antenna"),
        ({"taps": 0}, "at least 1"),
        ({"n_pol": 3}, "past the limit of 2"),
        ({"polarization": "stokes"}, "needs n_pol=2"),
        ({"time_average": 2.5}, "must be an integer"),
        ({"channel_average": 2}, "must divide the 3 channels"),
        ({"pfb_taps": 4}, "needs upchannelize"),
        ({"upchannelize": 4, "frequencies": [6e8, 7e8, 9e8]}, "give channel_width"),
        ({"upchannelize": 4, "channel_width": 0.39}, "channel_width must be in Hz"),
        ({"sample_format": "int4"}, "one of 'complex'"),
        ({"axes": ("time", "antenna")}, "axes must name each"),
        ({"axes": "tcpa"}, "tuple of names"),
        ({"conjugate": "no"}, "True or False"),
        ({"backend": "gpu"}, "one of 'auto'"),
        ({"threads": 0}, "at least 1"),
        ({"baseline_weights": np.ones((1, 5, 9)), "directions": [[0, 0]]}, "give one"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gb.Beamformer(**{"array": ARRAY, "frequencies": BAND, **options})


def test_quantities_are_converted():
    for frequencies in ([600, 601] * u.MHz, [0.6 * u.GHz, 601 * u.MHz]):
        np.testing.assert_allclose(gb.Beamformer(ARRAY, frequencies).output_frequencies, BAND[:2])


def test_large_plans_are_within_the_limits():
    assert gb.Beamformer(gb.AntennaArray.grid((256, 512), (1, 1)), 1e9).fft_shape == (512, 1024)
    assert len(gb.Beamformer(ARRAY, np.linspace(4e8, 8e8, 65536)).output_frequencies) == 65536


def test_a_vast_sparse_lattice_can_be_co_added():
    array = gb.AntennaArray([[0, 0], [2**31, 2**31 - 1]], np.eye(2, 3))
    power = gb.Beamformer(array, 1e9, fft_shape=(1, 2)).process(np.ones((1, 1, 1, 2), complex))
    assert power.tolist() == [[[[2, 0]]]]


def test_axes_of_length_one_may_be_left_out(rng):
    x = noise(rng, 4, 1, 1, 15)
    expected = gb.Beamformer(ARRAY, 1e9).process(x)
    assert_close(
        gb.Beamformer(ARRAY, 1e9, axes=("antenna", "time")).process(x[:, 0, 0].T), expected
    )


def test_fine_channels_are_named():
    engine = gb.Beamformer(ARRAY, [601e6, 600e6], upchannelize=4, channel_average=2)
    np.testing.assert_allclose(engine.output_frequencies, [601.25e6, 600.75e6, 600.25e6, 599.75e6])


def test_arguments_are_copied(rng):
    gains, directions, x = noise(rng, 15), unit_vectors([0.1, 0.2]), noise(rng, 1, 3, 1, 15)
    engine = gb.Beamformer(ARRAY, BAND, gains=gains, directions=directions)
    before = engine.process(x)
    gains[:], directions[:] = 0, 0
    np.testing.assert_array_equal(engine.process(x), before)


def test_a_product_grid_takes_two_small_gemms():
    grid = gb.direction_grid([-0.01, 0, 0.01, 0.02], np.linspace(-0.8, 0.8, 256))
    chime = gb.instrument("chime")
    memory = [
        gb.Beamformer(chime.array, 6e8, directions=d, fused=False)._memory()["weights"]
        for d in (grid, gb.direction_fan(grid[0], grid[-1], 1024))
    ]
    assert memory == [4 * (4 * 8 + 256 * 512), 4 * 1024 * (8 + 512)]


def test_smearing_is_reported_and_warned_of():
    array, source = gb.AntennaArray.grid((4, 16), (22, 0.3)), unit_vectors([0.8, 0.1])
    band = 600e6 + 2e5 * np.arange(8)
    options = {"directions": [[0, 0], source[0, :2]], "average_first": True}
    assert gb.Beamformer(array, band, channel_average=2, **options).smearing_loss < 0.01
    with pytest.warns(RuntimeWarning, match="loses up to 3.5%"):
        engine = gb.Beamformer(array, band, channel_average=8, **options)
    x = np.stack([phasors(array.positions, f, source) for f in band])[None]
    assert engine.smearing_loss == pytest.approx(1 - engine.process(x)[0, 0, 1] / 64, abs=1e-5)


def interleave(work, interruption):
    """Does `work`, and before each line of gpubeam has another thread do `interruption`."""

    def trace(frame, event, _):
        if not frame.f_globals["__name__"].startswith("gpubeam"):
            return None
        if event == "line":
            other_thread.submit(interruption).result()
        return trace

    before = sys.gettrace()
    with ThreadPoolExecutor(1) as other_thread:
        sys.settrace(trace)
        try:
            return work()
        finally:
            sys.settrace(before)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("interrupted", ["block", "update"])
def test_no_block_sees_half_an_update(rng, backend, interrupted):
    band, x = np.linspace(5e8, 7e8, 3), noise(rng, 2, 3, 1, 15)
    gains, skies = noise(rng, 2, 3, 1, 15), unit_vectors(rng.uniform(-0.6, 0.6, (2, 2)))
    options = {"time_average": 2, "tile_bytes": 1, "threads": 1, "backend": backend}
    whole = [
        gb.Beamformer(ARRAY, band, gains=g, directions=s, **options).process(x)
        for g in gains
        for s in skies
    ]
    engine = gb.Beamformer(ARRAY, band, gains=gains[0], directions=skies[0], **options)
    seen = set()

    def update():
        engine.set_gains(gains[rng.integers(2)])
        engine.set_directions(skies[rng.integers(2)])

    def block():
        power = engine.process(x)
        (index,) = [i for i, expected in enumerate(whole) if np.array_equal(power, expected)]
        seen.add(index)

    for _ in range(4):
        if interrupted == "block":
            interleave(block, update)
        else:
            interleave(update, block)
    assert len(seen) > 1


@pytest.mark.parametrize("kind", [gb.Beamformer, gb.TiedArrayBeamformer])
def test_a_second_thread_is_refused(kind):
    engine, x = kind(ARRAY, BAND, directions=[0, 0]), np.ones((1, 3, 1, 15), complex)
    inside, leave = threading.Event(), threading.Event()

    class Slow:
        def __array__(self, *_, **__):
            inside.set()
            leave.wait()
            return x

    thread = threading.Thread(target=engine.process, args=(Slow(),))
    thread.start()
    inside.wait()
    try:
        with pytest.raises(RuntimeError, match="on another thread"):
            engine.process(x)
    finally:
        leave.set()
        thread.join()
    assert len(engine.process(x)) == 1


def test_chime_finds_a_burst_in_the_right_beam_at_every_frequency(each_backend):
    chime, target = gb.instrument("chime"), 2 * 256 + 171
    sky = gb.direction_grid(np.arange(-1.5, 2) * 0.004, np.linspace(-0.6, 0.6, 256))
    # One channel from each end of the band; the emulator has time for only one.
    band = chime.frequencies[[0, -1] if each_backend.backend != "cuda" else [0]]
    options = {"n_pol": 2, "sample_format": "offset4-real-high"}
    burst = gb.Burst(sky[target], 0.05, 384 * chime.sample_time, 384 * chime.sample_time)
    x = gb.simulate(
        chime.array, band, 768, sources=[burst], sample_time=chime.sample_time, seed=1, **options
    )
    engine = each_backend.build(
        *(chime.array, band),
        **{"directions": sky, "upchannelize": 128, "channel_width": -390625.0, "tile_bytes": 2**24},
        **{"channel_average": 8, "average_first": True, "time_average": 3, **options},
    )
    before, during = each_backend.process(engine, x)
    assert during.shape == (16 * len(band), 1024) and engine.smearing_loss < 1e-4
    assert 128 * 3 * chime.sample_time == pytest.approx(0.983e-3, rel=1e-4)
    assert (during.argmax(axis=1) == target).all() and during[:, target].min() > 10 * before.max()


@pytest.mark.parametrize(("gain", "fault"), [(1e13, "overflow"), (1e-22, "underflow")])
def test_gains_that_strain_float32_are_named(gain, fault):
    array = gb.AntennaArray.grid((4, 16), (0.5, 0.3))
    voltages = np.full((4096, 1, 1, 64, 2), -32768)
    options = {"directions": [[0, 0]], "sample_format": "int16", "time_average": 4096}
    with pytest.warns(RuntimeWarning, match=fault):
        gb.Beamformer(array, 6e8, gains=gain, **options)
    power = gb.Beamformer(array, 6e8, gains=1.3e9, **options).process(voltages.astype(np.int16))
    assert power.item() == pytest.approx(64 * 2 * (32768 * 1.3e9) ** 2, rel=1e-5)


def test_gains_past_the_limit_are_refused_before_they_are_read():
    gains = np.broadcast_to(np.complex64(np.nan), (2**20, 2, 2**20))
    with pytest.raises(ValueError, match="gains' size in bytes"):
        gb.Beamformer(gb.AntennaArray.line(2, 1), 6e8, gains=gains)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_worker_goes_on_after_the_main_thread_has_ended(backend):
    program = f"""
import threading, numpy as np, gpubeam as gb
def work():
    threading.main_thread().join()
    sky = np.random.default_rng(0).uniform(-0.5, 0.5, (256, 2))
    array, band = gb.AntennaArray.grid((4, 64), (1, 0.3)), 6e8 + 1e6 * np.arange(8)
    engine = gb.Beamformer(array, band, directions=sky, threads=2, backend={backend!r})
    print(engine.process(np.ones((512, 8, 1, 256), "c8")).shape)
threading.Thread(target=work).start()
"""
    result = run_python("-c", program)
    assert result.stdout == "(512, 8, 256)\n", result.stderr
