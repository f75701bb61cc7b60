"""Checks of the arguments that both engines take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.backends.plan import Resources
from gpubeam.backends.threads import usable_cores
from gpubeam.checks import MAX_TABLE_BYTES, as_complex, as_count, as_flag, broadcast, check_limit
from gpubeam.dtypes import ComplexArray
from gpubeam.formats import Layout, as_axes

BUSY = (
    "this engine is processing a block on another thread, and blocks must come in order; "
    "give each thread an engine of its own"
)


def make_layout(
    sample_format: str,
    axes: Sequence[str],
    n_channels: int,
    n_pol: int,
    n_antennas: int,
    conjugate: bool,
) -> Layout:
    n_pol, conjugate = as_count("n_pol", n_pol, limit=2), as_flag("conjugate", conjugate)
    return Layout(sample_format, as_axes(axes), n_channels, n_pol, n_antennas, conjugate)


def make_resources(
    threads: int | None, device: Any, fused: bool, self_check: bool, tile_bytes: int | None
) -> Resources:
    return Resources(
        usable_cores() if threads is None else as_count("threads", threads, limit=1024),
        None if device is None else as_count("device", getattr(device, "id", device), minimum=0),
        as_flag("fused", fused),
        as_flag("self_check", self_check),
        None if tile_bytes is None else as_count("tile_bytes", tile_bytes, limit=2**32),
    )


def as_gains(gains: ArrayLike | None, layout: Layout, weights: Any = 1.0) -> ComplexArray:
    """Complex64 (channel or 1, pol, antenna) gains times `weights`."""
    values = as_complex("gains", 1 if gains is None else gains)
    shape = (layout.n_channels, layout.n_pol, layout.n_antennas)
    full = broadcast("gains", values, shape, "(channel, pol, antenna)")
    full = full[:1] if full.strides[0] == 0 else full
    check_limit("the gains' size in bytes", 8 * full.size, MAX_TABLE_BYTES)
    largest = np.abs(values).max()
    if largest > 1e18:
        raise ValueError(f"gains must be small enough to square in float32, got {largest:.3g}")
    weighted = np.empty(full.shape, np.complex64)
    np.multiply(full, weights, out=weighted)
    return weighted
