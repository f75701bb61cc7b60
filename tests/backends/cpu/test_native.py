"""The SIMD kernel at every length and layout that it treats apart."""

import importlib
import itertools
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from reference import (
    AXES,
    FORMATS,
    arrange,
    assert_close,
    direct_sum,
    noise,
    phasors,
    random_samples,
    unit_vectors,
)

import gpubeam as gb
from gpubeam.backends.cpu import selfcheck

SMOOTH = sorted(2**a * 3**b * 5**c for a in range(11) for b in range(7) for c in range(5))
LENGTHS = [n for n in SMOOTH if n <= 1100] + [2048, 3375, 4096, 15625, 65536]


def check(native, rng, shape, fft_shape):
    """Against a float64 FFT: the direct sum of test_conformance.py would be too slow here."""
    cells = np.indices(shape).reshape(len(shape), -1).T
    x = noise(rng, 3, 1, 1, len(cells))
    engine = native.build(
        gb.AntennaArray(cells, np.eye(3)[: len(shape)]), 1e9, fft_shape=fft_shape, time_average=3
    )
    beams = np.fft.fftn(x.reshape(3, *shape), fft_shape, range(1, len(shape) + 1))
    assert engine.path == "fused"
    assert_close(engine.process(x)[0, 0], (np.abs(beams) ** 2).mean(axis=0) / len(cells))


