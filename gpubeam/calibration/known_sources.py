"""Calibration on point sources of known direction and unknown flux, by StEFCal."""

import numpy as np

from gpubeam.calibration.fitting import GainFit, ratio, relative_change, sum_of_squares, tolerance
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, steering_vectors

MAX_STEPS = 400
SHORT_BASELINE = 4.0  # wavelengths, below which the Galaxy may outshine the sources
LEAST_KEPT = 0.1  # of each input's baselines, for the short ones to be left out


class SourceSolver:
    def __init__(self, positions: FloatArray, sources: FloatArray) -> None:
        self._positions, self._sources = positions - positions.mean(axis=0), sources
        self._lengths = np.linalg.norm(positions[:, None] - positions, axis=2)

    def solve(
        self,
        coefficients: ComplexArray,
        live: BoolArray,
        frequencies: FloatArray,
        start: ComplexArray | None,
    ) -> GainFit:
        """Short baselines are left out if they fit worse, and spoil the fit of the long ones."""
        fields = steering_vectors(self._positions, frequencies, self._sources).swapaxes(1, 2)
        fields = np.ascontiguousarray(fields, coefficients.dtype)
        pairs = live[:, :, None] & live[:, None] & ~np.eye(live.shape[1], dtype=bool)
        whole = _Problem(coefficients, pairs, fields)
        fit, fluxes = whole.from_each_source() if start is None else whole.fit(start)

        long = pairs & (
            self._lengths > SHORT_BASELINE * SPEED_OF_LIGHT / frequencies[:, None, None]
        )
        n_long, n_all = long.sum(axis=2), pairs.sum(axis=2)
        n_short = (n_all - n_long).sum(axis=1) / 2
        can_cut = ((n_long >= np.maximum(6, LEAST_KEPT * n_all)) | ~live).all(axis=1) & (
            n_short > 0
        )
        if not can_cut.any():
            return fit
        cut = _Problem(coefficients, long, fields)
        on_long = cut.residual(fit.responses, fluxes)
        share_on_short = (fit.residual - on_long) / fit.residual.clip(1e-300)
        fair_share = 2 * n_short / n_all.sum(axis=1).clip(1)
        can_cut &= share_on_short > fair_share * (
            1 + 4 * np.sqrt((1 - fair_share) / n_short.clip(1))
        )
        if not can_cut.any():
            return fit
        other, _ = cut.from_each_source() if start is None else cut.fit(start)
        # On a sky that the model suits, each parameter would lower χ² by about 1 at most.
        gain = (on_long - other.residual) * other.freedom / other.residual.clip(1e-300)
        return _better(other, fit, can_cut & (gain > 2 * other.n_parameters))


def _better(first: GainFit, second: GainFit, is_first: BoolArray) -> GainFit:
    return GainFit(*(np.where(is_first, a.T, b.T).T for a, b in zip(first, second, strict=True)))


