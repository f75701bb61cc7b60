"""Antennas on a lattice."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import (
    MAX_ANTENNAS,
    as_count,
    as_counts,
    as_frequency,
    as_real,
    as_scalar,
    as_size,
    broadcast,
    check_limit,
    frozen,
)
from gpubeam.dtypes import FloatArray, IntArray, Shape
from gpubeam.geometry.directions import as_directions, direction_tiling
from gpubeam.geometry.lattice import find_lattice
from gpubeam.geometry.site import Site, is_earth_centred, local_positions
from gpubeam.geometry.snapping import snap_to_cells
from gpubeam.names import option

SPEED_OF_LIGHT = 299_792_458.0


class AntennaArray:
    """Antennas on a lattice of one to three index axes: antenna `a` is at `cells[a] @ basis`.

    Parameters
    ----------
    cells : (n_antennas, k) integers
        In the order of the voltages. Cells may be empty or shared.
    basis : (k, 3)
        Metres east, north and up. The vectors need not be orthogonal, level or independent.
    """

    def __init__(self, cells: ArrayLike, basis: ArrayLike) -> None:
        indices = as_real("cells", cells)
        if indices.ndim != 2 or len(indices) == 0 or not 1 <= indices.shape[1] <= 3:
            raise ValueError(f"cells must have shape (n_antennas, 1 to 3), got {indices.shape}")
        check_limit("the number of antennas", len(indices), MAX_ANTENNAS)
        check_limit("the largest cell index", int(np.abs(indices).max()), 2**31)
        if (indices != np.rint(indices)).any():
            raise ValueError("cells must be whole numbers; use from_positions for metres")
        vectors = as_real("basis", basis, "m")
        if vectors.shape != (indices.shape[1], 3):
            raise ValueError(f"basis must have shape ({indices.shape[1]}, 3), got {vectors.shape}")
        if (~vectors.any(axis=1) & (np.ptp(indices, axis=0) > 0)).any():
            raise ValueError(f"basis vectors must not be zero, got {vectors.tolist()}")
        self._cells: IntArray = frozen(indices.astype(np.int64))
        self._basis: FloatArray = frozen(vectors)
        self._shape = tuple((np.ptp(self._cells, axis=0) + 1).tolist())
        self._origin: FloatArray = np.zeros(3)
        self._residuals: FloatArray = np.zeros((len(indices), 3))

    @classmethod
    def line(cls, n: int, spacing: float) -> Self:
        """`n` antennas `spacing` metres apart, along east."""
        cells = np.arange(as_count("n", n, limit=MAX_ANTENNAS))[:, None]
        return cls(cells, [[as_scalar("spacing", as_real("spacing", spacing, "m")), 0, 0]])

    @classmethod
    def grid(cls, shape: tuple[int, int], spacing: tuple[float, float]) -> Self:
        """A full (n_east, n_north) grid, `spacing` metres apart, in C order: north is fastest."""
        extents = as_counts("shape", shape, 2)
        check_limit("the number of antennas", math.prod(extents), MAX_ANTENNAS)
        steps = broadcast("spacing", as_real("spacing", spacing, "m"), (2,), "(east, north)")
        return cls(np.indices(extents).reshape(2, -1).T, steps[:, None] * np.eye(2, 3))

    @classmethod
    def from_positions(
        cls,
        positions: ArrayLike,
        *,
        tolerance: float | None = None,
        cell_size: float | None = None,
        site: Site | None = None,
    ) -> Self:
        """The lattice that surveyed positions lie on, with their `origin` and `residuals`.

        Parameters
        ----------
        positions : (n_antennas, 3) or (n_antennas, 2)
            Metres east, north and up.
        tolerance
            Metres that an antenna may be from its cell. The default is 5% of the distance to its
            nearest neighbour, or no limit with `cell_size`.
        cell_size
            Metres. Snap any layout to square cells of this size, instead of finding a lattice.
        site
            Where the array stands. With it, positions may be Earth-centred (ITRF).
        """
        surveyed = as_positions(positions, site)
        limit = None if tolerance is None else as_size("tolerance", tolerance, "m")
        if cell_size is None:
            fit = find_lattice(surveyed, limit)
        else:
            fit = snap_to_cells(surveyed, as_size("cell_size", cell_size, "m"), limit)
        return cls(fit.cells - fit.cells.min(axis=0), fit.basis)._surveyed_at(surveyed)

    def _surveyed_at(self, positions: FloatArray) -> Self:
        self._origin = (positions - self.positions).mean(axis=0)
        self._residuals = positions - self.positions - self._origin
        return self

    @property
    def cells(self) -> IntArray:
        return frozen(self._cells.view())

    @property
    def basis(self) -> FloatArray:
        return frozen(self._basis.view())

    @property
    def positions(self) -> FloatArray:
        """(n_antennas, 3) metres east, north and up: `cells @ basis`."""
        return self._cells @ self._basis

    @property
    def shape(self) -> Shape:
        """How many cells the antennas span on each axis."""
        return self._shape

    @property
    def n_antennas(self) -> int:
        return len(self._cells)

    @property
    def origin(self) -> FloatArray:
        """(3,) metres: where cell zero lies in the frame of the surveyed positions."""
        return self._origin.copy()

    @property
    def residuals(self) -> FloatArray:
        """(n_antennas, 3) metres: the surveyed positions less `origin + positions`."""
        return self._residuals.copy()

    def position_loss(self, frequency: float, directions: ArrayLike | None = None) -> float:
        """The largest share of a source's power that the residuals lose at a frequency in Hz.

        It is the worst over `directions`, by default the whole sky.
        """
        sky = direction_tiling(0.1) if directions is None else as_directions(directions)
        return self._position_loss(as_frequency(frequency), sky)

    def _position_loss(self, hertz: float, offsets: FloatArray) -> float:
        """For directions less any phase centre."""
        kept = [steering_vectors(self._residuals, hertz, s[None]).mean() for s in offsets]
        return max(0.0, float(1 - np.abs(kept).min() ** 2))

    def __repr__(self) -> str:
        return f"<AntennaArray: {self.n_antennas} antennas on {'×'.join(map(str, self.shape))}>"


def as_array(array: Any) -> AntennaArray:
    if not isinstance(array, AntennaArray):
        raise TypeError(
            f"array must be an AntennaArray, got {type(array).__name__}; "
            "AntennaArray.from_positions builds one"
        )
    return array


def as_positions(positions: AntennaArray | ArrayLike, site: Site | None = None) -> FloatArray:
    """(n_antennas, 3) metres. An array that was fitted gives its surveyed positions."""
    if isinstance(positions, AntennaArray):
        return positions.origin + positions.positions + positions.residuals
    metres = as_real("positions", positions, "m")
    if metres.ndim != 2 or len(metres) == 0 or metres.shape[1] not in (2, 3):
        raise ValueError(f"positions must have shape (n_antennas, 2 or 3), got {metres.shape}")
    check_limit("the number of antennas", len(metres), MAX_ANTENNAS)
    if metres.shape[1] == 3 and is_earth_centred(metres):
        if site is None:
            raise ValueError(
                "positions must be metres east, north and up, and these are Earth-centred; "
                f"give {option('site')} to have them converted"
            )
        return local_positions(site, metres)
    return np.pad(metres, ((0, 0), (0, 3 - metres.shape[1])))


def off_lattice(positions: FloatArray) -> AntennaArray:
    """Plain positions in the form of an array: all on one cell, with the rest as residuals."""
    return AntennaArray(np.zeros((len(positions), 1)), np.eye(1, 3))._surveyed_at(positions)


def cell_offsets(array: AntennaArray) -> IntArray:
    """The cells, moved so that each axis starts at zero."""
    offsets: IntArray = array.cells - array.cells.min(axis=0)
    return offsets


def path_turns(vectors: FloatArray, frequencies: ArrayLike, directions: FloatArray) -> FloatArray:
    """(..., n_directions, n_vectors) turns of phase that a source gains along each vector."""
    return np.multiply.outer(frequencies, directions @ vectors.T / SPEED_OF_LIGHT)


def steering_vectors(positions: FloatArray, frequencies: ArrayLike, directions: FloatArray) -> Any:
    """(..., n_directions, n_antennas) voltages of unit sources."""
    return np.exp(2j * np.pi * path_turns(positions, frequencies, directions))
