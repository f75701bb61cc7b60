import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpubeam as gb

GRID = gb.AntennaArray.grid((5, 8), (2.0, 1.5))


def assert_fits(array, positions, error):
    np.testing.assert_allclose(
        array.origin + array.positions + array.residuals, positions, atol=1e-9
    )
    assert np.linalg.norm(array.residuals, axis=1).max() <= error


def test_line_and_grid():
    assert gb.AntennaArray.line(3, 50 * u.cm).positions.tolist() == [
        [0, 0, 0],
        [0.5, 0, 0],
        [1, 0, 0],
    ]
    assert (GRID.shape, GRID.n_antennas) == ((5, 8), 40)
    assert GRID.positions[[1, 8]].tolist() == [[0, 1.5, 0], [2, 0, 0]]
    with pytest.raises(ValueError, match="read-only"):
        GRID.cells[0] = 1


def test_chime_with_millimetre_errors(rng):
    true = gb.instrument("chime").array.positions
    positions = rng.permutation(true + rng.normal(0, 0.002, true.shape) + [1e3, -2e3, 545])
    array = gb.AntennaArray.from_positions(positions)
    assert array.shape == (4, 256)
    np.testing.assert_allclose(array.basis, [[22, 0, 0], [0, 0.3048, 0]], atol=3e-4)
    assert_fits(array, positions, 0.01)


@pytest.mark.slow
@settings(max_examples=150)
@given(seed=st.integers(0, 2**32), n_axes=st.integers(1, 3), filled=st.sampled_from([1, 0.8, 0.5]))
def test_any_rotated_skewed_lattice_with_holes(seed, n_axes, filled):
    rng = np.random.default_rng(seed)
    cells = np.indices(rng.integers(4, 9, n_axes) * (4 if n_axes == 1 else 1)).reshape(n_axes, -1).T
    cells = rng.permutation(cells)[: int(filled * len(cells))]
    skew = np.eye(n_axes, 3) + np.tril(rng.uniform(-0.5, 0.5, (n_axes, 3)), -1)
    basis = skew * rng.uniform(1, 4, (n_axes, 1)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    positions = cells @ basis + rng.normal(0, 0.002, (len(cells), 3))
    array = gb.AntennaArray.from_positions(positions)
    assert_fits(array, positions, 0.02)
    assert np.prod(array.shape) <= np.prod(np.ptp(cells, axis=0) + 1)


def test_a_lattice_finer_than_any_gap():
    array = gb.AntennaArray.from_positions([[x, 0] for x in (0, 2, 5, 7, 10, 13, 15)])
    assert array.cells.ravel().tolist() == [0, 2, 5, 7, 10, 13, 15]


@pytest.mark.parametrize(
    "positions", [[[3, 4, 5]], [[0, 0, 0], [1, 2, 0]], [[0, 0, 0], [0, 0, 0], [0, 2, 0]]]
)
def test_tiny_arrays(positions):
    assert_fits(gb.AntennaArray.from_positions(positions), positions, 1e-9)


@pytest.mark.parametrize(
    "array", [GRID, gb.AntennaArray.line(30, 1.5), gb.AntennaArray.grid((4, 64), (22, 1.5))]
)
@pytest.mark.parametrize("shift", [(0.3, 0, 0), (0.75, 0.75, 0), (0, 0.4, 0.1), (0, 0, 0.5)])
@pytest.mark.parametrize("antenna", [0, 17])
def test_a_stray_antenna_is_named(array, shift, antenna):
    positions = array.positions
    positions[antenna] += shift
    with pytest.raises(ValueError, match=f"antenna {antenna} is"):
        gb.AntennaArray.from_positions(positions)


def test_tolerance_is_in_metres():
    positions = GRID.positions
    positions[7, 0] += 0.15
    assert gb.AntennaArray.from_positions(positions, tolerance=20 * u.cm).shape == (5, 8)
    assert gb.AntennaArray.from_positions(positions, tolerance=1.0).shape == (5, 8)
    with pytest.raises(ValueError, match="antenna 7"):
        gb.AntennaArray.from_positions(positions, tolerance=0.1)


@pytest.mark.parametrize(("heights", "n_axes"), [(0.0, 2), (3.0, 3)])
def test_any_layout_snaps_to_cells(rng, heights, n_axes):
    positions = rng.uniform(-20, 20, (60, 3))
    positions[:, 2] = 0.05 * positions[:, 0] + heights * rng.random(60)
    positions[1] = positions[0] + 1e-6
    with pytest.raises(ValueError, match="fit no lattice.*cell_size"):
        gb.AntennaArray.from_positions(positions)
    array = gb.AntennaArray.from_positions(positions, cell_size=0.5)
    assert len(array.shape) == n_axes and (array.cells[0] == array.cells[1]).all()
    assert_fits(array, positions, 0.5 * np.sqrt(n_axes) / 2 + 0.03)


@pytest.mark.parametrize(
    ("name", "shape", "n_antennas", "band"),
    [
        ("CHIME", (4, 256), 1024, (800, 400.390625)),
        ("chord", (24, 24), 512, (300, 1499.8046875)),
        ("hirax", (16, 16), 256, (400, 799.609375)),
        ("casm", (3, 2, 43), 256, (484.375, 390.655517578125)),
    ],
)
def test_presets(name, shape, n_antennas, band):
    preset = gb.instrument(name)
    assert (preset.array.shape, preset.array.n_antennas) == (shape, n_antennas)
    np.testing.assert_allclose(preset.frequencies[[0, -1]] / 1e6, band)


def test_the_columns_of_casm():
    east = np.unique(gb.instrument("casm").array.positions[:, 0])
    np.testing.assert_allclose(np.diff(east), [0.38, 0.445, 0.38, 0.445, 0.38])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.AntennaArray([[0.5]], [[1, 0, 0]]), "whole numbers"),
        (lambda: gb.AntennaArray([0, 1], [[1, 0, 0]]), "cells must have shape"),
        (lambda: gb.AntennaArray([[0], [1]], [[1, 0]]), "basis must have shape"),
        (lambda: gb.AntennaArray.line(4, 0), "must not be zero"),
        (lambda: gb.AntennaArray.line(4, np.nan), "spacing must be finite"),
        (lambda: gb.AntennaArray.line(4, 1 * u.s), "convertible to m"),
        (lambda: gb.AntennaArray.line(4.0, 1), "must be an integer"),
        (lambda: gb.AntennaArray.grid((10**6, 10**6), (1, 1)), "past the limit"),
        (
            lambda: gb.AntennaArray.from_positions([[0, 0], [1e3, 0]], cell_size=1e-12),
            "raise cell_size",
        ),
        (lambda: gb.instrument("vla"), "one of 'chime'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("name", "worst"),
    [
        ("dsa110_tee", 0.01),
        ("hera320_core", 0.2),
        ("hera350", 1.0),
        ("mwa_both_hexes", 0.25),
        ("lofar_CS001_hba", 0.05),
        ("lofar_CS002_hba", 0.2),
        ("lwasv", None),
        ("ovro_lwa_core", None),
    ],
)
def test_real_layouts(layout, name, worst):
    if worst is None:
        with pytest.raises(ValueError, match="fit no lattice.*plain positions"):
            gb.AntennaArray.from_positions(layout(name))
    else:
        assert_fits(gb.AntennaArray.from_positions(layout(name)), layout(name), worst)


