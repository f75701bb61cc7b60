"""The coordinates on the sky that an array measures."""

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.geometry.array import AntennaArray

_ZENITH = np.array([0.0, 0.0, 1.0])


class SkyFrame:
    """Direction cosines along the array's line (one) or in its plane (two).

    A solid array uses east and north. Unlike those, a plane's own cosines stay well behaved up
    to its horizon however it is tilted.
    """

    def __init__(self, array: AntennaArray) -> None:
        positions = array.positions - array.positions.mean(axis=0)
        self.moments: FloatArray = positions.T @ positions / len(positions)
        spreads, vectors = np.linalg.eigh(self.moments)
        self.rank = int((spreads > 1e-12 * spreads[-1]).sum())
        if self.rank == 0:
            raise ValueError("this needs antennas at two or more places, and they are all at one")
        self.n_cosines = min(self.rank, 2)
        self.normal: FloatArray = _ZENITH
        self.axes: FloatArray = np.eye(2, 3)
        if self.rank == 1:
            self.axes = vectors[:, 2:].T * np.sign(vectors[np.abs(vectors[:, 2]).argmax(), 2])
        elif self.rank == 2:
            self.normal = vectors[:, 0] * (-1 if vectors[2, 0] < 0 else 1)
            first = _across(np.eye(3)[int(abs(self.normal[0]) > 0.9)], self.normal)
            self.axes = np.stack([first, np.cross(self.normal, first)])

    def directions(self, cosines: FloatArray, toward: FloatArray = _ZENITH) -> FloatArray:
        """(..., 3) vectors with these cosines; of a line's cone, the one nearest to `toward`."""
        normal = self.normal
        if self.rank == 1:
            normal = _across(toward, self.axes[0])
        height = np.sqrt(np.maximum(0, 1 - (cosines**2).sum(axis=-1, keepdims=True)))
        return np.asarray(cosines @ self.axes + height * normal)

    def slopes(self, cosines: FloatArray) -> FloatArray:
        """(..., 3, n_cosines) derivatives of the direction, kept finite at the horizon."""
        if self.rank == 1:
            return np.broadcast_to(self.axes.T, (*cosines.shape[:-1], 3, 1))
        height = np.sqrt(np.maximum(1e-6, 1 - (cosines**2).sum(axis=-1, keepdims=True)))
        slopes: FloatArray = self.axes.T - self.normal[:, None] * (cosines / height)[..., None, :]
        return slopes

    def visible(self, cosines: FloatArray, margin: float = 0.0) -> BoolArray:
        inside = np.linalg.norm(cosines, axis=-1) <= 1 + margin + 1e-12
        return np.asarray(inside & (self.directions(cosines)[..., 2] >= -margin - 1e-12))

    def mirrored(self, directions: FloatArray) -> FloatArray:
        """The reflections in a tilted plane that are in the sky too; it cannot tell them apart."""
        heights = directions @ self.normal
        images: FloatArray = directions - 2 * heights[:, None] * self.normal
        images[(self.rank != 2) | (images[:, 2] < 0) | (np.abs(heights) < 1e-6)] = np.nan
        return images


def _across(vector: FloatArray, axis: FloatArray) -> FloatArray:
    """The unit vector nearest to `vector` that is at right angles to `axis`."""
    for choice in (vector, _ZENITH, np.array([0.0, 1.0, 0.0])):
        rest: FloatArray = choice - (choice @ axis) * axis
        if np.linalg.norm(rest) > 1e-6:
            break
    return rest / np.linalg.norm(rest)
