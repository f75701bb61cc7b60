"""Snaps any layout to a fine lattice."""

import numpy as np

from gpubeam.checks import MAX_FFT_BEAMS, check_limit
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.lattice import LatticeFit
from gpubeam.names import option


def snap_to_cells(positions: FloatArray, cell_size: float, tolerance: float | None) -> LatticeFit:
    """Square cells along east and north, on the plane that fits the heights best.

    A third axis is added only if an antenna is more than half a cell off that plane.
    """
    centred = positions - positions.mean(axis=0)
    across = float(np.ptp(centred, axis=0).max()) / cell_size
    check_limit(
        "the width in cells", int(min(across, 1e18)), MAX_FFT_BEAMS, f"raise {option('cell_size')}"
    )
    # The cell's own size keeps a narrow layout from being given a wild slope across its width.
    moments = centred[:, :2].T @ centred / len(centred)
    slopes = np.linalg.solve(moments[:, :2] + cell_size**2 / 12 * np.eye(2), moments[:, 2])
    basis = cell_size * np.eye(3)
    basis[:2, 2] = cell_size * slopes
    coordinates = centred @ np.linalg.inv(basis)
    coordinates -= coordinates.min(axis=0)
    if np.ptp(coordinates[:, 2]) <= 1:
        coordinates, basis = coordinates[:, :2], basis[:2]
    cells = np.rint(coordinates).astype(int)
    left = centred - cells @ basis
    errors = np.linalg.norm(left - left.mean(axis=0), axis=1)
    fit = LatticeFit(cells, basis, errors, tolerance or np.inf)
    fit.check(f"lower {option('cell_size')} or raise {option('tolerance')}")
    return fit
