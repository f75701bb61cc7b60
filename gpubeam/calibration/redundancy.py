"""Calibration on a lattice, where all pairs on one baseline must see the same sky."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from gpubeam.calibration.fitting import (
    GainFit,
    SourceModel,
    ratio,
    relative_change,
    sum_of_squares,
    tolerance,
)
from gpubeam.calibration.gradients import LatticeSky, Pointed, least_gradient
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray, cell_offsets
from gpubeam.geometry.grid import lag_shape
from gpubeam.weights.lags import pair_lags

MAX_STEPS = 1000


class RedundantSolver:
    """With `sources`, they fix the phase gradients that redundancy leaves free."""

    def __init__(self, array: AntennaArray, sources: SourceModel | None) -> None:
        self._array = array
        self._cells = cell_offsets(array)
        self.positions = array.positions  # those to which the phases refer
        self.sources = sources
        n = array.n_antennas
        places, groups = np.unique(pair_lags(array), return_inverse=True)
        self._groups = groups.reshape(n, n)  # the zero baseline is group 0
        lags = np.column_stack(np.unravel_index(places, lag_shape(array)))
        self._lags = (
            (lags + np.array(array.shape) - 1) % lag_shape(array) - np.array(array.shape) + 1
        )
        pairs = (np.float32(self._groups.ravel() > 0), (self._groups.ravel(), np.arange(n * n)))
        self._adder = scipy.sparse.csr_array(pairs, (len(places), n * n))
        self._fft_shape = [scipy.fft.next_fast_len(length) for length in lag_shape(array)]
        self._checked: dict[bytes, bool] = {}
        if not self._is_determined(np.ones(n, bool)):
            raise ValueError(
                "this array has too few repeated baselines for redundancy to fix its gains; "
                "calibrate on sources"
            )

    def solve(
        self,
        coefficients: ComplexArray,
        live: BoolArray,
        frequencies: FloatArray,
        start: ComplexArray | None,
    ) -> list[GainFit]:
        """The fit from `start`, or else one for each way in which the sources may point it."""
        responses = (live if start is None else start * live).astype(coefficients.dtype)
        has_settled, active, matrix = np.zeros(len(live), bool), np.arange(len(live)), coefficients
        move = np.zeros_like(responses)
        for step in range(MAX_STEPS):
            old = responses[active]
            squares = np.abs(old) ** 2
            turned = matrix * old[:, None]
            sky, _ = self._sky(turned, old)
            numerator = np.vecdot(sky.take(self._groups, axis=1), turned)
            new = ratio(numerator, self._convolve(np.abs(sky) ** 2, squares)).astype(old.dtype)
            is_done = has_settled[active] = relative_change(old, new) < tolerance(matrix)
            move = (new - old) / 2 + (move / 2 if step > 3 else 0)
            responses[active] = old + move * ~is_done[:, None]
            if is_done.all():
                break
            if 4 * is_done.sum() >= len(is_done):
                active, matrix, move = active[~is_done], matrix[~is_done], move[~is_done]

        sky, weights = self._sky(coefficients * responses[:, None], responses)
        model = sky.take(self._groups, axis=1) * responses[:, :, None] * responses.conj()[:, None]
        counts = np.rint(self._correlate(live.astype(float)))
        n_axes = np.linalg.matrix_rank(self._cells - self._cells[0])
        n_parameters = (counts > 0).sum(axis=1) / 2 + live.sum(axis=1) - 1 - n_axes / 2
        total = sum_of_squares(coefficients * (self._groups > 0))
        residual = sum_of_squares(coefficients * (self._groups > 0) - model)
        fit = GainFit(
            responses=responses,
            residual=residual,
            total=total,
            freedom=counts.sum(axis=1) / 2 - n_parameters,
            n_parameters=n_parameters,
            has_settled=has_settled & [self._is_determined(own) for own in live],
            source_residual=np.zeros(len(live)),
            fluxes=np.zeros((len(live), 1)),
            rival=np.zeros(len(live)),
            rival_evenness=np.ones(len(live)),
        )
        if self.sources is None:
            gradients = np.array([least_gradient(own, self._cells) for own in responses])
            return [fit._replace(responses=self._tilted(responses, gradients))]

        skies = [
            LatticeSky(values, own, self._lags, self._array.basis, frequency, self.sources)
            for values, own, frequency in zip(sky, weights, frequencies, strict=True)
        ]
        ways = [own.point_each_way() if start is None else [own.point_again()] for own in skies]
        fits = []
        for way in zip(*ways, strict=True):
            pointed = Pointed._make(np.array(values) for values in zip(*way, strict=True))
            fits.append(
                fit._replace(
                    responses=self._tilted(responses, pointed.gradient),
                    source_residual=residual + pointed.residual,
                    fluxes=pointed.fluxes,
                    rival=pointed.rival,
                )
            )
        return fits

    def _tilted(self, responses: ComplexArray, gradients: FloatArray) -> ComplexArray:
        return np.asarray(responses * np.exp(1j * gradients @ self._cells.T))

    def _sky(
        self, turned: ComplexArray, responses: ComplexArray
    ) -> tuple[ComplexArray, FloatArray]:
        """Each baseline's best visibility, and its weight. `turned` is R_ab γ_b."""
        products = (turned * responses.conj()[:, :, None]).reshape(len(turned), -1, 1)
        components = products.view(products.real.dtype)
        if len(turned) > 16:  # Many small problems go in one product.
            sums = (self._adder @ products[..., 0].T).T
        else:
            sums = np.stack([self._adder @ own for own in components]).view(turned.dtype)[..., 0]
        weights = self._correlate(np.abs(responses) ** 2)
        weights *= weights > 1e-10 * weights.max(axis=1, keepdims=True)
        return ratio(sums, weights).astype(turned.dtype), weights

    def _transform(self, values: FloatArray, places: IntArray) -> ComplexArray:
        grids = np.zeros((len(values), *self._fft_shape))
        index: Any = (slice(None), *places.T)
        np.add.at(grids, index, values)
        return np.asarray(scipy.fft.rfftn(grids, axes=range(1, grids.ndim)))

    def _at(self, spectra: ComplexArray, places: IntArray) -> FloatArray:
        grids = scipy.fft.irfftn(spectra, self._fft_shape, axes=range(1, spectra.ndim))
        return np.asarray(grids[(slice(None), *places.T)])

    def _correlate(self, values: FloatArray) -> FloatArray:
        """Σ v_a v_b over the pairs on each baseline, and 0 for the zero baseline."""
        sums = self._at(np.abs(self._transform(values, self._cells)) ** 2, self._lags)
        sums[:, 0] = 0
        return sums

    def _convolve(self, on_baselines: FloatArray, values: FloatArray) -> FloatArray:
        """Σ_b y[cell_a - cell_b] v_b for each antenna."""
        first = self._transform(on_baselines, self._lags)
        second = self._transform(values, self._cells)
        return self._at(np.multiply(first, second), self._cells)

    def _is_determined(self, live: BoolArray) -> bool:
        """Whether only a phase and its gradients are left free, as the normal equations show."""
        if (key := live.tobytes()) not in self._checked:
            groups = self._groups[np.ix_(live, live)]
            n, is_used = len(groups), groups > 0
            sums = scipy.sparse.csr_array(
                (is_used.ravel() * 1.0, (groups.ravel(), np.arange(n).repeat(n))),
                (len(self._lags), n),
            )
            sums -= scipy.sparse.csr_array(
                (is_used.ravel() * 1.0, (groups.ravel(), np.tile(np.arange(n), n))), sums.shape
            )
            counts = np.bincount(groups.ravel(), minlength=len(self._lags)).clip(1)
            normal = (
                2 * (np.diag(is_used.sum(axis=1)) - is_used)
                - (sums.T @ (sums / counts[:, None])).toarray()
            )
            n_axes = np.linalg.matrix_rank(self._cells[live] - self._cells[live][:1]) if n else 0
            self._checked[key] = (
                n > 3 and (np.linalg.eigvalsh(normal) < 1e-8 * n).sum() <= 1 + n_axes
            )
        return self._checked[key]
