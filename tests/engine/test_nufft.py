"""Regridding by the non-uniform FFT, on every back end that has it, against the direct sum."""

import pickle

import numpy as np
import pytest
from reference import assert_close, check, direct_sum, noise, phasors, unit_vectors

import gpubeam as gb

BAND = np.array([612e6, 611e6, 410e6])
BASIS = np.array([[1.1, 0.2, 0.03], [-0.1, 0.45, 0.01], [0.02, 0.05, 0.7]])


def make_array(rng, shape, filled=1.0):
    """Skewed, and with its two far corners always present."""
    cells = np.indices(shape).reshape(len(shape), -1).T
    is_kept = rng.random(len(cells)) < filled
    is_kept[[0, -1]] = True
    return gb.AntennaArray(cells[is_kept], BASIS[: len(shape)])


def make_sky(rng, n_beams=700):
    return unit_vectors(rng.uniform(-0.7, 0.7, (n_beams, 2)))


def assert_route(rig, engine):
    is_general = rig.backend == "numpy" or rig.variant == "general"
    assert engine.regridding == ("gemm" if is_general else "nufft")


@pytest.mark.parametrize("shape", [(75,), (3, 43), (19, 7), (5, 5, 9), (7, 2, 9), (6, 8, 7)])
def test_windows_holes_and_stokes_parameters_on_a_skewed_lattice(rig, rng, shape):
    array = make_array(rng, shape, filled=0.8)
    options = {"n_pol": 2, "polarization": "stokes", "time_average": 2, "masked": True}
    options |= {"window": rng.uniform(0.2, 1, array.n_antennas), "directions": make_sky(rng)}
    assert_route(rig, check(rig, rng, array, BAND, 11, cuts=(1, 4), **options))


@pytest.mark.parametrize("name", ["chime", "chord", "hirax"])
def test_the_longest_baseline_alone(rig, rng, name):
    """It turns fastest from one point of the grid to the next, so it is the worst input."""
    array, sky = gb.instrument(name).array, make_sky(rng)
    reach = array.cells.sum(axis=1)
    x = np.zeros((2, 3, 1, array.n_antennas), complex)
    x[..., [reach.argmin(), reach.argmax()]] = np.exp(2j * np.pi * rng.random((2, 3, 1, 2)))
    engine = rig.build(array, BAND, directions=sky)
    assert_route(rig, engine)
    assert_close(rig.process(engine, x), direct_sum(array, BAND, x, directions=sky)[0], 2e-6)


@pytest.mark.parametrize("average_first", [False, True])
def test_fine_channels_have_weights_of_their_own(rig, rng, average_first):
    options = {"upchannelize": 4, "channel_average": 2, "average_first": average_first}
    options |= {"channel_width": -1e6, "directions": make_sky(rng), "time_average": 2}
    assert_route(rig, check(rig, rng, make_array(rng, (6, 12)), BAND[:2], 27, **options))


def test_more_beams_than_are_sorted_at_once_and_a_grid_past_shared_memory(each_backend, rng):
    array, sky = make_array(rng, (40, 45), filled=0.02), make_sky(rng, 2**14 + 19)
    x = phasors(array.positions, BAND[0], sky[-2:])[:, None, None]
    engine = each_backend.build(array, BAND[:1], directions=sky, fft_shape=(80, 96), threads=2)
    assert_route(each_backend, engine)
    assert_close(each_backend.process(engine, x), direct_sum(array, BAND[:1], x, directions=sky)[0])


def test_a_nan_spoils_only_its_own_average(rig, rng):
    array = make_array(rng, (6, 12))
    x = noise(rng, 3, 3, 1, array.n_antennas)
    x[1, 0, 0, 7], x[2, 2, 0, 0] = np.nan, np.inf
    engine = rig.build(array, BAND, directions=make_sky(rng))
    assert_route(rig, engine)
    assert np.argwhere(~np.isfinite(rig.process(engine, x)).all(axis=2)).tolist() == [
        [1, 0],
        [2, 2],
    ]


def test_the_route_follows_the_directions(each_backend, rng):
    array, sky = make_array(rng, (6, 12)), make_sky(rng)
    x = noise(rng, 2, 3, 1, array.n_antennas)
    engine, routes = each_backend.build(array, BAND), []
    for directions in (sky, sky[:2], sky[::-1], None):
        engine.set_directions(directions)
        routes.append(engine.regridding)
        expected, _ = direct_sum(array, BAND, x, directions=directions, fft_shape=(12, 24))
        assert_close(each_backend.process(engine, x), expected)
    many = "gemm" if each_backend.backend == "numpy" else "nufft"
    assert routes == [many, "gemm", many, "none"]
    assert each_backend.build(array, BAND, directions=sky, taps=5).regridding == "taps"
    assert each_backend.build(array, BAND, directions=sky, fft_shape=(11, 23)).regridding == "gemm"


def test_an_engine_that_is_unpickled_without_the_kernel_takes_the_gemms(native, rng, monkeypatch):
    array, sky = make_array(rng, (6, 12)), make_sky(rng)
    x = noise(rng, 2, 3, 1, array.n_antennas)
    engine = gb.Beamformer(array, BAND, directions=sky)
    assert engine.regridding == "nufft"
    monkeypatch.setattr("gpubeam.backends.choice.resolve", lambda name, device: "numpy")
    copy = pickle.loads(pickle.dumps(engine))
    assert copy.regridding == "gemm"
    assert_close(copy.process(x), direct_sum(array, BAND, x, directions=sky)[0])


def test_the_weights_are_small(native, rng):
    chime, sky = gb.instrument("chime").array, make_sky(rng, 1024)
    sizes = [
        native.build(chime, 6e8, directions=sky, fused=fused)._memory()["weights"]
        for fused in (True, False)
    ]
    assert sizes == [4 * 1024 * (2 + 8 + 8), 4 * 1024 * (8 + 512)]
