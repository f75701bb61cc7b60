"""Finds the lattice that surveyed positions lie on.

The edges of a minimum spanning tree generate the lattice, and are short enough to be rounded to
whole steps. The basis grows one edge at a time, by whichever edge puts most antennas on it.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpubeam.dtypes import BoolArray, FloatArray, IntArray
from gpubeam.geometry.exact_lattice import MAX_CELLS, exact_lattice
from gpubeam.names import option

DEFAULT_TOLERANCE = 0.05  # of the shortest basis vector
LOOSEST_SEARCH = 0.2  # likewise; with more, a whole step could pass for an error
MAX_SUBDIVISION = 8
MAX_CANDIDATES = 12


class OffLattice(ValueError):
    """Its arguments are the index of the antenna that fits worst, what is wrong, and advice."""

    def describe(self, names: Sequence[str] | None = None, *, with_advice: bool = True) -> str:
        antenna, fault, advice = self.args
        name = f" ({names[antenna]!r})" if names else ""
        return (
            f"positions fit no lattice: antenna {antenna}{name} {fault}"
            + f"; {advice}" * with_advice
        )

    def __str__(self) -> str:
        return self.describe()


@dataclass(frozen=True)
class LatticeFit:
    cells: IntArray
    basis: FloatArray
    errors: FloatArray  # each antenna's distance from its cell
    tolerance: float

    @property
    def n_fitted(self) -> int:
        return int((self.errors <= self.tolerance).sum())

    @property
    def size(self) -> float:
        """The number of cells in its box."""
        return float(np.prod(np.ptp(self.cells, axis=0) + 1.0))

    def check(self, advice: str) -> None:
        if self.n_fitted < len(self.errors):
            worst = int(self.errors.argmax())
            raise OffLattice(
                worst,
                f"is {self.errors[worst]:.3g} m from its cell, and the tolerance is "
                f"{self.tolerance:.3g} m",
                advice,
            )


def find_lattice(positions: FloatArray, tolerance: float | None) -> LatticeFit:
    search = _Search(positions - positions.mean(axis=0))
    best = first = search.grow(tolerance)
    n_strays = len(positions) - first.n_fitted
    # With a few strays among many, a finer lattice would only hide a mistake in the table.
    may_be_sparse = n_strays > len(positions) // 10 or len(positions) < 12
    if n_strays or tolerance is None:
        found = exact_lattice(search.positions, search.edges) if first.errors.max() > 1e-9 else None
        exact = None if found is None else search.exactly(*found, first.tolerance)
        if exact is not None and (may_be_sparse if n_strays else exact.size <= 16 * first.size):
            best = exact
    if best.n_fitted < len(positions):
        largest = np.inf if may_be_sparse else 1.3 * first.size
        best = search.try_other_tolerances(tolerance, largest) or best
    best.check(
        f"correct it, give {option('cell_size')} to snap the layout to a fine grid, or form beams "
        "from the plain positions"
    )
    if len(best.basis) == 0:
        return LatticeFit(
            np.zeros((len(positions), 1), int), np.eye(1, 3), best.errors, best.tolerance
        )
    return LatticeFit(*_tidy(best.cells, best.basis), best.errors, best.tolerance)


def _norm(vectors: FloatArray) -> FloatArray:
    lengths: FloatArray = np.linalg.norm(vectors, axis=-1)
    return lengths


def _round(vectors: FloatArray, basis: FloatArray) -> tuple[IntArray, FloatArray]:
    """Whole steps along the basis, and what is left of each vector."""
    steps = np.rint(vectors @ np.linalg.pinv(basis)).astype(int)
    return steps, vectors - steps @ basis


def _spanning_tree(positions: FloatArray) -> tuple[list[int], list[int]]:
    """Antennas after the first, in the order that Prim's method joins them, and their parents."""
    outside = np.arange(1, len(positions))
    points = positions[1:].T.copy()
    distances, nearest = np.full(len(outside), np.inf), np.zeros(len(outside), int)
    children: list[int] = []
    parents, latest = [], 0
    for n in range(len(outside), 0, -1):
        squares = ((points[:, :n] - positions[latest, :, None]) ** 2).sum(axis=0)
        nearest[:n][squares < distances[:n]] = latest
        np.minimum(squares, distances[:n], out=distances[:n])
        i = distances[:n].argmin()
        latest = int(outside[i])
        children.append(latest)
        parents.append(int(nearest[i]))
        for table in (outside, points.T, distances, nearest):
            table[i] = table[n - 1]
    return children, parents


