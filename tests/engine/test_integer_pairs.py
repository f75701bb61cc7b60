"""4-bit and 8-bit samples that are correlated as integers, against float64 sums."""

import importlib
import itertools
import pickle

import numpy as np
import pytest
from reference import AXES, arrange, assert_close, check, noise, random_samples, unit_vectors

import gpubeam as gb
from gpubeam.backends import integer_pairs
from gpubeam.backends.cpu import selfcheck

FORMATS = ("int8", "offset4-real-high", "offset4-real-low", "int4-real-high", "int4-real-low")
BAND = 70e6 + 1e5 * np.arange(4)
POSITIONS = np.random.default_rng(0).uniform(-9, 9, (19, 3)) * [1, 0.7, 0.1] + [500, -200, 30]
SKY = unit_vectors(np.random.default_rng(1).uniform(-0.7, 0.7, (7, 2)))

SHORTEST_AVERAGE = integer_pairs.SHORTEST_AVERAGE
PAIR_KERNELS = []
if "native" in gb.available_backends():
    PAIR_KERNELS = importlib.import_module("gpubeam._native").pair_instruction_sets()
ROUTES = [
    *(f"native-{name}" for name in PAIR_KERNELS),
    pytest.param("cuda", marks=pytest.mark.cuda),
]


@pytest.fixture(autouse=True)
def any_average(monkeypatch):
    """Short averages take the route of integers too, since they are quick to test."""
    monkeypatch.setattr(integer_pairs, "SHORTEST_AVERAGE", 1)


@pytest.fixture(params=ROUTES)
def integers(request, monkeypatch, open_rig):
    """Each copy of the SIMD kernel, and the GPU. The route through floats is taken away."""
    backend, _, kernel = request.param.partition("-")
    rig = open_rig(backend)
    if backend == "native":
        monkeypatch.setattr("gpubeam.backends.choice.pair_instruction_set", lambda: kernel)
        monkeypatch.delattr("gpubeam.backends.choice.PairTransforms")
    else:
        monkeypatch.delattr(importlib.import_module("gpubeam.backends.cuda.selfcheck"), "CudaPairs")
    return rig


def correlator(rig, packed, sample_format, **options):
    """For samples of this shape (time, channel, pol, antenna)."""
    n_channels, n_pol, n_antennas = packed.shape[1:4]
    options |= {"n_pol": n_pol, "sample_format": sample_format}
    return rig.build(n_antennas, n_channels, engine=gb.Correlator, **options)


def visibilities(x, time_average, mask=None):
    mask = np.ones(x.shape[:2], bool) if mask is None else mask
    n_rows = len(x) // time_average
    used = slice(n_rows * time_average)
    x = (x * mask[..., None, None])[used].reshape(n_rows, time_average, *x.shape[1:])
    counts = mask[used].reshape(n_rows, time_average, -1).sum(axis=1)
    sums = np.einsum("rtcpa,rtcpb->rcpab", x, x.conj(), optimize=True)
    return sums / np.maximum(counts, 1)[..., None, None, None]


def in_blocks(rig, engine, packed, cuts):
    return np.concatenate([rig.process(engine, block) for block in np.split(packed, cuts)])


