"""Opens a CUDA back end only after a small copy of it has agreed with `numpy`."""

import math
import warnings
from dataclasses import replace
from typing import TypeVar

import cupy

from gpubeam.backends.comparison import (
    Mismatch,
    compare_beams,
    compare_first_channels,
    compare_integer_pairs,
    compare_pairs,
    compare_tied,
)
from gpubeam.backends.cuda.backend import CudaBackend
from gpubeam.backends.cuda.chain_sizes import specialize_chain
from gpubeam.backends.cuda.integer_pairs import CudaIntegerPairs
from gpubeam.backends.cuda.nufft_sizes import MOST_SHARED_BYTES
from gpubeam.backends.cuda.pairs import CudaPairs
from gpubeam.backends.cuda.specialization import (
    MIN_CELLS,
    describe_general_path,
    specialize,
    specialize_upchannelizer,
)
from gpubeam.backends.cuda.tied import CudaTied
from gpubeam.backends.integer_pairs import suits_integers
from gpubeam.backends.plan import TILE_BYTES, PairPlan, Plan, Resources, channel_unit
from gpubeam.samples import Layout
from gpubeam.weights import nufft
from gpubeam.weights.shaping import Shaper

MANY_BEAMS = 2**16  # FFT beams of all fine channels, from which the general path gets a warning
TRIAL_AVERAGE = 3  # samples: the fewest that give an average a start, a middle and an end
_AnyPlan = TypeVar("_AnyPlan", bound=Plan)
_FAILURES = (cupy.cuda.compiler.CompileException, Mismatch)


def open_checked(plan: Plan, resources: Resources, shaper: Shaper) -> CudaBackend:
    if resources.fused and _is_large(plan) and (cost := describe_general_path(plan)):
        warnings.warn(f"the GPU takes the general path, since {cost}", RuntimeWarning, stacklevel=6)
    can_fuse = specialize(plan) or specialize_upchannelizer(plan) or nufft.suits(plan.grid)
    if resources.fused and can_fuse:
        try:
            # Even beside a chain these kernels are needed, for blocks with other strides.
            _check(plan, replace(resources, chained=False), shaper)
            return _open_with_any_chain(plan, resources, shaper)
        except _FAILURES as error:
            _warn_of_failure("so the general path is used", error)
    resources = replace(resources, fused=False)
    _check(plan, resources, shaper)
    return CudaBackend(plan, resources)


def _is_large(plan: Plan) -> bool:
    """Whether the general path is worth a warning. A small lattice has no other."""
    n_beams = plan.layout.n_channels * plan.n_fine * plan.grid.size
    return n_beams >= MANY_BEAMS and math.prod(plan.grid.extents) >= MIN_CELLS


def _open_with_any_chain(plan: Plan, resources: Resources, shaper: Shaper) -> CudaBackend:
    if specialize_chain(plan, MOST_SHARED_BYTES):
        try:
            _check_chain(plan, resources, shaper)
            return CudaBackend(plan, resources)
        except _FAILURES as error:
            _warn_of_failure("so fine channels go through the GPU's memory", error)
    return CudaBackend(plan, replace(resources, chained=False))


def _warn_of_failure(outcome: str, error: Exception) -> None:
    warnings.warn(f"a fused CUDA kernel failed, {outcome}: {error}", RuntimeWarning, stacklevel=7)


def open_checked_tied(layout: Layout, resources: Resources) -> CudaTied:
    if resources.self_check:
        small = replace(layout, n_channels=min(layout.n_channels, 2))
        trial = CudaTied(small, resources)
        # The kernel has a loop for each even number of beams.
        compare_tied(trial, small, range(2, trial.sizes.beams + 1, 2))
    return CudaTied(layout, resources)


def on_chosen_device(resources: Resources) -> Resources:
    """With the current GPU written in, if none was named."""
    return replace(resources, device=cupy.cuda.Device(resources.device).id)


def open_checked_pairs(plan: PairPlan, resources: Resources) -> CudaPairs:
    if resources.fused and suits_integers(plan):
        try:
            _check_integer_pairs(plan, resources)
            return CudaIntegerPairs(plan, resources)
        except (*_FAILURES, cupy.cuda.cublas.CUBLASError) as error:
            message = f"the GPU failed to correlate integers, so it uses slower floats: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=8)
    if resources.self_check:
        compare_pairs(CudaPairs(*_made_small(plan, resources)))
    return CudaPairs(plan, resources)


def _check_integer_pairs(plan: PairPlan, resources: Resources) -> None:
    if resources.self_check:
        small, small_tiles = _made_small(plan, resources)
        trial = CudaIntegerPairs(replace(small, time_average=TRIAL_AVERAGE), small_tiles)
        compare_integer_pairs(trial)
        compare_pairs(trial)


def _check(plan: Plan, resources: Resources, shaper: Shaper) -> None:
    if resources.self_check:
        compare_beams(CudaBackend(*_made_small(plan, resources)), shaper)


def _check_chain(plan: Plan, resources: Resources, shaper: Shaper) -> None:
    if resources.self_check:
        small, small_tiles = _made_small(plan, resources)
        all_channels = replace(small, layout=plan.layout)
        compare_first_channels(CudaBackend(all_channels, small_tiles), small, shaper)


def _made_small(plan: _AnyPlan, resources: Resources) -> tuple[_AnyPlan, Resources]:
    unit = channel_unit(plan.channel_average, plan.n_fine)
    layout = replace(plan.layout, n_channels=min(plan.layout.n_channels, max(2, unit)))
    small = replace(plan, layout=layout, time_average=min(plan.time_average, TRIAL_AVERAGE))
    return small, replace(resources, tile_bytes=min(resources.tile_bytes or TILE_BYTES, TILE_BYTES))
