"""Compares a back end with `numpy` on a few small blocks, before it is trusted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.backends.base import Backend
from gpubeam.backends.cpu.backend import HostBackend
from gpubeam.backends.cpu.numpy_transforms import NumpyTransforms
from gpubeam.backends.cpu.pairs import PairTransforms
from gpubeam.backends.cpu.tied import NumpyTied
from gpubeam.backends.plan import PairPlan, Plan, Resources
from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray, Shape
from gpubeam.geometry.directions import as_directions
from gpubeam.geometry.grid import lag_shape
from gpubeam.samples import Layout
from gpubeam.weights import nufft
from gpubeam.weights.shaping import Shaper, Shaping
from gpubeam.weights.steering import Steering, Visibilities

TOLERANCE = 1e-5  # of the peak


class Mismatch(RuntimeError):
    pass


def compare_beams(backend: Backend, shaper: Shaper) -> None:
    """Tries each route of regridding that `set_directions` could choose later."""
    plan, grid = backend.plan, backend.plan.grid
    shaper = shaper.head(plan.n_outputs * plan.late_average)
    shapings = [shaper.for_directions(None)] * 2
    if all(np.greater_equal(grid.fft_shape, lag_shape(grid.array))):
        scattered = as_directions([[0.31, -0.22], [-0.5, 0.1], [0.05, 0.83]])
        shapings[1:] = map(shaper.for_directions, (scattered, _product_grid(shaper)))
    pairs: list[tuple[Shaping, Shaping]] = list(zip(shapings, shapings, strict=True))
    if backend.has_nufft and nufft.suits(grid) and shapings[1].route == "gemm":
        pairs.append((shaper.by_nufft(scattered), shapings[1]))
    reference = HostBackend(plan, Resources(), NumpyTransforms(plan, 1))
    n_times = (2 * plan.time_average + plan.pfb_taps) * plan.n_fine + 1
    _compare(backend, reference, plan.layout, n_times, pairs, plan.tolerance, plan.n_fine)


def compare_first_channels(backend: Backend, first: Plan, shaper: Shaper) -> None:
    """For kernels that are compiled for their number of channels, and so have no small copy.

    `first` is the back end's plan with only its first few channels.
    """
    shaping = shaper.for_directions(None)
    reference = HostBackend(first, Resources(), NumpyTransforms(first, 1))
    n_times = (2 * first.time_average + first.pfb_taps) * first.n_fine + 1
    narrowed = _Narrowed(backend, first)
    _compare(narrowed, reference, first.layout, n_times, [(shaping, shaping)] * 2, first.tolerance)


@dataclass(frozen=True)
class _Narrowed:
    """Takes blocks of a few channels, and repeats them over all the channels of a back end."""

    backend: Backend
    few: Plan

    @property
    def name(self) -> str:
        return self.backend.name

    def process(
        self, block: Any, mask: Any, out: None, stream: None, gains: Any, shaping: Shaping
    ) -> Any:
        layout = self.backend.plan.layout
        repeats = np.arange(layout.n_channels) % self.few.layout.n_channels
        if "channel" in layout.axes:
            block = block.take(repeats, axis=layout.axes.index("channel"))
        found = self.backend.process(block, mask[:, repeats], out, stream, gains[repeats], shaping)
        return found[:, : self.few.n_outputs]


def compare_pairs(backend: Backend) -> None:
    plan = backend.plan
    assert isinstance(plan, PairPlan)
    n = plan.layout.n_antennas
    n_beams = plan.n_direct_beams or 3
    correlates = not plan.n_direct_beams
    table = _noise(np.random.default_rng(1), (plan.n_outputs * plan.late_average, n, n_beams))
    shapings = [Shaping((n_beams,), regridding=Steering(table, correlates))] * 2
    shapings += [Shaping((n, n), regridding=Visibilities())] * correlates
    reference = HostBackend(plan, Resources(), PairTransforms(plan, 1, "numpy"))
    n_times = (plan.time_average + plan.pfb_taps) * plan.n_fine + 1
    _compare(
        backend,
        reference,
        plan.layout,
        n_times,
        zip(shapings, shapings, strict=True),
        plan.tolerance,
        plan.n_fine,
    )


def compare_integer_pairs(backend: Backend) -> None:
    """Tries what only integer sums have: samples of the whole range, and sums that are settled.

    The averages must be of three samples or more.
    """
    plan, layout = backend.plan, backend.plan.layout
    assert isinstance(plan, PairPlan)
    reference = HostBackend(plan, Resources(), PairTransforms(plan, 1, "numpy"))
    shaping = Shaping((layout.n_antennas, layout.n_antennas), regridding=Visibilities())
    generator = np.random.default_rng(0)
    first, second, third = _noise(generator, (3, *layout.sizes.values()))
    average = plan.time_average
    # An average under three sets of gains, a whole one, and one that two blocks share.
    blocks = (1, first), (1, second), (2 * average - 1, third), (average - 1, third)
    for n_times, gains in blocks:
        block = generator.integers(-128, 128, layout.shape(n_times), np.int8)
        mask = np.ones((n_times, layout.n_channels), bool)
        mask[1:2, 0] = False
        found = backend.process(block, mask, None, None, gains, shaping)
        wanted = reference.process(block, mask, None, None, gains, shaping)
        _require_close(backend.name, found, wanted, TOLERANCE)


def compare_tied(backend: Any, layout: Layout, beam_counts: Iterable[int] = (3, 3)) -> None:
    generator, shape = np.random.default_rng(1), (layout.n_channels, layout.n_antennas)
    tables = [_noise(generator, (*shape, n_beams)) for n_beams in beam_counts]
    _compare(backend, NumpyTied(layout, Resources()), layout, 19, zip(tables, tables, strict=True))


def _product_grid(shaper: Shaper) -> FloatArray:
    """Beams in rows and columns of the lattice. They need not be unit vectors to serve here."""
    basis = shaper.grid.basis
    places = np.indices((3,) * len(basis)).reshape(len(basis), -1).T - 0.7
    return np.asarray(0.3 * places * np.linalg.norm(basis, axis=1) @ np.linalg.pinv(basis).T)


def _noise(generator: np.random.Generator, shape: Shape) -> ComplexArray:
    return generator.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _compare(
    backend: Any,
    reference: Any,
    layout: Layout,
    n_times: int,
    weights: Iterable[tuple[Any, Any]],
    tolerance: float = TOLERANCE,
    n_fine: int = 1,
) -> None:
    """A block for each pair of weights. They try the carry, a mask, and both complex widths.

    If there are `n_fine` fine channels, the second block has gains for each.
    """
    generator, shape = np.random.default_rng(0), tuple(layout.sizes.values())
    coarse_gains = _noise(generator, shape)
    for index, (own_weights, reference_weights) in enumerate(weights):
        block = layout.pack(3 * _noise(generator, (n_times, *shape)))
        block = block.astype(np.complex128) if index == 1 and block.dtype.kind == "c" else block
        mask = np.ones((n_times, layout.n_channels), bool)
        mask[0, 0] = index > 0
        gains = coarse_gains
        if index == 1 and n_fine > 1:
            gains = _noise(generator, (layout.n_channels, n_fine, *shape[1:]))
        found = backend.process(block, mask, None, None, gains, own_weights)
        wanted = reference.process(block, mask, None, None, gains, reference_weights)
        _require_close(backend.name, found, wanted, tolerance)


def _require_close(name: str, found: AnyArray, wanted: AnyArray, tolerance: float) -> None:
    error = np.abs(found - wanted).max(initial=0)
    peak = np.abs(wanted).max(initial=0)
    if not error <= tolerance * peak:
        raise Mismatch(
            f"on a test block {name} differs from numpy by {error:.2g}, where the peak "
            f"is {peak:.2g}; report what `gpubeam selftest` prints, or name another backend"
        )
