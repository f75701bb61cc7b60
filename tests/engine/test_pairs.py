"""Antennas off a lattice, and visibilities, against float64 sums on every back end."""

import itertools
import pickle

import numpy as np
import pytest
from reference import (
    FORMATS,
    arrange,
    assert_close,
    check,
    direct_sum,
    noise,
    random_samples,
    unit_vectors,
)

import gpubeam as gb

BAND = 70e6 + 1e5 * np.arange(4)
POSITIONS = np.random.default_rng(0).uniform(-9, 9, (11, 3)) * [1, 0.7, 0.1] + [500, -200, 30]
SKY = unit_vectors(np.random.default_rng(1).uniform(-0.7, 0.7, (19, 2)))


@pytest.fixture(params=["direct", "correlate"])
def route(request, monkeypatch):
    correlates = request.param == "correlate"
    monkeypatch.setattr("gpubeam.weights.steering.is_cheaper_to_correlate", lambda *_: correlates)
    return request.param


@pytest.mark.filterwarnings("ignore:averaging")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time_average": 300, "n_pol": 2, "sample_format": "offset4-real-low", "conjugate": True},
        {"time_average": 7, "n_pol": 2, "polarization": "separate", "channel_average": 2},
        {"time_average": 5, "n_pol": 2, "polarization": "stokes", "sample_format": "int8"},
        {"time_average": 5, "n_pol": 2, "polarization": "stokes", "feeds": "circular"},
        {"time_average": 3, "upchannelize": 4, "pfb_taps": 2, "channel_width": 1e5, "n_pol": 2},
        {"time_average": 2, "upchannelize": 4, "channel_average": 8, "average_first": True}
        | {"channel_width": 1e5, "axes": ("antenna", "channel", "time", "pol")},
        {"time_average": 2100, "taper": np.arange(1.0, 12)},
    ],
)
def test_beams_equal_the_direct_sum(each_backend, rng, route, options):
    n_times = 2 * options.get("time_average", 1) * options.get("upchannelize", 1) + 21
    gains = noise(rng, 4, options.get("n_pol", 1), 11) * (np.arange(11) != 3)
    more = {"cuts": (1, 1, n_times // 2), "masked": True, "directions": SKY, "gains": gains}
    engine = check(each_backend, rng, POSITIONS, BAND, n_times, **more, **options)
    assert (engine.regridding, engine.fft_shape) == (route, ())


@pytest.mark.parametrize(
    ("n_beams", "time_average", "expected"),
    [(20, 384, "direct"), (300, 384, "correlate"), (300, 8, "direct")],
)
def test_lwa_sv_takes_the_cheaper_route(each_backend, rng, layout, n_beams, time_average, expected):
    sky = unit_vectors(rng.uniform(-0.7, 0.7, (n_beams, 2)))
    options = {"directions": sky, "time_average": time_average, "n_pol": 2, "tile_bytes": 2**23}
    assert check(each_backend, rng, layout("lwasv"), [74e6], 384, **options).regridding == expected


def test_new_directions_within_an_average(each_backend, rng, route):
    x = noise(rng, 16, 4, 1, 11).astype(np.complex64)
    engine = each_backend.build(
        POSITIONS, BAND, directions=SKY[:3], time_average=8, self_check=True
    )
    engine.process(x[:3])
    engine = pickle.loads(pickle.dumps(engine))
    engine.set_directions(SKY)
    # Visibilities serve any directions. Sums toward three others are of no use.
    mask = np.broadcast_to((np.arange(16) >= 3 * (route == "direct"))[:, None], (16, 4))
    expected, counts = direct_sum(POSITIONS, BAND, x, directions=SKY, time_average=8, mask=mask)
    for own in (pickle.loads(pickle.dumps(engine)), engine):
        assert_close(own.process(x[3:]), expected)
        np.testing.assert_array_equal(own.counts, counts)


@pytest.mark.parametrize(
    "options",
    [
        {"window": "hann"},
        {"taps": 3},
        {"fft_shape": 8},
        {"taper": "hann"},
        {"directions": None},
        {"baseline_weights": np.ones((1, 3)), "directions": None},
    ],
)
def test_what_needs_a_lattice_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gb.Beamformer(POSITIONS, BAND, **{"directions": SKY, **options})


def test_smearing_is_that_of_the_same_antennas_on_a_lattice():
    array = gb.AntennaArray.grid((3, 5), (2, 1.5))
    options = {"directions": SKY, "channel_average": 4, "average_first": True}
    on, off = (gb.Beamformer(a, BAND, **options).smearing_loss for a in (array, array.positions))
    assert off == pytest.approx(on, rel=1e-6) and on > 0


def visibilities(x, mask, time_average):
    n_rows = len(x) // time_average
    x = (x * mask[..., None, None])[: n_rows * time_average].reshape(n_rows, -1, *x.shape[1:])
    counts = mask[: n_rows * time_average].reshape(n_rows, time_average, -1).sum(axis=1)
    sums = np.einsum("rtcpa,rtcpb->rcpab", x, x.conj(), optimize=True)
    return sums / np.maximum(counts, 1)[..., None, None, None], counts


@pytest.mark.parametrize(("sample_format", "n_pol"), list(zip(FORMATS, itertools.cycle([2, 1]))))
def test_visibilities(each_backend, rng, sample_format, n_pol):
    values, packed = random_samples(rng, (61, 3, n_pol, 19), sample_format)
    mask = rng.random((61, 3)) < 0.9
    gains = noise(rng, 3, n_pol, 19)
    axes = ("pol", "time", "antenna", "channel")
    mask[:13, 1] = False
    options = {"n_pol": n_pol, "sample_format": sample_format, "axes": axes, "gains": gains}
    engine = each_backend.build(
        19, 3, engine=gb.Correlator, time_average=13, conjugate=True, **options
    )
    found, counts = [], []
    for some in (slice(0, 5), slice(5, 5), slice(5, 44), slice(44, 61)):
        found.append(each_backend.process(engine, arrange(packed[some], axes), mask[some]))
        counts.append(each_backend.get(engine.counts))
        engine = pickle.loads(pickle.dumps(engine))
    found, (expected, kept) = np.concatenate(found), visibilities(values.conj() * gains, mask, 13)
    assert_close(found, expected)
    np.testing.assert_array_equal(found, found.conj().swapaxes(3, 4))
    np.testing.assert_array_equal(np.concatenate(counts), kept)


def test_a_long_average_of_host_voltages(each_backend, rng):
    x = (noise(rng, 30_000, 1, 1, 3) + 5).astype(np.complex64)
    engine = each_backend.build(3, 1, engine=gb.Correlator, time_average=30_000, self_check=True)
    assert_close(
        engine.process(x), visibilities(x.astype(complex), np.ones((30_000, 1)), 30_000)[0]
    )


def test_a_correlator_past_the_limit():
    with pytest.raises(ValueError, match="one time step of visibilities"):
        gb.Correlator(4096, 1024)
