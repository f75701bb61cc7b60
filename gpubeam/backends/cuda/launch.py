"""The one place that launches kernels. CuPy checks no argument, so this checks them all."""

from functools import cache
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.cuda.samples import Samples
from gpubeam.backends.cuda.sources import OPTIONS, Defines, parameters, source

THREADS = 256
_POINTEES = {
    "Voltage*": np.complex64,
    "float*": np.float32,
    "double*": np.float64,
    "int*": np.int32,
    "long long*": np.int64,
    "bool*": np.bool_,
}


def _as_int(name: str, value: int) -> np.int32:
    if not -(2**31) <= value < 2**31:
        raise ValueError(
            f"this plan is too large for the CUDA kernels ({name} is {value:,}, past 2³¹); "
            "lower tile_bytes or channel_average, or share the channels among several engines"
        )
    return np.int32(value)


def _convert(kind: str, name: str, value: Any) -> Any:
    if kind == "int":
        return _as_int(name, value)
    if kind == "float":
        return np.float32(value)
    if kind == "Samples" and isinstance(value, Samples):
        return value.as_struct()
    if kind in _POINTEES and value is None:
        return np.uint64(0)
    is_array = isinstance(value, cupy.ndarray)
    if not (is_array and value.dtype == _POINTEES.get(kind) and value.flags.c_contiguous):
        raise TypeError(f"{name} must be a contiguous device array for {kind}, got {value!r}")
    return value


class Kernel:
    def __init__(self, module: Any, code: str, name: str) -> None:
        self._function, self._parameters = module.get_function(name), parameters(code, name)

    def launch(self, n_blocks: int, n_threads: int, *arguments: Any) -> None:
        """Queues the kernel on the current stream. CuPy would turn no blocks into one."""
        pairs = zip(self._parameters, arguments, strict=True)
        converted = tuple(_convert(kind, name, value) for (kind, name), value in pairs)
        if _as_int("the number of blocks", n_blocks):
            self._function((n_blocks,), (n_threads,), converted)

    def __call__(self, total: int, *arguments: Any) -> None:
        """Runs one thread for each of `total` cells, which is the kernel's first argument too."""
        self.launch(-(-total // THREADS), THREADS, total, *arguments)


@cache
def _load(name: str, file: str, defines: Defines, device: int) -> Kernel:
    code = source(file, defines)
    return Kernel(cupy.RawModule(code=code, options=OPTIONS), code, name)


def kernel(name: str, file: str = "general", defines: Defines = ()) -> Kernel:
    """A kernel of kernels/cuda, compiled for the current device at its first use."""
    return _load(name, file, defines, cupy.cuda.Device().id)