def test_every_length_of_a_line(native, rng):
    for length in LENGTHS:
        for extent in {length, (length + 1) // 2, length // 2 or 1, length // 5 + 1}:
            check(native, rng, (extent,), (length,))


def test_every_length_of_a_column(native, rng):
    for extent in (n for n in SMOOTH if n <= 64):
        check(native, rng, (extent, 67), (2 * extent, 135))
        check(native, rng, (extent, 2, 5), (3 * extent, 3, 10))


def test_every_radix_against_the_direct_sum(native, rng):
    for extent in (n for n in SMOOTH if n <= 32):
        array, x = gb.AntennaArray.grid((extent, extent), (1, 1)), noise(rng, 1, 1, 1, extent**2)
        engine = native.build(array, 1e9)
        assert_close(engine.process(x), direct_sum(array, [1e9], x, fft_shape=engine.fft_shape)[0])


@pytest.mark.parametrize("sample_format", FORMATS)
def test_every_axis_order_with_awkward_sizes(native, rng, sample_format):
    for axes, (n, n_pol, n_fine) in itertools.product(
        itertools.permutations(AXES), [(1, 2, 1), (19, 1, 1), (67, 2, 1), (19, 2, 6)]
    ):
        array = gb.AntennaArray.line(n, 1)
        options = {"time_average": 33 // n_fine, "upchannelize": n_fine, "channel_width": 1e6}
        values, packed = random_samples(rng, (33, 2, n_pol, n), sample_format)
        engine = native.build(
            array, [1e9, 2e9], n_pol=n_pol, sample_format=sample_format, axes=axes, **options
        )
        expected, _ = direct_sum(array, [1e9, 2e9], values, fft_shape=engine.fft_shape, **options)
        assert_close(engine.process(arrange(packed, axes)), expected)


@pytest.mark.parametrize(("n_channels", "time_average"), [(1, 1025), (1, 1), (19, 321)])
def test_threads_share_channels_and_time(native, rng, n_channels, time_average):
    array, band = gb.AntennaArray.grid((4, 128 // n_channels), (1, 1)), np.full(n_channels, 1e9)
    x = noise(rng, 1025, n_channels, 1, array.n_antennas).astype(np.complex64)
    expected = gb.Beamformer(
        array, band, time_average=time_average, backend="numpy", threads=1
    ).process(x)
    for threads in (2, 7):
        assert_close(
            native.build(array, band, time_average=time_average, threads=threads).process(x),
            expected,
        )


def test_other_lengths_take_the_general_path(native):
    assert native.build(gb.AntennaArray.line(32, 1), 1e9, fft_shape=63).path == "general"
    assert native.build(gb.AntennaArray.line(32, 1), 1e9, fused=False).path == "general"


def test_the_extension_refuses_what_does_not_fit(native):
    transform = importlib.import_module("gpubeam._native").Transform
    cells = np.arange(4, dtype=np.int32)
    for extents, lengths in (
        ([3], [8]),
        ([4], [7]),
        ([4], [2]),
        ([], []),
        ([4], [2**30]),
        ([4, 1], [8]),
    ):
        with pytest.raises(ValueError):
            transform(extents, lengths, cells, 0, native.variant)
    good = {
        **{
            "samples": np.zeros((6, 2, 1, 1, 4), "c8"),
            "encoding": 0,
            "conjugate": False,
            "keep": None,
        },
        **{"gains": np.ones((2, 1, 4), "c8"), "fine_average": 1, "n_pieces": 1},
        **{"out": np.ones((2, 3, 1, 8), "f4"), "n_threads": 1},
    }
    kernel = transform([4], [8], cells, 0, native.variant)
    kernel.sum_powers(**good)
    assert not good["out"].any()
    for change in (
        *[{"encoding": 1}, {"encoding": 99}, {"fine_average": 0}, {"n_pieces": 0}, {"n_pieces": 2}],
        *[{"samples": np.zeros((6, 2, 1, 1, 3), "c8")}, {"samples": np.zeros((6, 2, 4), "c8")}],
        *[{"keep": np.ones((5, 2), bool)}, {"gains": np.ones((3, 1, 4), "c8")}],
        *[{"out": np.ones((2, 3, 1, 7), "f4")}, {"out": np.ones((2, 4, 1, 8), "f4")}],
    ):
        with pytest.raises(ValueError):
            kernel.sum_powers(**{**good, **change})


def assert_each_is_refused(call, good, changes):
    call(**good)
    for change in changes:
        with pytest.raises(ValueError):
            call(**{**good, **change})


def test_the_filter_bank_refuses_what_does_not_fit(native):
    extension = importlib.import_module("gpubeam._native")
    spatial = extension.Transform([4], [8], np.arange(4, dtype=np.int32), 0, native.variant)
    bank = extension.Upchannelizer(spatial, np.ones((2, 3), "f4"), 0, False, False, 1, 1)
    good = {"held": np.zeros((2, 2, 1, 1, 4), "c8"), "samples": np.zeros((7, 2, 1, 1, 4), "c8")}
    good |= {"encoding": 0, "first_spectrum": 0, "n_spectra": 2, "keep": None, "n_pieces": 1}
    good |= {"gains": np.ones((2, 1, 4), "c8"), "out": np.ones((6, 2, 1, 8), "f4"), "n_threads": 1}
    good |= {"fine_gains": np.ones((2, 3, 1, 4), "c8")}
    changes = [{"first_spectrum": 1}, {"first_spectrum": -1}, {"n_spectra": 4}, {"encoding": 2}]
    changes += [{"held": good["held"][:1]}, {"held": good["held"][:, :1]}]
    changes += [{"keep": np.ones((9, 2), bool)}, {"out": np.ones((2, 2, 1, 8), "f4")}]
    changes += [{"fine_gains": np.ones(shape, "c8")} for shape in [(1, 3, 1, 4), (2, 2, 1, 4)]]
    assert_each_is_refused(bank.sum_powers, good, changes)


def test_the_regridder_refuses_what_does_not_fit(native):
    regridder = importlib.import_module("gpubeam._native").Regridder([12], [2], native.variant)
    good = {"sums": np.ones((2, 3, 12), "f4"), "filters": np.ones((1, 12), "c8"), "n_threads": 1}
    good |= {"starts": np.full((2, 5, 1), 23, "i4"), "weights": np.ones((2, 5, 8), "f4")}
    good |= {"out": np.ones((2, 3, 5), "f4")}
    changes = [{"starts": good["starts"] + shift} for shift in (1, -24)]
    changes += [
        {name: good[name][..., 1:].copy()} for name in ("sums", "filters", "weights", "out")
    ]
    assert_each_is_refused(regridder.regrid, good, changes)


@pytest.mark.parametrize(("n_antennas", "n_beams"), [(1, 1), (19, 6), (67, 11), (321, 19)])
def test_tied_beams_with_awkward_sizes(native, rng, n_antennas, n_beams):
    positions, sky = rng.normal(size=(n_antennas, 3)), rng.uniform(-0.7, 0.7, (n_beams, 2))
    steering = phasors(positions, 1e9, unit_vectors(sky)).conj() / np.sqrt(n_antennas)
    for axes, n_pol in itertools.product(itertools.permutations(AXES), (1, 2)):
        options = {"n_pol": n_pol, "sample_format": "int4-real-low", "axes": axes, "threads": 2}
        values, packed = random_samples(rng, (67, 2, n_pol, n_antennas), "int4-real-low")
        engine = native.build(
            positions, [1e9, 1e9], engine=gb.TiedArrayBeamformer, directions=sky, **options
        )
        assert_close(engine.process(arrange(packed, axes)), values @ steering.T)


@pytest.fixture
def faulty(native, monkeypatch):
    """Adds an instruction set, "faulty", whose tied-array beams are conjugated."""
    real = importlib.import_module("gpubeam._native")

    def make_tied(n_antennas, n_beams, name):
        kernel = real.Tied(n_antennas, n_beams, native.variant)

        def form_beams(out, **arguments):
            kernel.form_beams(out=out, **arguments)
            out.imag *= -1 if name == "faulty" else 1

        return SimpleNamespace(form_beams=form_beams)

    extension = SimpleNamespace(
        instruction_sets=lambda: ["faulty", native.variant],
        Transform=lambda *arguments: real.Transform(*arguments[:-1], native.variant),
        Regridder=lambda *arguments: real.Regridder(*arguments[:-1], native.variant),
        Upchannelizer=real.Upchannelizer,
        Tied=make_tied,
        sum_input_powers=real.sum_input_powers,
    )
    monkeypatch.setitem(sys.modules, "gpubeam._native", extension)
    monkeypatch.delenv("GPUBEAM_ISA")
    selfcheck._agrees_with_numpy.cache_clear()
    return extension


def test_a_wrong_kernel_gives_way_to_the_next_with_one_warning(native, faulty):
    with pytest.warns(RuntimeWarning, match="faulty kernel failed its check.*differs from numpy"):
        assert selfcheck.instruction_set() == native.variant
    assert native.build(gb.AntennaArray.line(4, 1), 1e9).backend == "native"


def test_the_last_wrong_kernel_gives_way_to_numpy(faulty):
    faulty.instruction_sets = lambda: ["faulty"]
    with pytest.warns(RuntimeWarning, match="faulty kernel failed its check"):
        assert "native" not in gb.available_backends()
    with pytest.raises(gb.BackendUnavailable, match="wrong numbers"):
        gb.Beamformer(gb.AntennaArray.line(4, 1), 1e9, backend="native")


def test_denormals_work_again_after_a_call(native):
    native.build(gb.AntennaArray.line(4, 1), 1e9).process(np.ones((1, 1, 1, 4), "c8"))
    assert np.float32(1e-38) / np.float32(100) > 0


def test_without_the_extension(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpubeam._native", None)
    assert gb.available_backends()[-1] == "numpy" and "native" not in gb.available_backends()
    with pytest.raises(gb.BackendUnavailable, match="not built.*install GCC"):
        gb.Beamformer(gb.AntennaArray.line(4, 1), 1e9, backend="native")


def test_numpy_allocates_no_more_for_a_longer_block():
    def peak(n_times):
        engine = gb.Beamformer(
            gb.AntennaArray.line(256, 1),
            1e9,
            time_average=n_times,
            sample_format="int4-real-low",
            backend="numpy",
            threads=1,
        )
        block = np.zeros((n_times, 1, 1, 256), np.uint8)
        tracemalloc.start()
        engine.process(block)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20000) < 1.2 * peak(1000)
