"""Opens a CUDA back end only after a small copy of it has agreed with `numpy`."""

import warnings
from dataclasses import replace
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.cuda.backend import CudaBackend
from gpubeam.backends.cuda.specialization import specialize, specialize_upchannelizer
from gpubeam.backends.cuda.tied import CudaTied
from gpubeam.backends.host import HostBackend
from gpubeam.backends.host_tied import HostTied
from gpubeam.backends.numpy_transforms import NumpyTransforms
from gpubeam.backends.plan import TILE_BYTES, Plan, Resources, channel_unit
from gpubeam.dtypes import ComplexArray, Shape
from gpubeam.formats import Layout
from gpubeam.weights.shaping import Shaping

TOLERANCE = 1e-5  # of the peak
_ADVICE = "use backend='native', and report what `gpubeam selftest` prints"


def open_checked(plan: Plan, resources: Resources, shaping: Shaping) -> CudaBackend:
    if resources.fused and (specialize(plan) or specialize_upchannelizer(plan)):
        try:
            return _open(plan, resources, shaping)
        except (cupy.cuda.compiler.CompileException, _Mismatch) as error:
            message = f"a fused CUDA kernel failed, so the general path is used: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=5)
    return _open(plan, replace(resources, fused=False), shaping)


def open_checked_tied(layout: Layout, resources: Resources) -> CudaTied:
    if resources.self_check:
        small = replace(layout, n_channels=min(layout.n_channels, 2))
        steering = _noise(np.random.default_rng(1), (small.n_channels, small.n_antennas, 3))
        _compare(
            CudaTied(small, resources), HostTied("numpy", small, resources), small, 3, steering
        )
    return CudaTied(layout, resources)


class _Mismatch(RuntimeError):
    pass


def _open(plan: Plan, resources: Resources, shaping: Shaping) -> CudaBackend:
    if resources.self_check:
        unit = channel_unit(plan.channel_average, plan.n_fine)
        n_channels = min(plan.layout.n_channels, max(2, unit))
        layout = replace(plan.layout, n_channels=n_channels)
        small = replace(plan, layout=layout, time_average=min(plan.time_average, 3))
        modest = replace(resources, tile_bytes=min(resources.tile_bytes or TILE_BYTES, TILE_BYTES))
        expected = HostBackend("numpy", small, modest, NumpyTransforms(small, modest.threads))
        n_times = (small.time_average + small.pfb_taps) * small.n_fine + 1
        n_regridded = small.n_outputs * small.late_average
        _compare(CudaBackend(small, modest), expected, layout, n_times, shaping.head(n_regridded))
    return CudaBackend(plan, resources)


def _noise(generator: np.random.Generator, shape: Shape) -> ComplexArray:
    return generator.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _compare(backend: Any, reference: Any, layout: Layout, n_times: int, weights: Any) -> None:
    """Two blocks, to try the carry, a mask, and both widths of complex samples."""
    generator, shape = np.random.default_rng(0), tuple(layout.sizes.values())
    gains = _noise(generator, shape)
    for wide in (False, True):
        block = layout.pack(3 * _noise(generator, (n_times, *shape)))
        block = block.astype(np.complex128) if wide and block.dtype.kind == "c" else block
        mask = np.ones((n_times, layout.n_channels), bool)
        mask[0, 0] = wide
        found, wanted = (
            b.process(block, mask, None, None, gains, weights) for b in (backend, reference)
        )
        error, peak = np.abs(found - wanted).max(), np.abs(wanted).max()
        if not error <= TOLERANCE * peak:
            raise _Mismatch(
                f"on a test block the GPU differs from numpy by {error:.2g}, where the peak is "
                f"{peak:.2g}; {_ADVICE}"
            )
