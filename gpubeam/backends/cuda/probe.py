"""Finds out whether the CUDA back end can run, and if not, what to install."""

import ctypes
import importlib
import importlib.metadata
import os
from functools import cache
from typing import Any, NamedTuple

from gpubeam.backends.base import BackendUnavailable
from gpubeam.names import option

NO_GPU = "no NVIDIA GPU was found"
FORKED = (
    "CUDA does not survive a fork; start workers by multiprocessing's 'spawn' method, "
    "or fork before the first use of the GPU"
)
# The oldest that CUDA 13 serves: a driver's version, and a GPU's compute capability.
_CUDA13_DRIVER, _CUDA13_CAPABILITY = 13000, (7, 5)
_CAPABILITY_ATTRIBUTES = 75, 76  # major and minor, for the driver and the runtime alike


class _Loaded(NamedTuple):
    process_id: int
    cupy: Any = None
    n_devices: int = 0
    failure: str | None = None


def _ask_driver(function: str, *arguments: int) -> int:
    """A number from the driver, or 0. This needs no package, and opens no context."""
    answer = ctypes.c_int(0)
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
        if function != "cuDriverGetVersion":
            driver.cuInit(0)
        failed = getattr(driver, function)(ctypes.byref(answer), *arguments)
    except (OSError, AttributeError):
        return 0
    return 0 if failed else answer.value


@cache
def gpu_seems_present() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    return os.path.exists("/dev/nvidiactl") or _ask_driver("cuDeviceGetCount") > 0


def compute_capability(device: int) -> tuple[int, ...]:
    """Zeros if it cannot be had."""
    loaded = _load()
    if loaded.n_devices:
        ask = loaded.cupy.cuda.runtime.deviceGetAttribute
        return tuple(ask(attribute, device) for attribute in _CAPABILITY_ATTRIBUTES)
    return tuple(_ask_driver("cuDeviceGetAttribute", a, device) for a in _CAPABILITY_ATTRIBUTES)


def _installed_cupys() -> list[str]:
    names = {str(package.name).replace("_", "-") for package in importlib.metadata.distributions()}
    return sorted(name for name in names if name == "cupy" or name.startswith("cupy-"))


def _install_advice(device: int) -> str:
    driver, capability = _ask_driver("cuDriverGetVersion"), compute_capability(device)
    major, why = 13, ""
    if 0 < driver < _CUDA13_DRIVER:
        major, why = 12, f"the driver has CUDA {driver // 1000}.{driver % 1000 // 10}, so "
        why += "update it to 12 or later, and " * (driver < 12000)
    elif (0, 0) < capability < _CUDA13_CAPABILITY:
        major, why = 12, "CUDA 13 dropped this GPU (sm_{}{}), so ".format(*capability)
    installed = _installed_cupys()
    # The wheels share their files, so removing the other one breaks the right one too.
    removal = ""
    if set(installed) - {f"cupy-cuda{major}x"}:
        removal = f"first remove the other CuPy (pip uninstall {' '.join(installed)}), and then "
    return f'{why}{removal}in a clone of gpubeam run: pip install ".[cuda{major}]"'


def _first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    return f"{type(error).__name__}: {lines[0] if lines else ''}"


def count_devices() -> int:
    return _load().n_devices


def keep_to_device(device: int) -> None:
    """Makes a GPU current in this thread for good, so that nothing opens a context on GPU 0."""
    if device < count_devices():
        _load().cupy.cuda.runtime.setDevice(device)


def describe_device(device: int | None) -> str:
    """The GPU's name. Raises BackendUnavailable if anything that the back end needs is missing."""
    process_id, cupy, n_devices, failure = _load()
    if n_devices == 0 and not gpu_seems_present():
        raise BackendUnavailable(NO_GPU)
    if n_devices and process_id != os.getpid():
        raise BackendUnavailable(f"the parent of this process used the GPU: {FORKED}")
    if failure is None:
        if device is not None and device >= n_devices:
            raise BackendUnavailable(
                f"{option('device')} must be below the {n_devices} GPUs here, got {device}"
            )
        device = cupy.cuda.Device(device).id
        name, failure = _try_device(device)
    if failure is not None:
        raise BackendUnavailable(f"{failure}; {_install_advice(device or 0)}")
    return name


@cache
def _load() -> _Loaded:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        return _Loaded(os.getpid(), failure=f"CuPy cannot be imported ({_first_line(error)})")
    try:
        n_devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        failure = f"no NVIDIA driver that suits this CuPy answers ({_first_line(error)})"
        return _Loaded(os.getpid(), failure=failure)
    failure_or_none = None if n_devices else "CuPy sees no GPU; look at CUDA_VISIBLE_DEVICES"
    return _Loaded(os.getpid(), cupy, n_devices, failure_or_none)


@cache
def _try_device(device: int) -> tuple[str, str | None]:
    """CuPy loads each library at its first use, so use each one now."""
    from gpubeam.backends.cuda.guest import on_device

    cupy, tried = _load().cupy, "the GPU"
    try:
        with on_device(device):
            name = cupy.cuda.runtime.getDeviceProperties(device)["name"].decode()
            matrix = cupy.empty((1, 2, 2), "complex64")
            tried = "NVRTC"
            cupy.RawModule(code='extern "C" __global__ void probe() {}').get_function("probe")
            tried = "cuFFT"
            importlib.import_module("cupyx.scipy.fftpack").get_fft_plan(matrix, axes=-1)
            tried = "cuBLAS"
            cupy.matmul(matrix, matrix)
            cupy.cuda.get_current_stream().synchronize()
    except Exception as error:  # Each library fails with a class of its own.
        return "", f"{tried} does not work ({_first_line(error)})"
    return f"{name} (device {device})", None
