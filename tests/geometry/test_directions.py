import astropy.units as u
import numpy as np
import pytest
from scipy.spatial import KDTree

import gpubeam as gb


def test_azimuth_runs_from_north_through_east():
    found = gb.directions_from_angles([0, 90, 225], [0, 60, 0])
    half = np.sqrt(0.5)
    np.testing.assert_allclose(
        found, [[0, 1, 0], [0.5, 0, np.sqrt(0.75)], [-half, -half, 0]], atol=1e-15
    )
    np.testing.assert_allclose(
        gb.angles_from_directions(found), [[0, 90, 225], [0, 60, 0]], atol=1e-12
    )
    np.testing.assert_allclose(gb.directions_from_angles(np.pi / 2 * u.rad, 60 * u.deg), found[1:2])


def test_fans_and_grids():
    np.testing.assert_allclose(
        gb.direction_fan([0, -0.6], [0, 0.6], 3), [[0, -0.6, 0.8], [0, 0, 1], [0, 0.6, 0.8]]
    )
    assert gb.direction_grid([0.1, 0.9], [0.2, 0.7])[:, :2].tolist() == [
        [0.1, 0.2],
        [0.1, 0.7],
        [0.9, 0.2],
    ]


def test_a_tiling_is_hexagonal_and_covers_its_disc(rng):
    tiles = gb.direction_tiling(0.05, radius=0.3, centre=(0.2, -0.1))[:, :2]
    distances, _ = KDTree(tiles).query([0.2, -0.1], 8)
    np.testing.assert_allclose(distances, [0, *[0.05] * 6, 0.05 * np.sqrt(3)], atol=1e-12)
    inside = rng.uniform(-0.19, 0.19, (500, 2)) + np.array([0.2, -0.1])
    assert KDTree(tiles).query(inside)[0].max() <= 0.05 / np.sqrt(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.directions_from_angles(0, -1), "from 0 to 90"),
        (lambda: gb.direction_grid([10, 20], [0]), "for degrees"),
        (lambda: gb.direction_grid([0.9], [0.9]), "none of these"),
        (lambda: gb.direction_tiling(1e-7), "past the limit"),
        (lambda: gb.direction_tiling(0), "positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
