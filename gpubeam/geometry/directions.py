"""Directions on the sky, as unit vectors (east, north, up)."""

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import (
    MAX_DIRECTIONS,
    as_count,
    as_counts,
    as_real,
    as_size,
    broadcast,
    check_limit,
)
from gpubeam.dtypes import FloatArray
from gpubeam.names import option

_ROUNDING = 1e-6
_ANGLE_ADVICE = "for degrees use directions_from_angles"


def as_directions(directions: ArrayLike, name: str = "directions") -> FloatArray:
    """(n, 3) unit vectors from (n, 2) direction cosines or (n, 3) unit vectors."""
    values = np.atleast_2d(as_real(name, directions))
    if values.ndim != 2 or len(values) == 0 or values.shape[1] not in (2, 3):
        raise ValueError(
            f"{option(name)} must be (n, 2) east and north cosines or (n, 3) unit vectors, "
            f"got shape {np.shape(directions)}"
        )
    check_limit("the number of directions", len(values), MAX_DIRECTIONS)
    lengths = np.linalg.norm(values, axis=1)
    if values.shape[1] == 2:
        if lengths.max() > 1 + _ROUNDING:
            raise ValueError(
                f"{option(name)} must be direction cosines within the horizon "
                f"(east² + north² ≤ 1), got {values[lengths.argmax()].tolist()} in row "
                f"{lengths.argmax()}; {_ANGLE_ADVICE}"
            )
        return with_up(values)
    worst = np.abs(lengths - 1).argmax()
    if abs(lengths[worst] - 1) > 1e-3:
        raise ValueError(
            f"{option(name)} must be unit vectors, got one of length {lengths[worst]:.6g} "
            f"in row {worst}; {_ANGLE_ADVICE}"
        )
    lowest = values[:, 2].argmin()
    if values[lowest, 2] < -_ROUNDING:
        raise ValueError(
            f"{option(name)} must be above the horizon, got up = {values[lowest, 2]:.6g} "
            f"in row {lowest}"
        )
    vectors: FloatArray = values / lengths[:, None]
    return vectors


def as_direction(direction: ArrayLike, name: str) -> FloatArray:
    vectors = as_directions(direction, name)
    if len(vectors) != 1:
        raise ValueError(f"{option(name)} must be one direction, got {len(vectors)}")
    return vectors.reshape(3)


def as_phase_centre(direction: ArrayLike | None) -> FloatArray | None:
    return None if direction is None else as_direction(direction, "phase_centre")


def less_phase_centre(
    directions: FloatArray | None, phase_centre: FloatArray | None
) -> FloatArray | None:
    """What is left to steer, in samples that are phased already. They are no unit vectors."""
    if directions is None or phase_centre is None:
        return directions
    return directions - phase_centre


def with_up(cosines: FloatArray) -> FloatArray:
    """(..., 3) from (..., 2); up is zero past the horizon."""
    up = np.sqrt(np.maximum(0, 1 - (cosines**2).sum(axis=-1, keepdims=True)))
    return np.concatenate([cosines, up], axis=-1)


def directions_from_angles(azimuth: ArrayLike, elevation: ArrayLike) -> FloatArray:
    """(n, 3) unit vectors from degrees: azimuth runs from north through east."""
    azimuth, elevation = as_real("azimuth", azimuth, "deg"), as_real("elevation", elevation, "deg")
    outside = (elevation < 0) | (elevation > 90)
    if outside.any():
        raise ValueError(f"elevation must be from 0 to 90 degrees, got {elevation[outside][0]}")
    around, above = (np.radians(a).ravel() for a in np.broadcast_arrays(azimuth, elevation))
    level = np.cos(above)
    return np.stack([level * np.sin(around), level * np.cos(around), np.sin(above)], axis=1)


def angles_from_directions(directions: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Azimuth (from north through east) and elevation, each (n,) in degrees."""
    east, north, up = as_directions(directions).T
    azimuth = np.degrees(np.arctan2(east, north)) % 360
    return azimuth, np.degrees(np.arctan2(up, np.hypot(east, north)))


def direction_fan(start: ArrayLike, end: ArrayLike, n: int) -> FloatArray:
    """(n, 3) directions from `start` to `end`, evenly spaced in direction cosine."""
    ends = as_direction(start, "start")[:2], as_direction(end, "end")[:2]
    return with_up(np.linspace(*ends, as_count("n", n, limit=MAX_DIRECTIONS)))


def direction_grid(east: ArrayLike, north: ArrayLike) -> FloatArray:
    """Every pair of these direction cosines that is within the horizon, north fastest: (n, 3)."""
    axes = as_real("east", east).ravel(), as_real("north", north).ravel()
    check_limit("the number of directions", axes[0].size * axes[1].size, MAX_DIRECTIONS)
    largest = np.abs(np.concatenate(axes)).max(initial=0)
    if largest > 1 + _ROUNDING:
        raise ValueError(f"east and north must be from -1 to 1, got {largest}; {_ANGLE_ADVICE}")
    return _visible(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2))


def direction_tiling(
    spacing: ArrayLike, *, radius: float = 1.0, centre: ArrayLike = (0.0, 0.0)
) -> FloatArray:
    """(n, 3) directions that tile a disc in hexagons, as far as it is within the horizon.

    Parameters
    ----------
    spacing : number or (east, north)
        Between neighbours, in direction cosine.
    radius
        Of the disc, in direction cosine.
    """
    steps = broadcast("spacing", as_real("spacing", spacing), (2,), "(east, north)")
    if steps.min() <= 0:
        raise ValueError(f"spacing must be positive, got {steps.min()}")
    steps = steps * [1, np.sqrt(3) / 2]
    radius = min(as_size("radius", radius), 2.0)
    reach = as_counts("spacing", np.minimum(radius / steps + 1, 2**30).astype(int), 2)
    check_limit("the number of directions", 4 * reach[0] * reach[1], MAX_DIRECTIONS)
    columns, rows = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1)
    offsets = np.stack([columns + rows % 2 / 2, rows], axis=1) * steps
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= radius]
    return _visible(as_direction(centre, "centre")[:2] + offsets)


def _visible(cosines: FloatArray) -> FloatArray:
    cosines = cosines[np.linalg.norm(cosines, axis=1) <= 1 + 1e-12]
    if len(cosines) == 0:
        raise ValueError("none of these directions is within the horizon")
    return with_up(cosines)
