"""Chooses the native kernel's instruction set, among those that agree with `numpy` here."""

import os
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np

from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.comparison import (
    Mismatch,
    compare_beams,
    compare_integer_pairs,
    compare_tied,
)
from gpubeam.backends.cpu.backend import HostBackend
from gpubeam.backends.cpu.flagging.powers import sum_powers_by_numpy, sum_powers_natively
from gpubeam.backends.cpu.integer_pairs import NativeIntegerPairs
from gpubeam.backends.cpu.native_transforms import NativeTransforms, load_extension
from gpubeam.backends.cpu.tied import NativeTied
from gpubeam.backends.plan import MEAN, STOKES_LINEAR, PairPlan, Plan, Resources, single_cell
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.grid import BeamGrid
from gpubeam.samples import AXES, ENCODINGS, Layout
from gpubeam.weights.shaping import Shaper
from gpubeam.weights.windows import Aperture


def instruction_set() -> str:
    """The fastest that works on this processor, starting from GPUBEAM_ISA if that is set."""
    usable: list[str] = load_extension().instruction_sets()
    first = os.environ.get("GPUBEAM_ISA") or usable[0]
    if first not in usable:
        raise ValueError(f"GPUBEAM_ISA must be one of {', '.join(usable)} here, got {first!r}")
    for name in usable[usable.index(first) :]:
        if _agrees_with_numpy(name):
            return name
    raise BackendUnavailable("its kernel gives wrong numbers on this processor")


def _passes(check: Callable[[str], None], name: str, part: str) -> bool:
    """Runs `check` on the instruction set `name`, and warns if that `part` of it is wrong."""
    try:
        check(name)
    except Mismatch as error:
        message = f"the {name} {part} failed its check, so slower code is used: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return False
    return True


@cache
def _agrees_with_numpy(name: str) -> bool:
    return _passes(_check, name, "kernel")


def _check(name: str) -> None:
    """Between them, these reach every kind of load, shuffle and pass that the kernel has."""
    resources = Resources()
    for shape, sample_format, axes, products, time_average, n_fine in (
        ((3, 35), "offset4-real-high", AXES, STOKES_LINEAR, 17, 1),
        ((8, 9), "complex", AXES, MEAN, 1, 4),
        ((19,), "int8", AXES[::-1], MEAN, 17, 1),
        ((70,), "int4-real-low", AXES, MEAN, 1, 16),
    ):
        array = AntennaArray(np.indices(shape).reshape(len(shape), -1).T, np.eye(3)[: len(shape)])
        layout = Layout(sample_format, axes, 1, 2, array.n_antennas)
        plan = Plan(layout, BeamGrid(array, None), products, time_average, n_fine=n_fine)
        backend = HostBackend(plan, resources, NativeTransforms(plan, resources, name))
        compare_beams(backend, Shaper(plan.grid, np.full(n_fine, 1e8), Aperture(array)))
    compare_tied(NativeTied(layout, resources, name), layout)
    _check_input_powers(name)


def _check_input_powers(name: str) -> None:
    """The flagger's sums, which are exact for 4 bits: across the inputs, and along time."""
    generator = np.random.default_rng(0)
    items = generator.integers(0, 256, (70, 1, 2, 70), np.uint8)
    keep = generator.random((70, 1)) < 0.9
    encoding = ENCODINGS.index("offset4-real-high")
    for block in (items, items.swapaxes(0, 3)):
        found = sum_powers_natively(block, encoding, keep, instruction_set=name)
        if not np.array_equal(found, sum_powers_by_numpy(block, encoding, keep)):
            raise Mismatch("on a test block its sums of powers differ from those of numpy")


def pair_instruction_set() -> str | None:
    """The fastest that correlates integers rightly here, and is no wider than `instruction_set`.

    They have a list of their own, since AVX-512 multiplies bytes fast only if it has VNNI.
    """
    usable: list[str] = load_extension().pair_instruction_sets()
    widest = instruction_set()
    if widest in usable:
        usable = usable[usable.index(widest) :]
    return next(filter(_pairs_agree_with_numpy, usable), None)


@cache
def _pairs_agree_with_numpy(name: str) -> bool:
    return _passes(_check_pairs, name, "correlator")


def _check_pairs(name: str) -> None:
    """Both widths of sample, with more inputs and times than the kernel takes at once."""
    for sample_format, axes, products in (
        ("offset4-real-high", AXES, MEAN),
        ("int8", AXES[::-1], STOKES_LINEAR),
    ):
        layout = Layout(sample_format, axes, n_channels=1, n_pol=2, n_antennas=35)
        plan = PairPlan(layout, single_cell(layout.n_antennas), products, time_average=135)
        compare_integer_pairs(NativeIntegerPairs(plan, Resources(), name))