@pytest.mark.slow
@settings(max_examples=100)
@given(seed=st.integers(0, 2**32), n_antennas=st.integers(8, 70), digits=st.sampled_from([6, 12]))
def test_a_sparse_subset_of_any_exact_lattice(seed, n_antennas, digits):
    rng = np.random.default_rng(seed)
    shape = [(4, 256), (60, 70), (900,), (9, 12, 14)][seed % 4]
    cells = np.column_stack(np.unravel_index(rng.choice(np.prod(shape), n_antennas, False), shape))
    skew = np.eye(len(shape), 3) + np.tril(rng.uniform(-0.5, 0.5, (len(shape), 3)), -1)
    basis = skew * rng.uniform(0.3, 9, (len(shape), 1)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    positions = (cells @ basis).round(digits)
    assert_fits(gb.AntennaArray.from_positions(positions), positions, 1e-5)


def test_a_fit_that_loses_signal_is_named_by_the_engine():
    positions = GRID.positions + np.random.default_rng(0).normal(0, 0.015, (40, 3))
    array = gb.AntennaArray.from_positions(positions)
    gb.Beamformer(array, 1e8)
    with pytest.warns(RuntimeWarning, match=r"loses up to \d\.\d% of a source's power at 600 MHz"):
        gb.Beamformer(array, [1e8, 6e8])


def test_earth_centred_positions_need_a_site():
    from astropy.coordinates import EarthLocation

    site, steps = gb.Site(-30.7, 21.4, 1050), [(0, 0, 0), (1e-4, 0, 0), (0, 1e-4, 0), (0, 0, 2)]
    places = EarthLocation.from_geodetic(*np.add([21.4, -30.7, 1050], steps).T)
    itrf = np.column_stack([places.x.value, places.y.value, places.z.value])
    with pytest.raises(ValueError, match="Earth-centred; give site"):
        gb.TiedArrayBeamformer(itrf, 1e8, directions=[[0, 0]])
    array = gb.AntennaArray.from_positions(itrf, site=site)
    expected = [[0, 0, 0], [9.582, 0, 0], [0, 11.088, 0], [0, 0, 2]]
    np.testing.assert_allclose(array.origin + array.positions, expected, atol=2e-3)
    with pytest.raises(ValueError, match="km from the site"):
        gb.AntennaArray.from_positions(itrf, site=gb.Site(30.7, 21.4))
    assert gb.AntennaArray.from_positions(np.add(GRID.positions, [5e5, 6.35e6, 90])).shape == (5, 8)