class _Search:
    def __init__(self, positions: FloatArray) -> None:
        self.positions = positions
        self.children, self.parents = _spanning_tree(positions)
        self.edges = positions[self.children] - positions[self.parents]
        lengths = _norm(self.edges)
        apart = lengths[lengths > 1e-9]
        self.spacing = float(np.median(apart)) if apart.size else 1.0

    def grow(self, tolerance: float | None) -> LatticeFit:
        best = self.fit(np.zeros((0, 3)), tolerance)
        while best.n_fitted < len(self.positions):
            fits = [self.fit(basis, tolerance) for basis in self.larger_lattices(best)]
            better = max(fits, key=lambda fit: fit.n_fitted, default=best)
            # Any stray antenna could be explained by an axis of its own, so ask for more than that.
            least_gain = 1 if best.n_fitted < 4 else max(2, best.n_fitted // 10)
            if better.n_fitted < best.n_fitted + least_gain:
                break
            best = better
        return replace(best, tolerance=tolerance or self._stated(best))

    def _stated(self, fit: LatticeFit) -> float:
        """The default tolerance. A fit that failed may have cells far larger than the spacing."""
        has_failed = fit.n_fitted < len(self.positions)
        return min(fit.tolerance, DEFAULT_TOLERANCE * self.spacing) if has_failed else fit.tolerance

    def exactly(self, cells: IntArray, basis: FloatArray, tolerance: float) -> LatticeFit | None:
        cells, basis = _tidy(cells, basis)
        left = self.positions - cells @ basis
        fit = LatticeFit(cells, basis, _norm(left - left.mean(axis=0)), tolerance)
        return fit if fit.size <= MAX_CELLS else None

    def try_other_tolerances(self, tolerance: float | None, largest: float) -> LatticeFit | None:
        """Which lattice grows depends on the tolerance, so this takes the closest fit of several.

        By default an antenna may then be off by 5% of the way to its nearest neighbour, as an
        outrigger on uneven ground is, but by no more than a fifth of a cell.
        """
        gaps = np.full(len(self.positions), np.inf)
        for ends in (self.children, self.parents):
            np.minimum.at(gaps, ends, _norm(self.edges))
        fits = []
        for share in np.geomspace(0.005, 0.12, 12):
            fit = self.grow(share * self.spacing)
            cell = _norm(fit.basis).min(initial=np.inf)
            allowed = tolerance or DEFAULT_TOLERANCE * np.maximum(gaps, cell)
            is_close = (fit.errors <= np.minimum(allowed, LOOSEST_SEARCH * cell)).all()
            if len(fit.basis) and is_close and fit.size <= largest:
                fits.append(replace(fit, tolerance=float(fit.errors.max())))
        return min(fits, key=lambda fit: (round(fit.tolerance, 6), fit.size), default=None)

    def fit(self, basis: FloatArray, given: float | None) -> LatticeFit:
        """Refines a basis, and puts each antenna in a cell."""
        shortest = _norm(basis).min() if len(basis) else self.spacing
        tolerance = given or DEFAULT_TOLERANCE * float(shortest)
        tolerance = min(tolerance, LOOSEST_SEARCH * float(shortest))
        steps, left = _round(self.edges, basis)
        joined = _norm(left) <= 3 * tolerance
        # Antennas that whole steps join form a group, and each group has an origin of its own.
        cells = np.zeros((len(self.positions), len(basis)), int)
        groups = np.arange(len(self.positions))
        for edge in np.flatnonzero(joined):
            child, parent = self.children[edge], self.parents[edge]
            cells[child], groups[child] = cells[parent] + steps[edge], groups[parent]
        basis = self._refine(basis, cells, groups, np.ones(len(cells), bool))
        fitted = groups == np.bincount(groups).argmax()
        origin = np.median((self.positions - cells @ basis)[fitted], axis=0)
        for slack in (3, 2, 1):
            cells, left = _round(self.positions - origin, basis)
            fitted = _norm(left) <= max(slack * tolerance, _norm(left).min())
            basis = self._refine(basis, cells, np.zeros_like(groups), fitted)
            origin = (self.positions - cells @ basis)[fitted].mean(axis=0)
        return LatticeFit(cells, basis, _norm(self.positions - origin - cells @ basis), tolerance)

    def _refine(
        self, basis: FloatArray, cells: IntArray, groups: IntArray, used: BoolArray
    ) -> FloatArray:
        """The basis after a least-squares correction."""
        table = np.hstack([cells, self.positions - cells @ basis])[used]
        groups = groups[used]
        totals = np.stack([np.bincount(groups, column) for column in table.T], axis=1)
        table -= totals[groups] / np.bincount(groups)[groups, None]
        refined: FloatArray = basis + np.linalg.pinv(table[:, :-3]) @ table[:, -3:]
        return refined

    def larger_lattices(self, fit: LatticeFit) -> Iterator[FloatArray]:
        """Bases that hold the lattice of `fit` and one edge that it lacks."""
        left = _round(self.edges, fit.basis)[1]
        left = left[np.argsort(_norm(left), kind="stable")]
        left = left[_norm(left) > 2 * fit.tolerance]
        clusters: list[FloatArray] = []
        while len(left) and len(clusters) < 8 * MAX_CANDIDATES:
            signs = np.sign(left @ left[0])[:, None]
            alike = _norm(left * signs - left[0]) <= 3 * fit.tolerance
            alike &= signs[:, 0] != 0
            clusters.append((left * signs)[alike])
            left = left[~alike]
        for cluster in sorted(clusters, key=len, reverse=True)[:MAX_CANDIDATES]:
            basis = _with_vector(fit.basis, np.median(cluster, axis=0), 2 * fit.tolerance)
            if basis is not None and _norm(basis).min() > self.spacing / (MAX_SUBDIVISION + 0.5):
                yield basis


def _with_vector(basis: FloatArray, vector: FloatArray, slack: float) -> FloatArray | None:
    """A basis for the lattice that also holds `vector`: one more axis, or smaller cells."""
    coordinates = vector @ np.linalg.pinv(basis)
    if _norm(vector - coordinates @ basis) > slack:
        return _shorten(np.vstack([basis, vector]))
    for divisor in range(2, MAX_SUBDIVISION + 1):
        steps = np.rint(coordinates * divisor).astype(int)
        if _norm(vector - steps @ basis / divisor) <= slack / np.sqrt(divisor) and steps.any():
            generators = np.vstack([divisor * np.eye(len(basis), dtype=int), steps])
            return _shorten(_independent(generators) @ basis / divisor)
    return None


def _independent(rows: IntArray) -> IntArray:
    """k integer vectors that generate the same lattice as these k + 1, by Euclid's method."""
    for k in range(rows.shape[1]):
        while rows[-1, k]:
            rows[k] -= rows[k, k] // rows[-1, k] * rows[-1]
            rows[[k, -1]] = rows[[-1, k]]
    return rows[:-1]


def _shorten(basis: FloatArray) -> FloatArray:
    """Gauss's reduction, after which rounding finds the nearest cell."""
    for _ in range(16):
        for i, j in itertools.permutations(range(len(basis)), 2):
            basis[i] -= np.rint(basis[i] @ basis[j] / (basis[j] @ basis[j])) * basis[j]
    return basis


def _tidy(cells: IntArray, basis: FloatArray) -> tuple[IntArray, FloatArray]:
    """The same lattice in the smallest box, with axes nearest to east, north and up in turn."""
    cells, basis = cells.copy(), basis.copy()
    for _ in range(16):
        for i, j in itertools.permutations(range(len(basis)), 2):
            for sign in (1, -1):
                while np.ptp(cells[:, i] + sign * cells[:, j]) < np.ptp(cells[:, i]):
                    cells[:, i] += sign * cells[:, j]
                    basis[j] -= sign * basis[i]
    alignment = np.abs(basis) / _norm(basis)[:, None]
    order = np.lexsort((-alignment.max(axis=1), alignment.argmax(axis=1)))
    signs = np.sign(basis[np.arange(len(basis)), alignment.argmax(axis=1)]).astype(int)
    return (cells * signs)[:, order], (basis * signs[:, None])[order]
