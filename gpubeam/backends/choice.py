"""Chooses a back end, and says why one cannot run."""

import warnings
from functools import cache
from typing import Any

from gpubeam.backends.base import Backend, BackendUnavailable
from gpubeam.backends.cuda import probe
from gpubeam.backends.host import HostBackend
from gpubeam.backends.host_tied import HostTied
from gpubeam.backends.native_transforms import NativeTransforms, instruction_set
from gpubeam.backends.numpy_transforms import NumpyTransforms
from gpubeam.backends.plan import Plan, Resources
from gpubeam.checks import as_choice
from gpubeam.formats import Layout
from gpubeam.weights.shaping import Shaping

BACKENDS = ("cuda", "native", "numpy")


def describe(name: str, device: int | None = None) -> str:
    """What a back end would run on. Raises BackendUnavailable if it cannot run."""
    if name == "cuda":
        return probe.describe_device(device)
    return f"{instruction_set()} kernel" if name == "native" else "NumPy and scipy.fft"


def available_backends() -> tuple[str, ...]:
    """The back ends that work here, in the order that `backend="auto"` tries them."""
    return tuple(name for name in BACKENDS if _why_not(name, None) is None)


def _why_not(name: str, device: int | None) -> str | None:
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
        if (reason := _why_not(name, device)) is not None:
            if reason == probe.NO_GPU:
                reason += "; it needs one, its driver, and gpubeam's extra cuda12 or cuda13"
            raise BackendUnavailable(f"backend={name!r} cannot run: {reason}")
        return name
    if (reason := _why_not("cuda", device)) is None:
        return "cuda"
    if probe.gpu_seems_present():
        _warn_once(reason)
    return "native" if _why_not("native", None) is None else "numpy"


def open_backend(name: str, plan: Plan, resources: Resources, shaping: Shaping) -> Backend:
    """`shaping` is the one that a CUDA back end checks itself with."""
    name = resolve(name, resources.device)
    if name == "cuda":
        from gpubeam.backends.cuda.selfcheck import open_checked

        return open_checked(plan, resources, shaping)
    if name == "native":
        return HostBackend(name, plan, resources, NativeTransforms(plan, resources))
    return HostBackend(name, plan, resources, NumpyTransforms(plan, resources.threads))


def open_tied(name: str, layout: Layout, resources: Resources) -> Any:
    name = resolve(name, resources.device)
    if name == "cuda":
        from gpubeam.backends.cuda.selfcheck import open_checked_tied

        return open_checked_tied(layout, resources)
    return HostTied(name, layout, resources)
