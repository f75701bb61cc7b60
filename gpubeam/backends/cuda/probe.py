"""Finds out whether the CUDA back end can run, and if not, what to install."""

import importlib
import os
from functools import cache
from typing import Any

from gpubeam.backends.base import BackendUnavailable


def _query_driver(name: str) -> int:
    """A number from the driver, or 0. cuda-python can ask without CuPy and without a context."""
    try:
        from cuda.bindings import driver

        if driver.cuInit(0)[0] != driver.CUresult.CUDA_SUCCESS:
            return 0
        return int(getattr(driver, name)()[1] or 0)
    except (ImportError, RuntimeError, OSError):
        return 0


@cache
def gpu_seems_present() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    return os.path.exists("/dev/nvidiactl") or _query_driver("cuDeviceGetCount") > 0


def _install_advice() -> str:
    extra = "cuda12" if 0 < _query_driver("cuDriverGetVersion") < 13000 else "cuda13"
    return f'in a clone of gpubeam run: pip install ".[{extra}]"'


def _first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    return f"{type(error).__name__}: {lines[0] if lines else ''}"


def count_devices() -> int:
    return _load()[1]


def describe_device(device: int | None) -> str:
    """The GPU's name. Raises BackendUnavailable if anything that the back end needs is missing."""
    cupy, n_devices, reason = _load()
    if reason is None:
        if device is not None and device >= n_devices:
            raise BackendUnavailable(
                f"device must be below the {n_devices} GPUs here, got {device}"
            )
        name, reason = _try_device(cupy.cuda.Device(device).id)
    if reason is not None:
        raise BackendUnavailable(reason)
    return name


@cache
def _load() -> tuple[Any, int, str | None]:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        return None, 0, f"CuPy cannot be imported ({_first_line(error)}); {_install_advice()}"
    try:
        n_devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        advice = "install an NVIDIA driver at least as new as CuPy's CUDA, or to match an older one"
        reason = f"no NVIDIA driver or GPU answers ({_first_line(error)})"
        return None, 0, f"{reason}; {advice}, {_install_advice()}"
    return cupy, n_devices, None if n_devices else "no GPU is visible; see CUDA_VISIBLE_DEVICES"


@cache
def _try_device(device: int) -> tuple[str, str | None]:
    """CuPy loads each library at its first use, so use each one now."""
    cupy, part = _load()[0], "the GPU"
    try:
        with cupy.cuda.Device(device):
            name = cupy.cuda.runtime.getDeviceProperties(device)["name"].decode()
            matrix = cupy.empty((1, 2, 2), "complex64")
            part = "NVRTC"
            cupy.RawModule(code='extern "C" __global__ void probe() {}').get_function("probe")
            part = "cuFFT"
            importlib.import_module("cupyx.scipy.fftpack").get_fft_plan(matrix, axes=-1)
            part = "cuBLAS"
            cupy.matmul(matrix, matrix)
            cupy.cuda.get_current_stream().synchronize()
    except Exception as error:  # Each library fails with a class of its own.
        return "", f"{part} does not work ({_first_line(error)}); {_install_advice()}"
    return f"{name} (device {device})", None
