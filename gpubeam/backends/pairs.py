"""Streaming with no lattice: direct sums toward the beams, or visibilities of all pairs.

Both are real or complex GEMMs. A Hermitian matrix V is summed as the real matrix Re V + Im V, which
takes as many flops as one triangle of V; kernels/cuda/pairs.cuh has the mathematics.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpubeam.backends.base import Backend, Carry
from gpubeam.backends.plan import MEAN, SEPARATE, STOKES_LINEAR, PairPlan
from gpubeam.dtypes import ComplexArray
from gpubeam.weights.shaping import Shaping
from gpubeam.weights.steering import Steering

# One term c x_l x_rᴴ of a polarization product, as (l, r, c).
Term = tuple[int, int, complex]


def product_terms(products: int, n_pol: int) -> list[list[Term]]:
    total: list[Term] = [(pol, pol, 1) for pol in range(n_pol)]
    if products in (MEAN, SEPARATE):
        return [total] if products == MEAN else [[term] for term in total]
    difference: list[Term] = [(0, 0, 1), (1, 1, -1)]
    crossed: list[list[Term]] = [[(0, 1, 1), (1, 0, 1)], [(0, 1, -1j), (1, 0, 1j)]]
    return (
        [total, difference, *crossed]
        if products == STOKES_LINEAR
        else [total, *crossed, difference]
    )


def plan_for(plan: PairPlan, shaping: Shaping) -> PairPlan:
    steering = shaping.regridding
    is_direct = isinstance(steering, Steering) and not steering.correlates
    n_beams = shaping.beam_shape[0] if is_direct else None
    return plan if n_beams == plan.n_direct_beams else replace(plan, n_direct_beams=n_beams)


class PairBackend(Backend):
    """Opens another back end within itself whenever new directions change what is summed."""

    path, has_nufft = "general", False

    def __init__(self, plan: PairPlan, open_inner: Callable[[PairPlan], Backend]) -> None:
        super().__init__(plan)
        self._plan, self._open_inner, self._inner = plan, open_inner, open_inner(plan)
        self.name = self._inner.name

    def process(
        self, voltages: Any, mask: Any, out: Any, stream: Any, gains: ComplexArray, shaping: Shaping
    ) -> Any:
        if (plan := plan_for(self._plan, shaping)) is not self._plan:
            # The open average's sums cannot be turned into the new ones, so its samples are lost.
            carry, inner = self._inner.save(), self._open_inner(plan)
            inner.restore(_emptied(carry, plan))
            self._plan, self._inner = plan, inner
        out = self._inner.process(voltages, mask, out, stream, gains, shaping)
        self.n_open, self.n_held = self._inner.n_open, self._inner.n_held
        return out

    def stage_gains(self, gains: ComplexArray) -> None:
        self._inner.stage_gains(gains)

    def stage_weights(self, shaping: Shaping) -> None:
        self._inner.stage_weights(shaping)

    def counts(self) -> Any:
        return self._inner.counts()

    def reset(self) -> None:
        super().reset()
        self._inner.reset()

    def save(self) -> Carry:
        return self._inner.save()

    def restore(self, carry: Carry) -> None:
        is_stale = carry.sums is not None and carry.sums.shape[2] != self._plan.width
        self._inner.restore(_emptied(carry, self._plan) if is_stale else carry)
        self.n_open, self.n_held = self._inner.n_open, self._inner.n_held


def _emptied(carry: Carry, plan: PairPlan) -> Carry:
    sums = None if carry.sums is None else np.zeros((*carry.sums.shape[:2], plan.width))
    return replace(carry, sums=sums, counts=np.zeros_like(carry.counts))