class _Problem:
    """The model is m = Σ_k S_k f_k f_kᴴ, for `fields` f (problem, antenna, source)."""

    def __init__(self, coefficients: ComplexArray, used: BoolArray, fields: ComplexArray) -> None:
        self._weights = used.astype(coefficients.real.dtype)
        self._coefficients, self._fields = coefficients * self._weights, fields

    def from_each_source(self) -> tuple[GainFit, FloatArray]:
        """The brightest source is found first. Then each of the known ones is tried as that one."""
        matrix, weights = self._coefficients, self._weights
        brightest = np.einsum("pab,pab->pa", matrix.real, matrix.real).argmax(axis=1)
        start = matrix[np.arange(len(matrix)), :, brightest]
        for _ in range(
            6
        ):  # toward the top eigenvector; the shift keeps a negative one from winning
            product = (matrix @ start[..., None])[..., 0]
            start = product + ratio(start, _norms(start)) * _norms(product) / 2
            start = ratio(start, _norms(start))
        start *= weights.any(axis=2)
        best, fluxes = self.fit(start * self._fields[:, :, 0].conj())
        for source in range(1, self._fields.shape[2]):
            other, other_fluxes = self.fit(start * self._fields[:, :, source].conj())
            is_better = other.residual < best.residual
            best = _better(other, best, is_better)
            fluxes = np.where(is_better[:, None], other_fluxes, fluxes)
        return best, fluxes

    def fit(self, start: ComplexArray) -> tuple[GainFit, FloatArray]:
        """Alternates a linear fit of the fluxes with StEFCal's step, which is averaged every
        second time with the one before, since undamped it oscillates."""
        matrix, weights, fields = self._coefficients, self._weights, self._fields
        responses = ratio(start, _norms(start)).astype(matrix.dtype) * weights.any(axis=2)
        fluxes = np.zeros((len(start), fields.shape[2]))
        has_settled, active = np.zeros(len(start), bool), np.arange(len(start))
        crossed = (fields.conj()[..., None] * fields[:, :, None]).reshape(*start.shape, -1)
        for step in range(MAX_STEPS):
            old = responses[active]
            seen, squares = old[..., None] * fields, np.abs(old[..., None]) ** 2
            matched = matrix @ seen
            overlaps = (weights @ (squares * crossed).view(weights.dtype)).view(matrix.dtype)
            overlaps = (overlaps * crossed.conj()).real.reshape(*fields.shape, -1)
            fluxes[active] = own = _fluxes(
                np.einsum("pa,pakl->pkl", squares[..., 0], overlaps),
                (seen.conj() * matched).real.sum(axis=1),
            )
            new = ratio(
                np.einsum("pk,pak->pa", own, fields.conj() * matched),
                np.einsum("pk,pakl,pl->pa", own, overlaps, own),
            )
            is_done = relative_change(old, new) < tolerance(matrix)
            has_settled[active] = is_done
            responses[active] = np.where(
                is_done[:, None], old, (old + new) / 2 if step % 2 else new
            )
            if is_done.all():
                break
            if 2 * is_done.sum() >= len(is_done):
                active, matrix, weights = active[~is_done], matrix[~is_done], weights[~is_done]
                fields, crossed = fields[~is_done], crossed[~is_done]
        n_inputs = self._weights.any(axis=2).sum(axis=1)
        n_parameters = n_inputs - 1 + fields.shape[2] / 2
        fit = GainFit(
            responses=responses,
            residual=self.residual(responses, fluxes),
            total=sum_of_squares(self._coefficients),
            freedom=self._weights.sum(axis=(1, 2), dtype=float) / 2 - n_parameters,
            n_parameters=n_parameters,
            has_settled=has_settled,
        )
        return fit, fluxes

    def residual(self, responses: ComplexArray, fluxes: FloatArray) -> FloatArray:
        seen = responses[..., None] * self._fields
        model = (seen * fluxes[:, None].astype(self._weights.dtype)) @ seen.conj().swapaxes(1, 2)
        model *= self._weights
        model -= self._coefficients
        return sum_of_squares(model)


def _norms(vectors: ComplexArray) -> FloatArray:
    return np.asarray(np.linalg.norm(vectors, axis=1, keepdims=True))


def _fluxes(normal: FloatArray, matched: FloatArray) -> FloatArray:
    """Least squares without a negative flux: a source that would have one is left out."""
    identity, is_free = np.eye(matched.shape[1]), np.ones(matched.shape, bool)
    ridge = identity * (1e-9 * np.einsum("pkk->p", normal)[:, None, None] + 1e-30)
    while True:
        reduced = np.where(is_free[:, :, None] & is_free[:, None], normal + ridge, identity)
        fluxes = np.linalg.solve(reduced, (matched * is_free)[..., None])[..., 0]
        if not (fluxes < 0).any():
            return fluxes
        is_free &= fluxes >= 0
