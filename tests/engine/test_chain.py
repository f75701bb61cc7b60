"""Upchannelizing within the GPU's beamforming kernel, against the float64 direct sum."""

import pickle

import numpy as np
import pytest
from reference import assert_close, check, direct_sum, noise, random_samples, unit_vectors

import gpubeam as gb

BAND = np.array([600e6, 601e6])
SKY = unit_vectors(np.random.default_rng(0).uniform(-0.7, 0.7, (400, 2)))
# An odd span, the longer axis first, empty cells, and producers without antennas.
HOLED = gb.AntennaArray(
    np.random.default_rng(0).permutation(np.indices((15, 6)).reshape(2, -1).T)[:76],
    [[0.4, 0.1, 0], [0, 0.9, 0]],
)
SMALL = {"n_pol": 2, "sample_format": "int4-real-low", "upchannelize": 12, "pfb_taps": 2}


@pytest.fixture
def run(each_backend, rng):
    """As `check` does, with gains. On the double it also sees which kernels ran."""

    def call(array, n_times, band=BAND, is_chained=True, **options):
        gains = noise(rng, len(band), options.get("n_pol", 1), array.n_antennas)
        options = {"gains": gains, "channel_width": 1e6, "tile_bytes": 2**24, **options}
        check(each_backend, rng, array, band, n_times, **options)
        if each_backend.events is not None:
            ran = each_backend.events["chain"] > 0, each_backend.events["upchannelize"] > 0
            assert ran == (is_chained, not is_chained)

    return call


@pytest.mark.parametrize("name", ["chord", "hirax"])
def test_real_instruments(run, name):
    options = {"n_pol": 2, "sample_format": "offset4-real-high", "upchannelize": 16, "pfb_taps": 4}
    run(gb.instrument(name).array, 170, BAND[:1], cuts=[70], time_average=2, **options)


def test_samples_that_are_nearly_all_zero_are_as_accurate(each_backend, rng):
    array = gb.instrument("chord").array
    options = {"upchannelize": 16, "pfb_taps": 4, "channel_width": 1e6}
    values = (rng.random((64, 1, 1, 512)) < 0.001).astype(np.uint8)
    engine = each_backend.build(array, BAND[:1], sample_format="int4-real-low", **options)
    beams = each_backend.get(engine.process(each_backend.put(values)))
    expected, _ = direct_sum(array, BAND[:1], values + 0j, fft_shape=engine.fft_shape, **options)
    assert_close(beams, expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time_average": 1, "tile_bytes": 2**15},
        {"directions": SKY},
        {"directions": SKY[:3], "channel_average": 8},
        {"channel_average": 3},
    ],
)
def test_ragged_blocks_with_masks_and_carried_averages(run, options):
    options = {"time_average": 3, "cuts": (1, 5, 30, 37, 190), "masked": 0.995, **options}
    run(HOLED, 330, **SMALL, **options)


def test_a_long_average_is_summed_in_pieces(run):
    run(HOLED, 800, cuts=[500], time_average=60, **SMALL)


@pytest.mark.parametrize(
    "options",
    [
        {"upchannelize": 5, "pfb_taps": 3, "conjugate": True, "polarization": "separate"},
        {"upchannelize": 32, "pfb_taps": 1, "n_pol": 1, "channel_width": -1e6},
    ],
)
def test_other_filter_banks(run, options):
    band = BAND[:: int(np.sign(options.get("channel_width", 1)))]
    run(HOLED, 9 * options["upchannelize"], band, time_average=2, **SMALL | options)


@pytest.mark.parametrize(
    "options",
    [
        {"polarization": "stokes"},
        {"channel_average": 2, "average_first": True},
        {"axes": ("time", "channel", "antenna", "pol")},
    ],
)
def test_other_plans_take_two_kernels(run, options):
    run(HOLED, 60, is_chained=False, **SMALL, **options)


def test_a_stream_may_change_its_strides_and_be_pickled(each_backend, rng):
    options = {"upchannelize": 12, "pfb_taps": 2, "time_average": 3, "channel_width": 1e6}
    values, packed = random_samples(rng, (200, 3, 2, 76), "int4-real-low")
    engine, parts = each_backend.build(HOLED, BAND, **SMALL | options), []
    for number, start in enumerate(range(0, 200, 50)):
        block = packed[start : start + 50]
        view = each_backend.put(block)[:, :2] if number % 2 else each_backend.put(block[:, :2])
        parts.append(each_backend.get(engine.process(view)))
        engine = pickle.loads(pickle.dumps(engine))
    options["fft_shape"] = engine.fft_shape
    assert_close(np.concatenate(parts), direct_sum(HOLED, BAND, values[:, :2], **options)[0])
    if each_backend.events is not None:
        assert each_backend.events["chain"] > 0 and each_backend.events["upchannelize"] > 0


@pytest.mark.cuda
def test_a_wrong_chain_gives_way_to_two_kernels(double, rng):
    double.faults["edit"] = lambda code: code.replace("cells.clear_empty(tile);", "")
    with pytest.warns(RuntimeWarning, match="fine channels go through.*differs from numpy"):
        engine = gb.Beamformer(HOLED, BAND, backend="cuda", **SMALL)
    double.events.clear()
    engine.process(random_samples(rng, (30, 2, 2, 76), "int4-real-low")[1])
    assert double.events["fused"] > 0 and double.events["chain"] == 0


@pytest.mark.cuda
def test_less_shared_memory_makes_more_groups(double):
    double.faults |= {"dry": True, "shared bytes": 64 * 1024}
    options = SMALL | {"upchannelize": 16, "backend": "cuda", "self_check": False}
    engine = gb.Beamformer(gb.instrument("chord").array, BAND, **options)
    engine.process(double.empty((32, 2, 2, 512), np.uint8))
    assert double.events["blocks of chain"] == 2 * 4


@pytest.mark.cuda
def test_the_chain_that_is_checked_is_the_one_that_will_run(double):
    chains = set()

    def note(code):
        if "#define TIME_STRIDE" in code:
            chains.add(code)
        return code

    double.faults["edit"] = note
    gb.Beamformer(HOLED, 600e6 + 1e6 * np.arange(3), backend="cuda", **SMALL)
    assert len(chains) == 1 and double.events["chain"] > 0
