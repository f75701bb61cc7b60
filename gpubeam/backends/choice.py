"""Chooses a back end, and says why one cannot run."""

import warnings
from functools import cache
from typing import Any

from gpubeam.backends.base import Backend, BackendUnavailable
from gpubeam.backends.cpu.backend import HostBackend
from gpubeam.backends.cpu.integer_pairs import NativeIntegerPairs
from gpubeam.backends.cpu.native_transforms import NativeTransforms
from gpubeam.backends.cpu.numpy_transforms import NumpyTransforms
from gpubeam.backends.cpu.pairs import PairTransforms
from gpubeam.backends.cpu.selfcheck import instruction_set, pair_instruction_set
from gpubeam.backends.cpu.tied import NativeTied, NumpyTied
from gpubeam.backends.cuda import probe
from gpubeam.backends.integer_pairs import suits_integers
from gpubeam.backends.pairs import PairBackend, plan_for
from gpubeam.backends.plan import PairPlan, Plan, Resources
from gpubeam.checks import as_choice
from gpubeam.choices import BACKENDS
from gpubeam.names import option
from gpubeam.samples import Layout
from gpubeam.weights.shaping import Shaper, Shaping


def describe(name: str, device: int | None = None) -> str:
    """What a back end would run on. Raises BackendUnavailable if it cannot run."""
    if name == "cuda":
        return probe.describe_device(device)
    return f"{instruction_set()} kernel" if name == "native" else "NumPy and scipy.fft"


def available_backends() -> tuple[str, ...]:
    """The back ends that work here, in the order that `backend="auto"` tries them."""
    return tuple(name for name in BACKENDS if why_not(name) is None)


def why_not(name: str, device: int | None = None) -> str | None:
    """The reason that a back end cannot run, or None if it can."""
    try:
        describe(name, device)
    except BackendUnavailable as error:
        return str(error)
    return None


@cache
def _warn_once(reason: str) -> None:
    message = f"a GPU seems to be present, but gpubeam is using the CPU: {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=5)


def resolve(name: str, device: int | None) -> str:
    if as_choice("backend", name, ("auto", *BACKENDS)) != "auto":
        if (reason := why_not(name, device)) is not None:
            if reason == probe.NO_GPU:
                reason += "; it needs one, its driver, and gpubeam's extra cuda12 or cuda13"
            raise BackendUnavailable(f"{option('backend', name)} cannot run: {reason}")
        return name
    if (reason := why_not("cuda", device)) is None:
        return "cuda"
    if probe.gpu_seems_present():
        _warn_once(reason)
    return "native" if why_not("native") is None else "numpy"


def open_backend(name: str, plan: Plan, resources: Resources, shaper: Shaper) -> Backend:
    """`shaper` makes the weights that a CUDA back end checks itself with."""
    name = resolve(name, resources.device)
    if name == "cuda":
        from gpubeam.backends.cuda.selfcheck import open_checked

        return open_checked(plan, resources, shaper)
    if name == "native":
        return HostBackend(plan, resources, NativeTransforms(plan, resources, instruction_set()))
    return HostBackend(plan, resources, NumpyTransforms(plan, resources.threads))


def open_pairs(name: str, plan: PairPlan, resources: Resources, shaping: Shaping) -> Backend:
    """For antennas off a lattice, and for visibilities."""
    name = resolve(name, resources.device)
    if name == "cuda":
        from gpubeam.backends.cuda.selfcheck import on_chosen_device

        resources = on_chosen_device(resources)  # New directions must find the same GPU.

    def open_inner(own: PairPlan) -> Backend:
        if name != "cuda":
            return _open_host_pairs(name, own, resources)
        from gpubeam.backends.cuda.selfcheck import open_checked_pairs

        return open_checked_pairs(own, resources)

    return PairBackend(plan_for(plan, shaping), open_inner)


def _open_host_pairs(name: str, plan: PairPlan, resources: Resources) -> HostBackend:
    """The native back end correlates small integers itself. All else is left to BLAS."""
    wants_integers = name == "native" and resources.fused and suits_integers(plan)
    if wants_integers and (kernel := pair_instruction_set()) is not None:
        return NativeIntegerPairs(plan, resources, kernel)
    return HostBackend(plan, resources, PairTransforms(plan, resources.threads, name))


def open_tied(name: str, layout: Layout, resources: Resources) -> Any:
    name = resolve(name, resources.device)
    if name == "cuda":
        from gpubeam.backends.cuda.selfcheck import open_checked_tied

        return open_checked_tied(layout, resources)
    if name == "native":
        return NativeTied(layout, resources, instruction_set())
    return NumpyTied(layout, resources)
