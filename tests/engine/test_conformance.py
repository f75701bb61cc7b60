"""Every back end and path against the float64 direct sum."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    AXES,
    FORMATS,
    arrange,
    assert_close,
    check,
    direct_sum,
    noise,
    phasors,
    random_samples,
    unit_vectors,
)

import gpubeam as gb

SKEWED = gb.AntennaArray(
    np.delete(np.indices((5, 12)).reshape(2, -1).T, [3, 17, 40], axis=0)[::-1],
    [[1.1, 0.2, 0.03], [-0.1, 0.45, 0.01]],
)
BAND = np.array([612e6, 611e6, 610e6, 609e6])
DIRECTIONS = unit_vectors([[0.31, -0.22], [-0.5, 0.1], [0.0, 0.0], [0.05, 0.83]])
# Twice 6 × 12 is a size that the fused CUDA kernel serves.
FUSED_SHAPE = (12, 24)
# For arrays that are wide for their channels. The direct sum too has one phase in each channel.
ALLOW_WIDE_CHANNELS = pytest.mark.filterwarnings("ignore:.*too wide for the delay")


def random_array(rng):
    extents = rng.integers(1, 7, rng.integers(1, 4))
    cells = rng.integers(0, extents, (rng.integers(1, 25), len(extents))) - rng.integers(4)
    return gb.AntennaArray(cells, rng.normal(size=(len(extents), 3)) * [1, 1, 0.1])


def random_options(rng, array):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = array.n_antennas
    n_pol = pick(1, 2, 2)
    n_channels = pick(1, 2, 3, 6)
    n_fine = pick(1, 1, 2, 4, 7)
    width = pick(0.4e6, -0.4e6)
    frequencies = 600e6 + width * np.arange(n_channels)
    gains = noise(rng, pick(1, n_channels, n_channels * n_fine), n_pol, n) * (rng.random(n) < 0.9)
    total = n_channels * n_fine
    return frequencies if n_fine > 1 else rng.permutation(frequencies), {
        "directions": pick(
            None,
            unit_vectors(rng.uniform(-0.7, 0.7, (pick(1, 5, 19), 2))),
            gb.direction_grid(rng.uniform(-0.7, 0.7, 3), rng.uniform(-0.7, 0.7, 4)),
        ),
        "window": pick(None, None, rng.uniform(0.2, 1, n)) if array.shape != (n,) else None,
        "taper": pick(None, None, rng.uniform(0.2, 1, n)) if array.shape != (n,) else None,
        "gains": gains,
        "n_pol": n_pol,
        "polarization": pick("mean", "separate", "stokes") if n_pol == 2 else "mean",
        "feeds": pick("linear", "circular"),
        "time_average": pick(1, 2, 3, 19),
        "channel_average": pick(*(k for k in range(1, total + 1) if total % k == 0)),
        "average_first": pick(False, True),
        "upchannelize": n_fine,
        "pfb_taps": pick(1, 3) if n_fine > 1 else 1,
        "channel_width": width,
        "sample_format": pick(*FORMATS),
        "axes": tuple(rng.permutation(AXES).tolist()),
        "conjugate": pick(False, True),
        "tile_bytes": pick(1, 2**13, 2**17),
        "masked": pick(False, True),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:averaging .* before regridding")
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32), cuts=st.lists(st.integers(0, 45), max_size=4))
def test_any_lattice_with_any_options(rig, seed, cuts):
    rng = np.random.default_rng(seed)
    # Each fused CUDA size is compiled anew, so that path varies all but the size and encoding.
    array = SKEWED if rig.variant == "fused" else random_array(rng)
    frequencies, options = random_options(rng, array)
    if rig.variant == "fused":
        options["sample_format"] = ["complex", "offset4-real-high"][rng.integers(2)]
        options["fft_shape"], options["tile_bytes"] = FUSED_SHAPE, max(options["tile_bytes"], 2**13)
    elif rng.random() < 0.5:
        needs_all = options["directions"] is not None or options["window"] is not None
        least = 2 * np.array(array.shape) - 1 if needs_all else 1
        options["fft_shape"] = tuple(least + rng.integers(0, 6, len(array.shape)))
    engine = check(rig, rng, array, frequencies, 45, cuts=cuts, **options)
    if rig.variant == "fused":
        assert engine.path == "fused"


@pytest.mark.parametrize("sample_format", FORMATS)
def test_formats_in_the_axis_orders_of_real_instruments(rig, rng, sample_format):
    for axes in ("tcpa", "tcap", "actp", "tacp"):
        names = [next(name for name in AXES if name[0] == letter) for letter in axes]
        options = {"n_pol": 2, "sample_format": sample_format, "axes": names, "time_average": 17}
        gains = noise(rng, 4, 2, SKEWED.n_antennas)
        check(rig, rng, SKEWED, BAND, 35, gains=gains, fft_shape=FUSED_SHAPE, **options)


@pytest.mark.parametrize("shape", [(256,), (4, 256), (16, 16), (24, 24), (32, 32), (43, 3)])
@ALLOW_WIDE_CHANNELS
def test_sizes_of_real_instruments(rig, rng, shape):
    array = (
        gb.AntennaArray.line(256, 0.3) if len(shape) == 1 else gb.AntennaArray.grid(shape, (2, 0.3))
    )
    engine = check(
        *(rig, rng, array, BAND[:2], 19),
        directions=unit_vectors(rng.uniform(-0.7, 0.7, (321, 2))),
        gains=noise(rng, 2, 2, array.n_antennas),
        **{
            "n_pol": 2,
            "sample_format": "offset4-real-high",
            "time_average": 9,
            "tile_bytes": 2**20,
        },
    )
    assert engine.path == ("general" if rig.variant in ("", "general") else "fused")


@pytest.mark.parametrize(
    ("shape", "polarization"), [((3, 2, 43), "mean"), ((2, 7, 5), "stokes"), ((1100,), "mean")]
)
def test_three_axes_and_long_lines(each_backend, rng, shape, polarization):
    cells = np.indices(shape).reshape(len(shape), -1).T[2:]
    array = gb.AntennaArray(
        cells, np.array([[0.8, 0, 0], [0.38, 0.1, 0], [0, 0.5, 0.1]])[: len(shape)]
    )
    options = {"n_pol": 2, "sample_format": "int4-real-high", "polarization": polarization}
    options |= {"gains": noise(rng, 2, len(cells)), "time_average": 5, "tile_bytes": 2**20}
    sky = unit_vectors(rng.uniform(-0.7, 0.7, (321, 2)))
    for directions in (None, sky):
        engine = check(each_backend, rng, array, BAND[:1], 11, directions=directions, **options)
    assert engine.path == ("general" if engine.backend == "numpy" else "fused")


@pytest.mark.parametrize("n_short", [2, 3, 5, 7, 9])
def test_short_axes(each_backend, rng, n_short):
    """Across the shortest, the fused kernels sum lags in the place of powers."""
    array = gb.AntennaArray.grid((32, n_short), (0.3, 2))
    options = {"n_pol": 2, "polarization": "separate", "time_average": 5}
    options |= {"fft_shape": (64, 2 * n_short + 2 * (n_short == 7))}
    gains = noise(rng, 2, 2, array.n_antennas)
    engine = check(each_backend, rng, array, BAND[:2], 11, gains=gains, masked=True, **options)
    assert engine.path == ("general" if engine.backend == "numpy" else "fused")


def test_a_null_is_never_negative(rig, rng):
    array = gb.AntennaArray.grid((5, 12), (1, 1))
    wave = np.exp(2j * np.pi * array.cells @ [1 / 10, 7 / 24])
    engine = rig.build(array, 1e9, fft_shape=(10, 24))
    power = rig.process(engine, noise(rng, 40, 1, 1, 1) * wave)
    nulls = power[:, 0, 3::2, 7] / power[:, 0, 1, 7, None]
    assert power.min() >= 0 and nulls.max() < 1e-6


@pytest.mark.parametrize("fft_shape", [(1, 1), (2, 5), (5, 7), (4, 12), (13, 3)])
def test_cyclic_coadd(rig, rng, fft_shape):
    check(rig, rng, SKEWED, BAND, 4, fft_shape=fft_shape, time_average=2)


def test_one_antenna_lights_every_beam_equally(rig):
    engine = rig.build(SKEWED, BAND[:1], fft_shape=FUSED_SHAPE)
    one_hot = np.eye(SKEWED.n_antennas, dtype=np.complex64)[:, None, None]
    assert_close(rig.process(engine, one_hot), np.full((57, 1, *FUSED_SHAPE), 1 / 57))


def test_a_unit_source_peaks_at_n_antennas_in_every_channel(rig):
    x = np.stack([phasors(SKEWED.positions, f, DIRECTIONS[:1]) for f in (400e6, 800e6)])[None]
    engine = rig.build(SKEWED, [400e6, 800e6], directions=DIRECTIONS, fft_shape=FUSED_SHAPE)
    power = rig.process(engine, x)
    np.testing.assert_allclose(power[0, :, 0], SKEWED.n_antennas, rtol=1e-5)
    assert (power[0, :, 1:] < SKEWED.n_antennas / 4).all()


@pytest.mark.parametrize("steady", [True, False])
def test_a_million_samples_averaged(rig, rng, steady):
    """Equal terms are the worst case for rounding, since their errors do not cancel."""
    array, n = gb.AntennaArray.line(3, 1.0), 10**6
    x = noise(rng, 1 if steady else n, 1, 1, 3).astype(np.complex64)
    engine = rig.build(array, [600e6], time_average=n, tile_bytes=2**22)
    block = np.broadcast_to(x, (n, 1, 1, 3))
    assert len(rig.process(engine, block[:123])) == 0
    expected, _ = direct_sum(array, [600e6], x.astype(complex), fft_shape=(6,), time_average=len(x))
    assert_close(rig.process(engine, block[123:]), expected)


@pytest.mark.parametrize("n_short", [4, 6])
def test_a_steady_source_across_a_short_axis(rig, n_short):
    """Here every term of a lag is equal too."""
    array, band, n = gb.AntennaArray.grid((n_short, 16), (1, 1)), np.full(24, 1e9), 512
    wave = np.exp(2j * np.pi * array.cells @ [0, 0.25])
    x = (np.linspace(1, 2, 24)[:, None, None] * [wave, wave])[None].astype(np.complex64)
    engine = rig.build(array, band, n_pol=2, time_average=n, threads=1, tile_bytes=2**22)
    found = rig.process(engine, np.broadcast_to(x, (n, *x.shape[1:])))
    expected, _ = direct_sum(array, band, x.astype(complex), fft_shape=engine.fft_shape)
    for channel in range(len(band)):
        assert_close(found[:, channel], expected[:, channel])


def test_thousands_of_channels_averaged(rig, rng):
    array, frequencies = gb.AntennaArray.line(3, 1.0), np.full(4096, 600e6)
    x = noise(rng, 1, 1, 1, 3)
    engine = rig.build(array, frequencies, channel_average=4096)
    expected, _ = direct_sum(array, frequencies[:1], x, fft_shape=(6,))
    assert_close(rig.process(engine, x.repeat(4096, axis=1)), expected)


@pytest.mark.parametrize("sample_format", ["complex", "int16", "offset4-real-high"])
def test_any_strides(rig, rng, sample_format):
    values, packed = random_samples(rng, (12, 8, 2, 2 * SKEWED.n_antennas), sample_format)
    options = {"time_average": 3, "fft_shape": FUSED_SHAPE}
    engine = rig.build(SKEWED, BAND, n_pol=2, sample_format=sample_format, **options)
    mask, whole = rng.random((12, 8)) < 0.8, slice(None)
    for index in (np.s_[::-2, 1::2, ::-1, ::2], np.s_[3:9, 7:3:-1, whole, 57:0:-1]):
        found = engine.process(rig.put(packed)[index], mask=rig.put(mask)[index[:2]])
        expected, _ = direct_sum(SKEWED, BAND, values[index], mask=mask[index[:2]], **options)
        assert_close(rig.get(found), expected)


def test_parts_of_an_integer_sample_may_lie_apart(rig, rng):
    values, packed = random_samples(rng, (4, 4, 2, SKEWED.n_antennas), "int8")
    engine = rig.build(SKEWED, BAND, n_pol=2, sample_format="int8", fft_shape=FUSED_SHAPE)
    expected, _ = direct_sum(SKEWED, BAND, values, fft_shape=FUSED_SHAPE)
    assert_close(rig.get(engine.process(rig.put(packed[..., ::-1].copy())[..., ::-1])), expected)


def test_host_input_of_any_width_byte_order_and_alignment(rig, rng):
    x = noise(rng, 6, 4, 1, SKEWED.n_antennas)
    engine = rig.build(SKEWED, BAND, fft_shape=FUSED_SHAPE, time_average=2, tile_bytes=2**11)
    expected, _ = direct_sum(SKEWED, BAND, x, fft_shape=FUSED_SHAPE, time_average=2)
    unaligned = np.frombuffer(b"." + x.astype("c8").tobytes(), "c8", offset=1).reshape(x.shape)
    for block in (x, x.astype(">c8"), np.asfortranarray(x), unaligned, x.tolist()):
        power = engine.process(block)
        assert power.dtype == np.float32
        assert_close(power, expected)
        np.testing.assert_array_equal(engine.counts, np.full((3, 4), 2))


@pytest.mark.parametrize("options", [{}, {"directions": DIRECTIONS}, {"window": "hann"}])
def test_a_nan_spoils_only_its_own_averages(rig, rng, options):
    x = noise(rng, 12, 4, 2, SKEWED.n_antennas)
    x[4, 1, 0, 7], x[11, 3, 1, 0] = np.nan, np.inf
    engine = rig.build(SKEWED, BAND, n_pol=2, time_average=3, fft_shape=FUSED_SHAPE, **options)
    power = np.concatenate([rig.process(engine, part) for part in (x[:5], x[5:], x[:3])])
    spoiled = ~np.isfinite(power).reshape(5, 4, -1).all(axis=2)
    assert np.argwhere(spoiled).tolist() == [[1, 1], [3, 3]]


@pytest.mark.parametrize("n_fine", [1, 4])
def test_masks_and_zero_gains_hide_nans(rig, rng, n_fine):
    x, gains = noise(rng, 48, 4, 2, SKEWED.n_antennas), noise(rng, 4, 2, SKEWED.n_antennas)
    mask = rng.random((48, 4)) < 0.9
    mask[:12, 2], gains[:, 1, 5], gains[0, :, 0] = False, 0, 0
    x[~mask], x[:, :, 1, 5], x[:, 0, :, 0] = np.nan, np.nan, np.inf
    options = {"gains": gains, "time_average": 3, "upchannelize": n_fine, "channel_width": -1e6}
    engine = rig.build(SKEWED, BAND, n_pol=2, fft_shape=FUSED_SHAPE, **options)
    power = np.concatenate([rig.process(engine, x[s], mask[s]) for s in (np.s_[:7], np.s_[7:])])
    expected, counts = direct_sum(SKEWED, BAND, x, mask=mask, fft_shape=FUSED_SHAPE, **options)
    assert_close(power, expected)
    assert (counts == 0).any() and (power[counts == 0] == 0).all()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_tone_falls_in_its_own_fine_channel(each_backend, sense):
    array, band = gb.AntennaArray.line(2, 1.0), 600e6 + sense * 1e6 * np.arange(2)
    lengths = (*range(2, 129), 256)
    if each_backend.backend == "cuda":
        # Each length with no prime factor above 5 is compiled anew.
        lengths = (2, 3, 7, 16, 22, 25, 45, 127, 128, 250, 1024)
    for n_fine in lengths:
        options = {"upchannelize": n_fine, "fft_shape": 1, "tile_bytes": 2**13}
        engine = each_backend.build(array, band, **options)
        fine = engine.output_frequencies
        assert (np.sign(np.diff(fine)) == sense).all()
        wanted = n_fine + n_fine // 3
        x = np.zeros((n_fine, 2, 1, 2), np.complex64)
        x[:, 1] = np.exp(2j * np.pi * (fine[wanted] - band[1]) * np.arange(n_fine) / 1e6)[
            :, None, None
        ]
        expected = np.zeros((1, 2 * n_fine, 1))
        expected[0, wanted] = 2 * n_fine
        assert_close(each_backend.process(engine, x), expected)


@pytest.mark.parametrize(
    ("sample_format", "n_fine", "pfb_taps"),
    [("offset4-real-low", 128, 1), ("int4-real-high", 16, 4), ("int8", 45, 2), ("int16", 6, 3)],
)
def test_fine_channels_from_packed_samples_in_ragged_blocks(
    rig, rng, sample_format, n_fine, pfb_taps
):
    options = {"upchannelize": n_fine, "pfb_taps": pfb_taps, "channel_width": -1e6}
    options |= {"n_pol": 2, "sample_format": sample_format, "conjugate": True, "time_average": 2}
    array, cuts = gb.AntennaArray.line(19, 1.0), (1, n_fine - 2, 2 * n_fine + 3, 7 * n_fine - 1)
    for axes in (AXES, AXES[::-1]):
        check(rig, rng, array, BAND[:2], 9 * n_fine, cuts=cuts, axes=axes, **options)


@pytest.mark.parametrize(
    ("array", "sample_format"),
    [(SKEWED, "int4-real-low"), (SKEWED, "complex"), (SKEWED.positions, "int8")],
)
def test_half_precision(each_backend, rng, array, sample_format):
    options = {"upchannelize": 40, "pfb_taps": 2, "channel_width": -1e6, "precision": "half"}
    options |= {"directions": DIRECTIONS, "sample_format": sample_format, "masked": False}
    if array is SKEWED:
        options["fft_shape"] = FUSED_SHAPE
    check(each_backend, rng, array, BAND[:2], 170, cuts=[50], **options)


@pytest.mark.parametrize(("level", "gain"), [(-32768, 1e9), (1, 1e-9)])
def test_half_precision_neither_overflows_nor_underflows(each_backend, level, gain):
    """A tone at the centre of a fine channel is the most that the filter bank can add up."""
    array, options = gb.AntennaArray.line(3, 1.0), {"upchannelize": 225, "channel_width": 1e6}
    engine = each_backend.build(
        array, BAND[:1], sample_format="int16", gains=gain, precision="half", **options
    )
    found = each_backend.process(engine, np.full((225, 1, 1, 3, 2), level, np.int16))
    assert found.max() == pytest.approx(3 * 225 * 2 * (level * gain) ** 2, rel=1e-3)


@pytest.mark.parametrize("n_times", [300, 5000])
def test_counts_of_long_and_wide_averages(each_backend, rng, n_times):
    options = {"time_average": n_times // 2 - 1, "channel_average": 20, "masked": True}
    array, band = gb.AntennaArray.line(2, 1.0), 6e8 + 1e5 * np.arange(40)
    check(each_backend, rng, array, band, n_times, cuts=[n_times // 3], tile_bytes=2**24, **options)


@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize("name", ["chime", "chord"])
def test_stokes_parameters_of_real_instruments(each_backend, rng, name, feeds):
    array = gb.instrument(name).array
    options = {"n_pol": 2, "sample_format": "offset4-real-high", "polarization": "stokes"}
    options |= {"directions": DIRECTIONS, "gains": noise(rng, 2, array.n_antennas), "feeds": feeds}
    engine = check(each_backend, rng, array, BAND[:1], 15, time_average=7, masked=True, **options)
    assert engine.path == ("general" if engine.backend == "numpy" else "fused")


@pytest.mark.parametrize("shape", [(4, 16), (9, 10)])
def test_a_steady_polarized_source(each_backend, shape):
    """Equal terms round worst, and Stokes parameters may be differences of such sums."""
    array, band, n = gb.AntennaArray.grid(shape, (1, 1)), np.full(12, 1e9), 512
    wave = np.exp(2j * np.pi * array.cells @ [0, 0.25])
    pols = np.linspace(1, 2, 12)[:, None] * np.exp(1j * np.outer(np.arange(12) / 7, [0, 1]))
    x = (pols[None, ..., None] * wave).astype(np.complex64)
    options = {"polarization": "stokes", "fft_shape": (2 * shape[0], 2 * shape[1])}
    engine = each_backend.build(
        array, band, n_pol=2, time_average=n, threads=1, tile_bytes=2**22, **options
    )
    found = each_backend.process(engine, np.broadcast_to(x, (n, *x.shape[1:])))
    expected, _ = direct_sum(array, band, x.astype(complex), **options)
    for channel in range(len(band)):
        assert_close(found[:, channel], expected[:, channel])


def test_the_filter_bank_leaks_less_than_the_dft(each_backend):
    tone = np.exp(2j * np.pi * 0.25 * np.arange(64))[:, None, None, None]  # between two channels
    leaks = []
    for pfb_taps in (1, 4):
        options = {"upchannelize": 16, "pfb_taps": pfb_taps, "channel_width": 1e6}
        engine = each_backend.build(gb.AntennaArray.line(1, 1.0), [600e6], **options)
        power = each_backend.process(engine, tone)[0, :, 0]
        assert set(np.argsort(power)[-2:]) == {11, 12}
        leaks.append(np.sort(power)[-3] / power.max())
    assert leaks[0] > 0.1 and leaks[1] < 1e-5


@pytest.mark.parametrize(
    ("feeds", "first", "second", "stokes"),
    [
        ("linear", np.sqrt(2), 0, [1, 1, 0, 0]),
        ("linear", 1, 1, [1, 0, 1, 0]),
        ("linear", 1, -1j, [1, 0, 0, 1]),  # Y lags X by a quarter turn: right-handed
        ("circular", np.sqrt(2), 0, [1, 0, 0, 1]),
        ("circular", 1, 1, [1, 1, 0, 0]),
        ("circular", 1j, 1, [1, 0, 1, 0]),
    ],
)
def test_stokes_signs(each_backend, feeds, first, second, stokes):
    x = phasors(SKEWED.positions, BAND[0], DIRECTIONS[:1]) * np.array([[first], [second]])
    options = {"n_pol": 2, "polarization": "stokes", "feeds": feeds}
    engine = each_backend.build(SKEWED, BAND[:1], directions=DIRECTIONS, **options)
    assert engine.products == ("I", "Q", "U", "V")
    assert_close(each_backend.process(engine, x[None, None])[0, 0, :, 0], 57.0 * np.array(stokes))


@pytest.mark.parametrize("array", [SKEWED, gb.AntennaArray.grid((12, 6), (0.4, 1.3))])
@pytest.mark.parametrize(
    "directions", [None, DIRECTIONS, gb.direction_grid([0.1, 0.3], [-0.4, 0, 0.2])]
)
def test_named_windows(rig, rng, array, directions):
    x = noise(rng, 4, 4, 1, array.n_antennas)
    position = (array.cells + 0.5) / array.shape
    window = np.sin(np.pi * position[:, 0]) * np.sin(np.pi * position[:, 1]) ** 2
    engine = rig.build(
        array, BAND, directions=directions, window=("half-sine", "hann"), time_average=2
    )
    options = {"fft_shape": engine.fft_shape, "directions": directions, "time_average": 2}
    assert_close(rig.process(engine, x), direct_sum(array, BAND, x, window=window, **options)[0])


@pytest.mark.parametrize("window", [None, "half-sine"])
def test_taps_keep_within_their_stated_error(rig, rng, window):
    array = gb.AntennaArray.grid((3, 43), (2.0, 0.3))
    sources = unit_vectors(rng.uniform(-0.7, 0.7, (30, 2)))
    x = np.stack([phasors(array.positions, f, sources) for f in BAND], axis=1)[:, :, None]
    options = {"directions": sources, "window": window, "n_pol": 2}
    sparse, exact = rig.build(array, BAND, taps=7, **options), rig.build(array, BAND, **options)
    x = x.repeat(2, axis=2)
    found, expected = rig.process(sparse, x), rig.process(exact, x)
    error = np.abs(found - expected).max() / expected.max()
    assert sparse.regridding_error / 3 < error <= sparse.regridding_error * 1.01 < 0.03
    assert exact.regridding_error == 0


def test_beams_from_baseline_weights(rig, rng):
    weights = noise(rng, 4, 3, 9, 23)
    weights += np.roll(weights[..., ::-1, ::-1], (1, 1), (2, 3)).conj()
    x = noise(rng, 2, 4, 1, SKEWED.n_antennas)
    baselines = SKEWED.cells[:, None] - SKEWED.cells[None]
    on_pairs = weights[:, :, baselines[..., 0], baselines[..., 1]]
    expected = np.einsum("tca,tcb,ckab->tck", x[:, :, 0], x[:, :, 0].conj(), on_pairs)
    engine = rig.build(SKEWED, BAND, baseline_weights=weights, fft_shape=FUSED_SHAPE)
    assert_close(rig.process(engine, x), expected)


def test_updates_apply_from_the_next_block(rig, rng):
    x, gains = noise(rng, 8, 4, 1, SKEWED.n_antennas), noise(rng, 4, 1, SKEWED.n_antennas)
    options = {"time_average": 4, "fft_shape": FUSED_SHAPE}
    engine = rig.build(SKEWED, BAND, **options)
    rig.process(engine, x[:1])
    engine.set_gains(gains)
    engine.set_directions(DIRECTIONS)
    mixed = np.concatenate([x[:1], x[1:] * gains])
    expected, _ = direct_sum(SKEWED, BAND, mixed[:4], directions=DIRECTIONS, **options)
    assert_close(rig.process(engine, x[1:5]), expected)
    engine.set_directions(None)
    assert_close(rig.process(engine, x[5:]), direct_sum(SKEWED, BAND, mixed[4:], **options)[0])


STATEFUL = {"time_average": 3, "upchannelize": 4, "pfb_taps": 2, "directions": DIRECTIONS}


def test_reset_starts_a_new_stream(rig, rng):
    x = noise(rng, 32, 4, 1, SKEWED.n_antennas)
    engine = rig.build(SKEWED, BAND, fft_shape=FUSED_SHAPE, **STATEFUL)
    first = rig.process(engine, x)
    rig.process(engine, x[:7] * np.nan, np.arange(28).reshape(7, 4) % 2 == 0)
    engine.reset()
    np.testing.assert_array_equal(rig.process(engine, x), first)


def test_a_pickled_engine_goes_on_where_it_was(rig, rng):
    x, mask = noise(rng, 60, 4, 1, SKEWED.n_antennas), rng.random((60, 4)) < 0.95
    engine = rig.build(SKEWED, BAND, fft_shape=FUSED_SHAPE, **STATEFUL)
    head = rig.process(engine, x[:23], mask[:23])
    copy = pickle.loads(pickle.dumps(engine))
    expected, _ = direct_sum(SKEWED, BAND, x, mask=mask, channel_width=-1e6, **STATEFUL)
    for each in (copy, engine):
        assert_close(np.concatenate([head, rig.process(each, x[23:], mask[23:])]), expected)


def test_a_refused_call_changes_nothing(rig, rng):
    x = noise(rng, 32, 4, 1, SKEWED.n_antennas)
    engine = rig.build(SKEWED, BAND, fft_shape=FUSED_SHAPE, **STATEFUL)
    rig.process(engine, x[:10])
    block, shape = rig.put(x[10:]), engine.output_shape(22)
    refused = {
        "must have shape .*antenna=57": lambda: engine.process(rig.put(x[..., 1:])),
        "name the format": lambda: engine.process(rig.put(np.zeros(x.shape, np.uint8))),
        "complex64 or complex128": lambda: engine.process(rig.put(x.real)),
        "mask must be boolean": lambda: engine.process(block, mask=np.ones((22, 4))),
        "mask must have shape": lambda: engine.process(block, mask=np.ones((4, 22), bool)),
        "out must be float32": lambda: engine.process(block, out=rig.put(np.zeros(shape))),
        "out must have shape": lambda: engine.process(block, out=rig.put(np.zeros(3, "f4"))),
        "C-contiguous": lambda: engine.process(block, out=rig.put(np.zeros(shape, "f4"))[::-1]),
        "out must be (a NumPy array|on the GPU)": lambda: engine.process(block, out=[]),
        "gains must be finite": lambda: engine.set_gains(np.nan),
        "within the horizon": lambda: engine.set_directions([[30, 60]]),
    }
    for message, call in refused.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    expected, _ = direct_sum(SKEWED, BAND, x, channel_width=-1e6, **STATEFUL)
    assert_close(rig.process(engine, x[10:]), expected)


@pytest.mark.parametrize("sample_format", FORMATS)
@ALLOW_WIDE_CHANNELS
def test_tied_array_beams(each_backend, rng, sample_format):
    rig, positions = each_backend, rng.normal(size=(19, 3)) * 30
    values, packed = random_samples(rng, (21, 4, 2, 19), sample_format)
    gains, mask = noise(rng, 4, 2, 19), rng.random((21, 4)) < 0.8
    axes = ("antenna", "channel", "time", "pol")
    engine = rig.build(
        *(positions, BAND),
        **{"engine": gb.TiedArrayBeamformer, "directions": DIRECTIONS[:1], "n_pol": 2},
        **{"sample_format": sample_format, "axes": axes, "conjugate": True, "tile_bytes": 2**12},
    )
    engine.set_gains(gains)
    engine.set_directions(DIRECTIONS)
    engine = pickle.loads(pickle.dumps(engine))
    steering = np.stack([phasors(positions, f, DIRECTIONS) for f in BAND]).conj() / np.sqrt(19)
    expected = np.einsum("tcpa,cba,tc->tcpb", values.conj() * gains, steering, mask)
    block = arrange(packed, axes)
    assert_close(rig.get(engine.process(rig.put(block), mask=rig.put(mask))), expected)
    assert_close(engine.process(block, mask=mask), expected)
    assert engine.process(rig.put(block[:, :, :0])).shape == engine.output_shape(0) == (0, 4, 2, 4)


@pytest.mark.parametrize("sample_format", ["offset4-real-high", "int8", "int16", "complex"])
@ALLOW_WIDE_CHANNELS
def test_tied_beams_of_many_antennas_times_and_directions(each_backend, rng, sample_format):
    """More of each than one block of the CUDA kernel takes at once."""
    positions, sky = rng.normal(size=(300, 3)) * 30, unit_vectors(rng.uniform(-0.7, 0.7, (23, 2)))
    values, packed = random_samples(rng, (197, 2, 1, 300), sample_format)
    gains, mask = noise(rng, 2, 1, 300), rng.random((197, 2)) < 0.8
    options = {"sample_format": sample_format, "conjugate": True, "gains": gains}
    engine = each_backend.build(
        positions, BAND[:2], engine=gb.TiedArrayBeamformer, directions=sky, **options
    )
    steering = np.stack([phasors(positions, f, sky) for f in BAND[:2]]).conj() / np.sqrt(300)
    expected = np.einsum("tcpa,cba->tcpb", values.conj() * gains, steering) * mask[..., None, None]
    out = each_backend.put(np.full(expected.shape, np.nan, np.complex64))
    engine.process(each_backend.put(packed), mask=each_backend.put(mask), out=out)
    assert_close(each_backend.get(out), expected)


def test_a_tied_beam_squared_is_the_regridded_beam(each_backend, rng):
    rig, x = each_backend, noise(rng, 8, 4, 2, SKEWED.n_antennas)
    x[..., 3] = np.nan
    options = {"directions": DIRECTIONS, "n_pol": 2, "gains": np.arange(57) != 3}
    tied = rig.build(SKEWED, BAND, engine=gb.TiedArrayBeamformer, **options)
    engine = rig.build(SKEWED, BAND, time_average=8, fft_shape=FUSED_SHAPE, **options)
    power = (np.abs(rig.get(tied.process(rig.put(x)))) ** 2).mean(axis=(0, 2))
    assert_close(rig.process(engine, x)[0], power)
