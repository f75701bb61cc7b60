"""What both solvers take and give. Every array starts with an axis of independent problems."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray, IntArray

POWER_STEPS = 6  # toward a matrix's top eigenvector


class SourceModel(NamedTuple):
    """The points that stand for the listed sources.

    Where visibilities were turned with one source, the others may be smeared over several points.
    """

    points: FloatArray  # (n_points, 3) vectors east, north and up, less the phase centre's
    owners: IntArray  # (n_points,) the number of each one's source in the list
    centre_height: float = 0.0  # the upward component of the phase centre, if there is one

    @classmethod
    def of(cls, directions: FloatArray, centre: FloatArray | None = None) -> "SourceModel":
        owners = np.arange(len(directions))
        if centre is None:
            return cls(directions, owners)
        return cls(directions - centre, owners, float(centre[2]))

    def without(self, sources: Sequence[int]) -> "SourceModel":
        """The model less these sources, unless that leaves no candidate for the brightest."""
        is_kept = ~np.isin(self.owners, sources)
        if not is_kept[self.candidates].any():
            return self
        return self._replace(points=self.points[is_kept], owners=self.owners[is_kept])

    @property
    def heights(self) -> FloatArray:
        """Each point's upward component on the sky."""
        return self.points[:, 2] + self.centre_height

    @property
    def candidates(self) -> IntArray:
        """The points that may be the brightest in the data: those that are a whole source."""
        return np.flatnonzero(np.bincount(self.owners)[self.owners] == 1)


class GainFit(NamedTuple):
    """A model γ_a conj(γ_b) m_ab of the correlation coefficients R_ab."""

    responses: ComplexArray  # γ, (problem, antenna)
    residual: FloatArray  # Σ |R - model|² over the pairs a < b that were used
    total: FloatArray  # Σ |R|² over the same
    freedom: FloatArray  # complex degrees of freedom that are left
    n_parameters: FloatArray  # complex ones that were fitted
    has_settled: BoolArray
    # How well the listed sources fit with these responses. Without sources, all are zero.
    source_residual: FloatArray  # as `residual`
    fluxes: FloatArray  # (problem, source), such that a source is a share |γ|² flux of a power
    rival: FloatArray  # the flux of the strongest thing that they leave unexplained
    rival_evenness: FloatArray  # 1 if all inputs see that thing alike, and 1/√n if only one does


def select(fits: Sequence[GainFit], chosen: IntArray) -> GainFit:
    """For each problem, the fit that has this number."""
    places = np.indices(chosen.shape)
    return GainFit._make(np.stack(values)[(chosen, *places)] for values in zip(*fits, strict=True))


def fit_fluxes(normal: FloatArray, matched: FloatArray) -> FloatArray:
    """Least squares without a negative flux: a source that would have one is left out."""
    identity = np.eye(matched.shape[1])
    is_free = np.ones(matched.shape, bool)
    ridge = identity * (1e-9 * np.einsum("pkk->p", normal)[:, None, None] + 1e-30)
    while True:
        reduced = np.where(is_free[:, :, None] & is_free[:, None], normal + ridge, identity)
        fluxes = np.linalg.solve(reduced, (matched * is_free)[..., None])[..., 0]
        if not (fluxes < 0).any():
            return fluxes
        is_free &= fluxes >= 0


def whiten(visibilities: ComplexArray, live: BoolArray) -> tuple[ComplexArray, FloatArray]:
    """Correlation coefficients, zero on the diagonal and for inputs that are not `live`; and the
    inputs' powers, zero for one that has no power or a NaN."""
    power = np.nan_to_num(np.einsum("paa->pa", visibilities).real, posinf=0).clip(0).astype(float)
    is_finite = np.isfinite(visibilities)
    if not is_finite.all():
        # An input with NaNs spoils a whole row, and so one value in the row of each other input.
        power *= is_finite.mean(axis=2) > 0.5 * is_finite.mean(axis=(1, 2))[:, None]
        power *= (is_finite | (power == 0)[:, None]).all(axis=2)
        visibilities = np.where(is_finite, visibilities, 0)
    dtype = np.complex128 if power.shape[1] <= 64 else np.complex64  # Large arrays need the speed.
    scales = np.where(live & (power > 0), 1 / np.sqrt(power.clip(1e-300)), 0).astype(dtype).real
    coefficients = (visibilities * scales[:, :, None]).astype(dtype, copy=False)
    coefficients *= scales[:, None]
    np.einsum("paa->pa", coefficients)[...] = 0
    return coefficients, power


def tolerance(coefficients: ComplexArray) -> float:
    """The relative change at which an iteration has settled; float32 can stall at 1e-6."""
    return 1e-7 if coefficients.dtype == np.complex128 else 1e-5


def relative_change(old: ComplexArray, new: ComplexArray) -> FloatArray:
    return np.asarray(norms(new - old) / norms(new).clip(1e-30))[:, 0]


def ratio(numerator: ComplexArray, denominator: FloatArray) -> ComplexArray:
    """Zero where the denominator is."""
    return np.asarray(numerator * (1 / np.where(denominator > 1e-30, denominator, np.inf)))


def sum_of_squares(matrices: ComplexArray) -> FloatArray:
    """Over the pairs a < b of Hermitian matrices."""
    components = matrices.view(matrices.real.dtype)
    return np.asarray(np.einsum("pab,pab->pa", components, components).sum(axis=1, dtype=float) / 2)


def top_eigenvector(matrix: ComplexArray, n_steps: int = POWER_STEPS) -> ComplexArray:
    """A few steps of the power method, with a shift that keeps a negative one from winning."""
    components = matrix.view(matrix.real.dtype)
    brightest = np.einsum("pab,pab->pa", components, components).argmax(axis=1)
    vector = matrix[np.arange(len(matrix)), :, brightest]
    vector = ratio(vector, norms(vector))
    for _ in range(n_steps):
        product = (matrix @ vector[..., None])[..., 0]
        vector = product + vector * norms(product) / 2
        vector = ratio(vector, norms(vector))
    return vector


def norms(vectors: ComplexArray) -> FloatArray:
    """(problem, 1) the length of each vector."""
    return np.asarray(np.sqrt(np.vecdot(vectors, vectors).real)[:, None])


def kept_share(first: ComplexArray, second: ComplexArray) -> FloatArray:
    """The share of a source that one set of responses (..., antenna) keeps if the other is true."""
    products = first * second.conj()
    in_phase = np.abs(products).sum(axis=-1).clip(1e-30)
    return np.asarray((np.abs(products.sum(axis=-1)) / in_phase) ** 2)
