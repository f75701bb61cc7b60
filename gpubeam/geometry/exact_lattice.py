"""The lattice that exact positions generate, however few of its cells they fill.

It is Euclid's algorithm on vectors: each baseline is reduced against the basis until one of them
vanishes. That magnifies any error, so it serves only positions that are exact to their last digits.
"""

import itertools

import numpy as np

from gpubeam.dtypes import FloatArray, IntArray

MAX_CELLS = 2**21
ROUNDINGS = (1e-9, 1e-6, 1e-4, 1e-3)  # metres to which a table may give positions


def exact_lattice(positions: FloatArray, edges: FloatArray) -> tuple[IntArray, FloatArray] | None:
    """Cells and a basis, from short baselines `edges` that join all antennas."""
    edges = edges[np.argsort(np.linalg.norm(edges, axis=1), kind="stable")]
    for rounding in ROUNDINGS:
        basis = _generate(edges, rounding)
        if basis is None or not len(basis):
            continue
        cells = np.rint((positions - positions[0]) @ np.linalg.pinv(basis))
        design = np.column_stack([cells, np.ones(len(cells))])
        solution = np.linalg.lstsq(design, positions)[0]
        if np.abs(design @ solution - positions).max() <= rounding and not _is_rounding(basis):
            return cells.astype(int), solution[:-1]
    return None


def _is_rounding(basis: FloatArray) -> bool:
    """Any table in whole centimetres or millimetres is on a lattice, which is not the array's."""
    shortest = np.abs(basis[np.linalg.norm(basis, axis=1).argmin()])
    return any(
        np.allclose(np.sort(shortest), [0, 0, unit], atol=1e-6) for unit in (1e-2, 1e-3, 1e-4)
    )


def _generate(edges: FloatArray, rounding: float) -> FloatArray | None:
    basis: FloatArray = np.zeros((0, 3))
    extent = np.linalg.norm(edges, axis=1).max(initial=0)
    for count in range(len(edges)):
        left = edges[count] - np.rint(edges[count] @ np.linalg.pinv(basis)) @ basis
        if np.linalg.norm(left) <= 30 * rounding:
            continue
        basis = _reduce(np.vstack([basis, left]), 30 * rounding)
        if len(basis) > 3 or np.prod(1 + extent / np.linalg.norm(basis, axis=1)) > MAX_CELLS:
            return None
        # Fitting to every baseline so far keeps the errors from growing.
        steps = np.rint(edges[: count + 1] @ np.linalg.pinv(basis))
        if np.linalg.matrix_rank(steps) < len(basis):
            return None
        basis = np.linalg.lstsq(steps, edges[: count + 1])[0]
    return basis


def _reduce(vectors: FloatArray, smallest: float) -> FloatArray:
    """Shortens each vector by whole multiples of the others, and drops those that vanish."""
    for _ in range(200):
        vectors = vectors[np.linalg.norm(vectors, axis=1) > smallest]
        vectors = vectors[np.argsort(np.linalg.norm(vectors, axis=1))]
        before = np.linalg.norm(vectors, axis=1)
        for i in range(1, len(vectors)):
            nearest = np.rint(vectors[i] @ np.linalg.pinv(vectors[:i], rcond=1e-3))
            around = nearest + np.array(list(itertools.product((0, -1, 1), repeat=i)))
            choices = np.vstack([vectors[i], vectors[i] - around @ vectors[:i]])
            vectors[i] = choices[np.linalg.norm(choices, axis=1).argmin()]
            if np.linalg.norm(vectors[i]) < before[i] * (1 - 1e-9):
                break
        else:
            break
    return vectors