@pytest.mark.parametrize("sample_format", FORMATS)
@pytest.mark.parametrize(
    ("n_antennas", "n_pol", "time_average"), [(1, 2, 5), (19, 1, 1), (67, 2, 131), (261, 1, 33)]
)
def test_awkward_sizes(integers, rng, sample_format, n_antennas, n_pol, time_average):
    n_times = 3 * time_average + 2
    values, packed = random_samples(rng, (n_times, 2, n_pol, n_antennas), sample_format)
    gains = noise(rng, 2, n_pol, n_antennas)
    engine = correlator(integers, packed, sample_format, time_average=time_average, gains=gains)
    found = in_blocks(integers, engine, packed, [1, 1, time_average // 2 + 1])
    assert_close(found, visibilities(values * gains, time_average))


@pytest.mark.parametrize("sample_format", ["int8", "offset4-real-low"])
def test_every_order_of_the_axes_with_a_mask(integers, rng, sample_format):
    values, packed = random_samples(rng, (75, 3, 2, 11), sample_format)
    mask = rng.random((75, 3)) < 0.8
    mask[:37, 1] = False
    gains = noise(rng, 2, 11)
    options = {"time_average": 37, "conjugate": True, "gains": gains}
    for axes in itertools.permutations(AXES):
        engine = correlator(integers, packed, sample_format, axes=axes, **options)
        found = integers.process(engine, arrange(packed, axes), np.asfortranarray(mask))
        assert_close(found, visibilities(values.conj() * gains, 37, mask))
        np.testing.assert_array_equal(integers.get(engine.counts)[0], mask[:37].sum(axis=0))


@pytest.mark.parametrize("sample_format", ["int8", "int4-real-high"])
def test_views_that_run_backwards_and_skip(integers, rng, sample_format):
    values, packed = random_samples(rng, (41, 2, 2, 39), sample_format)
    view = np.s_[::-2, ::-1, :, 37:0:-3]
    engine = correlator(integers, packed[view], sample_format, time_average=10)
    found = integers.get(engine.process(integers.put(packed)[view]))
    assert_close(found, visibilities(values[view], 10))


@pytest.mark.parametrize("sample_format", FORMATS)
def test_every_pair_of_extreme_values(integers, sample_format):
    top = 128 if sample_format == "int8" else 8
    parts = (-top, -1, 0, top - 1)
    snapshot = np.array([complex(*pair) for pair in itertools.product(parts, parts)])
    values = np.broadcast_to(snapshot, (256, 1, 1, 16))
    packed = gb.encode_samples(values, sample_format)
    engine = correlator(integers, packed, sample_format, time_average=256, conjugate=True)
    found = integers.process(engine, packed)[0, 0, 0]
    np.testing.assert_array_equal(found, np.outer(snapshot.conj(), snapshot))


def test_sums_are_exact_where_float32_would_lose_them(integers, rng):
    """Two antennas agree loudly, and then disagree as loudly, but for one quiet sample."""
    loud = rng.integers(100, 128, (2**13 - 1, 2, 2), np.int8)
    opposed = loud * np.array([[1], [-1]], np.int8)
    quiet = np.array([[[1, 0], [1, 0]], [[0, 0], [0, 0]]], np.int8)
    packed = np.concatenate([quiet, loud, rng.permutation(opposed)])[:, None, None]
    engine = correlator(integers, packed, "int8", time_average=2**14)
    found = in_blocks(integers, engine, packed, [3001, 8000, 12345])
    assert found[0, 0, 0, 0, 1] == 2.0**-14


@pytest.mark.parametrize("cuts", [[], [65_535, 65_536], [30_000, 60_000, 90_000, 150_000]])
def test_an_average_that_would_overflow_int32(integers, cuts):
    snapshot = np.array([-128 - 128j, 127 - 128j, -128 + 127j])
    packed = gb.encode_samples(np.broadcast_to(snapshot, (2 * 140_000, 1, 1, 3)), "int8")
    assert 140_000 * abs(snapshot[0]) ** 2 > 2 * 2**31
    engine = correlator(integers, packed, "int8", time_average=140_000, tile_bytes=2**23)
    expected = np.broadcast_to(np.outer(snapshot, snapshot.conj()), (2, 1, 1, 3, 3))
    assert_close(in_blocks(integers, engine, packed, cuts), expected)


@pytest.mark.slow
def test_an_average_of_4_bits_that_would_overflow_int32(integers):
    packed = np.zeros((2**24, 1, 1, 1), np.uint8)  # -8 - 8i, whose squares then add up to 2³¹
    engine = correlator(integers, packed, "offset4-real-high", time_average=2**24, tile_bytes=2**25)
    assert integers.process(engine, packed).item() == 128


@pytest.mark.parametrize("tile_bytes", [1, 2**20])
def test_gains_that_change_within_an_average(integers, rng, tile_bytes):
    values, packed = random_samples(rng, (48, 3, 2, 5), "offset4-real-high")
    engine = correlator(
        integers, packed, "offset4-real-high", time_average=16, tile_bytes=tile_bytes
    )
    first = noise(rng, 3, 2, 5)
    silencing = first * (np.arange(5) != 2)
    changes = [first, noise(rng, 5), silencing, silencing, 0, 1, first, noise(rng, 3, 1, 1)]
    found = []
    for gains, times in zip(
        changes, np.split(np.arange(48), [3, 5, 9, 20, 23, 23, 32]), strict=True
    ):
        engine.set_gains(gains)
        values[times] *= gains
        found.append(integers.process(engine, packed[times]))
    assert_close(np.concatenate(found), visibilities(values, 16))


def test_equal_blocks_with_new_gains_at_any_place_in_the_average(integers, rng):
    """A GPU replays the steps of an earlier block only if as much was settled then."""
    values, packed = random_samples(rng, (48, 1, 1, 5), "int8")
    engine = correlator(integers, packed, "int8", time_average=6)
    gains = 1
    found = []
    for start in range(0, 48, 2):
        if start % 10 == 8:
            gains = noise(rng, 5)
            engine.set_gains(gains)
        values[start : start + 2] *= gains
        found.append(integers.process(engine, packed[start : start + 2]))
    assert_close(np.concatenate(found), visibilities(values, 6))


def test_a_zero_gain_gives_exactly_zero(integers, rng):
    _, packed = random_samples(rng, (9, 1, 1, 5), "int8")
    engine = correlator(integers, packed, "int8", time_average=9, gains=[1, 2j, 0, 3, 1])
    found = integers.process(engine, packed)[0, 0, 0]
    is_silent = np.arange(5) == 2
    np.testing.assert_array_equal(found == 0, is_silent[:, None] | is_silent)


def test_the_bits_depend_on_neither_blocks_nor_threads_nor_tiles(integers, rng):
    _, packed = random_samples(rng, (1400, 1, 1, 131), "int8")
    options = {"time_average": 700, "gains": noise(rng, 131)}
    whole = integers.process(correlator(integers, packed, "int8", threads=1, **options), packed)
    engine = correlator(integers, packed, "int8", threads=3, tile_bytes=2**21, **options)
    first = in_blocks(integers, engine, packed[:900], [1, 77])
    engine.set_gains(options["gains"].copy())
    np.testing.assert_array_equal([*first, *integers.process(engine, packed[900:])], whole)


def test_a_pickled_engine_and_its_original_go_on_alike(integers, rng):
    values, packed = random_samples(rng, (40, 2, 2, 5), "int4-real-low")
    gains = noise(rng, 2, 2, 5)
    engine = correlator(integers, packed, "int4-real-low", time_average=20, gains=gains)
    integers.process(engine, packed[:7])
    engine.set_gains(1j * gains.conj())
    copy = pickle.loads(pickle.dumps(engine))
    found = [in_blocks(integers, own, packed[7:], [4]) for own in (engine, copy)]
    values[:7] *= gains
    values[7:] *= 1j * gains.conj()
    assert_close(found[0], visibilities(values, 20))
    np.testing.assert_array_equal(*found)


def test_a_reset_forgets_the_exact_and_the_settled_sums(integers, rng):
    values, packed = random_samples(rng, (20, 2, 1, 5), "int8")
    engine = correlator(integers, packed, "int8", time_average=10, gains=3)
    integers.process(engine, packed[:3])
    engine.set_gains(None)
    integers.process(engine, packed[:3])
    engine.reset()
    assert_close(in_blocks(integers, engine, packed, [4]), visibilities(values, 10))


@pytest.mark.filterwarnings("ignore:averaging")
@pytest.mark.parametrize(
    "options",
    [
        {"n_pol": 1, "taper": np.arange(1.0, 20)},
        {"polarization": "mean", "conjugate": True},
        {"polarization": "separate", "channel_average": 2},
        {"polarization": "stokes", "conjugate": True, "axes": AXES[::-1]},
        {
            "polarization": "stokes",
            "feeds": "circular",
            "channel_average": 2,
            "average_first": True,
        },
    ],
)
@pytest.mark.parametrize("sample_format", ["int8", "offset4-real-high"])
def test_beams_that_correlate_first(integers, rng, monkeypatch, sample_format, options):
    monkeypatch.setattr("gpubeam.weights.steering.is_cheaper_to_correlate", lambda *_: True)
    options = {"n_pol": 2, "sample_format": sample_format, "time_average": 35, **options}
    options |= {"gains": noise(rng, 4, options["n_pol"], 19), "directions": SKY}
    engine = check(integers, rng, POSITIONS, BAND, 150, cuts=(1, 20), masked=True, **options)
    assert engine.regridding == "correlate"


@pytest.mark.parametrize("time_average", [SHORTEST_AVERAGE - 1, SHORTEST_AVERAGE])
def test_both_routes_are_exact_where_they_meet(each_backend, rng, monkeypatch, time_average):
    monkeypatch.setattr(integer_pairs, "SHORTEST_AVERAGE", SHORTEST_AVERAGE)
    values, packed = random_samples(rng, (time_average, 1, 1, 8), "int8")
    engine = correlator(each_backend, packed, "int8", time_average=time_average)
    sums = each_backend.process(engine, packed).astype(complex) * time_average
    expected = visibilities(values, time_average) * time_average
    np.testing.assert_array_equal(sums.round(), expected.round())
    takes_integers = each_backend.backend != "numpy" and time_average == SHORTEST_AVERAGE
    assert ("Integer" in type(engine._backend._inner).__name__) == takes_integers


def check_the_fall_back(rig, rng, warning):
    values, packed = random_samples(rng, (9, 2, 2, 5), "int8")
    with pytest.warns(RuntimeWarning, match=warning):
        engine = correlator(rig, packed, "int8", time_average=4, self_check=True)
    assert_close(rig.process(engine, packed), visibilities(values, 4))


def test_the_first_use_check_passes_in_silence(integers, rng):
    values, packed = random_samples(rng, (3, 3, 2, 5), "offset4-real-low")
    engine = correlator(integers, packed, "offset4-real-low", self_check=True)
    assert_close(integers.process(engine, packed), visibilities(values, 1))


def test_every_native_kernel_passes_its_check(open_rig):
    open_rig("native")
    assert all(map(selfcheck._pairs_agree_with_numpy, PAIR_KERNELS))


@pytest.mark.parametrize("n_broken", [1, len(PAIR_KERNELS)])
def test_a_native_kernel_that_is_wrong_is_passed_over(
    open_rig, rng, monkeypatch, request, n_broken
):
    rig = open_rig("native")
    monkeypatch.delenv("GPUBEAM_ISA", raising=False)
    extension = importlib.import_module("gpubeam._native")
    first = PAIR_KERNELS.index(selfcheck.pair_instruction_set())
    broken = PAIR_KERNELS[first : first + n_broken]

    class Forgetful(extension.Pairs):
        def __init__(self, instruction_set, **sizes):
            super().__init__(instruction_set=instruction_set, **sizes)
            self.is_broken = instruction_set in broken

        def correlate(self, keep, **arguments):
            super().correlate(keep=None if self.is_broken else keep, **arguments)

    monkeypatch.setattr(extension, "Pairs", Forgetful)
    selfcheck._pairs_agree_with_numpy.cache_clear()
    request.addfinalizer(selfcheck._pairs_agree_with_numpy.cache_clear)
    check_the_fall_back(rig, rng, "correlator failed its check, so slower code is used")
    assert selfcheck.pair_instruction_set() == [*PAIR_KERNELS, None][first + len(broken)]


@pytest.mark.cuda
@pytest.mark.parametrize("fault", ["wrong sign", "lost carry", "compiler", "cublas"])
def test_a_gpu_that_fails_with_integers_uses_floats(double, open_rig, rng, fault):
    cuda = double.MODULES["cupy.cuda"]
    double.faults.update(
        {
            "wrong sign": {"edit": lambda code: code.replace("] - z[", "] + z[")},
            "lost carry": {"edit": lambda code: code.replace("? earlier[place] :", "? 0 :")},
            "compiler": {"compile spread_parts": double.CompileException("no")},
            "cublas": {"int8 gemm": cuda.cublas.CUBLASError("CUBLAS_STATUS_NOT_SUPPORTED")},
        }[fault]
    )
    check_the_fall_back(open_rig("cuda"), rng, "failed to correlate integers")


@pytest.mark.cuda
def test_an_open_average_on_the_gpu_is_only_added_to(double, open_rig, rng):
    """With no pass over the pairs, no new memory and no wait."""
    rig = open_rig("cuda")
    _, packed = random_samples(rng, (50, 2, 2, 5), "int8")
    engine = correlator(rig, packed, "int8", time_average=175)
    block = rig.put(packed)
    engine.process(block)
    double.events.clear()
    engine.process(block)
    engine.process(block)
    assert double.events["int8 gemm"] == 4
    assert double.events["weigh_sums"] == double.events["allocate"] == 0
    engine.process(block)
    assert double.events["weigh_sums"] == double.events["allocate"] == 1  # That is the output.
    assert double.events["synchronize"] == 0


def test_the_native_kernel_refuses_arrays_that_do_not_fit(open_rig):
    open_rig("native")
    kernel = importlib.import_module("gpubeam._native").Pairs(3, 1, 0, PAIR_KERNELS[0])
    sums = np.zeros((2, 2, 1, 2, 3, 3), np.int32)
    samples = np.zeros((4, 2, 1, 1, 3), np.uint8)
    correlate = {"samples": samples, "encoding": 4, "keep": None, "adds": False, "sums": sums}
    gains = np.ones((1, 1, 3), np.complex64)
    out = np.zeros((2, 2, 1, 9), np.float32)
    weigh = {"sums": sums, "conjugate": False, "gains": gains, "earlier": None, "out": out}
    for method, right, wrong, message in [
        (kernel.correlate, correlate, {"samples": samples[..., :2]}, "samples do not match"),
        (kernel.correlate, correlate, {"samples": samples[:3]}, "rows must share"),
        (kernel.correlate, correlate, {"sums": sums[:1]}, "sums do not match"),
        (kernel.correlate, correlate, {"keep": np.ones((3, 2), bool)}, "keep does not match"),
        (kernel.weigh, weigh, {"gains": gains[..., :2]}, "gains do not match"),
        (kernel.weigh, weigh, {"out": out[:1]}, "out does not match"),
        (kernel.weigh, weigh, {"out": out[..., ::-1]}, "must be contiguous"),
        (kernel.weigh, weigh, {"earlier": np.zeros((2, 1, 1, 9))}, "earlier does not match"),
    ]:
        method(**right, n_threads=1)
        with pytest.raises(ValueError, match=message):
            method(**right | wrong, n_threads=1)
