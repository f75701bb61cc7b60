"""Calibration on point sources of known direction and unknown flux, by StEFCal."""

import numpy as np

from gpubeam.calibration.fitting import (
    GainFit,
    SourceModel,
    fit_fluxes,
    norms,
    ratio,
    relative_change,
    select,
    sum_of_squares,
    tolerance,
    top_eigenvector,
)
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, steering_vectors

MAX_STEPS = 400
SHORT_BASELINE = 4.0  # wavelengths, below which the Galaxy may outshine the sources
LEAST_KEPT = 0.1  # of each input's baselines, for the short ones to be left out


class SourceSolver:
    def __init__(self, positions: FloatArray, sources: SourceModel) -> None:
        self.positions = positions - positions.mean(axis=0)  # those to which the phases refer
        self._lengths = np.linalg.norm(positions[:, None] - positions, axis=2)
        self.sources: SourceModel | None = sources

    def solve(
        self,
        coefficients: ComplexArray,
        live: BoolArray,
        frequencies: FloatArray,
        start: ComplexArray | None,
    ) -> list[GainFit]:
        """The fit from `start`, or else one for each source that may be the brightest.

        Short baselines are left out if they fit worse, and spoil the fit of the long ones.
        """
        assert self.sources is not None
        candidates = self.sources.candidates
        fields = steering_vectors(self.positions, frequencies, self.sources.points).swapaxes(1, 2)
        fields = np.ascontiguousarray(fields, coefficients.dtype)
        pairs = live[:, :, None] & live[:, None] & ~np.eye(live.shape[1], dtype=bool)

        def fit_all(problem: _Problem) -> tuple[list[GainFit], GainFit]:
            starts = problem.starts(candidates) if start is None else [start]
            fits = [problem.fit(own) for own in starts]
            return fits, select(fits, np.argmin([own.residual for own in fits], axis=0))

        fits, fit = fit_all(_Problem(coefficients, pairs, fields))

        long = pairs & (
            self._lengths > SHORT_BASELINE * SPEED_OF_LIGHT / frequencies[:, None, None]
        )
        n_long, n_all = long.sum(axis=2), pairs.sum(axis=2)
        n_short = (n_all - n_long).sum(axis=1) / 2
        can_cut = ((n_long >= np.maximum(6, LEAST_KEPT * n_all)) | ~live).all(axis=1) & (
            n_short > 0
        )
        if not can_cut.any():
            return fits
        cut = _Problem(coefficients, long, fields)
        on_long = sum_of_squares(cut.left_over(fit.responses, fit.fluxes))
        share_on_short = (fit.residual - on_long) / fit.residual.clip(1e-300)
        fair_share = 2 * n_short / n_all.sum(axis=1).clip(1)
        can_cut &= share_on_short > fair_share * (
            1 + 4 * np.sqrt((1 - fair_share) / n_short.clip(1))
        )
        if not can_cut.any():
            return fits
        others, other = fit_all(cut)
        # On a sky that the model suits, each parameter would lower χ² by about 1 at most.
        gain = (on_long - other.residual) * other.freedom / other.residual.clip(1e-300)
        is_cut = can_cut & (gain > 2 * other.n_parameters)
        return [select(pair, is_cut.astype(int)) for pair in zip(fits, others, strict=True)]


class _Problem:
    """The model is m = Σ_k S_k f_k f_kᴴ, for `fields` f (problem, antenna, source)."""

    def __init__(self, coefficients: ComplexArray, used: BoolArray, fields: ComplexArray) -> None:
        self._weights = used.astype(coefficients.real.dtype)
        self._coefficients, self._fields = coefficients * self._weights, fields

    def starts(self, candidates: IntArray) -> list[ComplexArray]:
        """Responses that take the brightest thing in the data for each of these sources."""
        start = top_eigenvector(self._coefficients) * self._weights.any(axis=2)
        return [start * self._fields[:, :, source].conj() for source in candidates]

    def fit(self, start: ComplexArray) -> GainFit:
        """Alternates a linear fit of the fluxes with StEFCal's step, which is averaged every
        second time with the one before, since undamped it oscillates."""
        matrix, weights, fields = self._coefficients, self._weights, self._fields
        responses = ratio(start, norms(start)).astype(matrix.dtype) * weights.any(axis=2)
        fluxes = np.zeros((len(start), fields.shape[2]))
        has_settled, active = np.zeros(len(start), bool), np.arange(len(start))
        crossed = (fields.conj()[..., None] * fields[:, :, None]).reshape(*start.shape, -1)
        for step in range(MAX_STEPS):
            old = responses[active]
            seen, squares = old[..., None] * fields, np.abs(old[..., None]) ** 2
            matched = matrix @ seen
            overlaps = (weights @ (squares * crossed).view(weights.dtype)).view(matrix.dtype)
            overlaps = (overlaps * crossed.conj()).real.reshape(*fields.shape, -1)
            fluxes[active] = own = fit_fluxes(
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
        left = self.left_over(responses, fluxes)
        residual = sum_of_squares(left)
        rival = top_eigenvector(left)[..., None]
        eigenvalues = (rival.conj() * (left @ rival)).real.sum(axis=(1, 2))
        return GainFit(
            responses=responses,
            residual=residual,
            total=sum_of_squares(self._coefficients),
            freedom=self._weights.sum(axis=(1, 2), dtype=float) / 2 - n_parameters,
            n_parameters=n_parameters,
            has_settled=has_settled,
            source_residual=residual,
            fluxes=fluxes,
            rival=eigenvalues / (norms(responses)[:, 0] ** 2).clip(1e-30),
            rival_evenness=_evenness(rival[..., 0], n_inputs),
        )

    def left_over(self, responses: ComplexArray, fluxes: FloatArray) -> ComplexArray:
        """The coefficients less the model."""
        seen = responses[..., None] * self._fields
        model = (seen * fluxes[:, None].astype(self._weights.dtype)) @ seen.conj().swapaxes(1, 2)
        model *= self._weights
        return np.asarray(np.subtract(self._coefficients, model, out=model))


def _evenness(vectors: ComplexArray, n_inputs: IntArray) -> FloatArray:
    """The root of the share of the inputs that take part in each unit vector."""
    return np.asarray((n_inputs * (np.abs(vectors) ** 4).sum(axis=1)).clip(1) ** -0.5)
