"""The one place that launches kernels. CuPy checks no argument, so this checks them all.

Checking is slow, so calling a `Kernel` only prepares a step, and `Replay` runs it for every block.
"""

from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import cupy
import numpy as np

from gpubeam.backends.cuda.samples import Addresses, Offset, Rows, Samples
from gpubeam.backends.cuda.sources import OPTIONS, parameters, source
from gpubeam.names import option

# Queues one kernel, FFT or GEMM on the current stream, for the block at these addresses.
Step = Callable[[Addresses], None]
Steps = Iterator[Step]
_Result = TypeVar("_Result")
StepsTo = Generator[Step, None, _Result]  # which also return what they will have made

THREADS = 256
USUAL_SHARED_BYTES = 48 * 1024  # A kernel must ask for any more.
_POINTEES = {
    "Voltage*": np.complex64,
    "float*": np.float32,
    "double*": np.float64,
    "int*": np.int32,
    "unsigned*": np.uint32,
    "long long*": np.int64,
    "bool*": np.bool_,
    "char*": np.uint8,
}


def _as_int(name: str, value: int) -> np.int32:
    if not -(2**31) <= value < 2**31:
        raise ValueError(
            f"this plan is too large for the CUDA kernels ({name} is {value:,}, past 2³¹); "
            f"lower {option('tile_bytes')} or {option('channel_average')}, or share the channels "
            "among several engines"
        )
    return np.int32(value)


def _by_value(packed: bytes) -> Any:
    """CuPy passes a NumPy array of one item by value, and far faster if that has no fields."""
    return np.frombuffer(packed, f"V{len(packed)}")


def _convert(kind: str, name: str, value: Any) -> Any:
    """What CuPy is given, or a function that makes that from a block's addresses."""
    if kind == "int":
        return _as_int(name, value)
    if kind == "float":
        return np.float32(value)
    if kind == "Samples" and isinstance(value, Samples) and value.in_block:
        return lambda block: _by_value(value.pack(block.voltages, block.mask))
    if isinstance(value, Samples | Rows) and kind == type(value).__name__:
        return _by_value(value.pack())
    if kind in _POINTEES and isinstance(value, Offset):
        return lambda block: np.uint64(getattr(block, value.array) + value.n_bytes)
    if kind in _POINTEES and value is None:
        return np.uint64(0)
    is_array = isinstance(value, cupy.ndarray)
    if not (is_array and value.dtype == _POINTEES.get(kind) and value.flags.c_contiguous):
        raise TypeError(f"{name} must be a contiguous device array for {kind}, got {value!r}")
    return value


class Kernel:
    """A kernel of kernels/cuda. Its arguments are given by their names there."""

    def __init__(self, module: Any, code: str, name: str, shared_bytes: int) -> None:
        self.name, self.function = name, module.get_function(name)
        self.parameters = parameters(code, name)
        self.shared_bytes = shared_bytes  # in a LARGE_SHARED array
        if shared_bytes > USUAL_SHARED_BYTES:
            self.function.max_dynamic_shared_size_bytes = shared_bytes

    def __call__(self, **arguments: Any) -> "Launch":
        """One thread for each of `total` cells."""
        return self.on_grid(-(-arguments["total"] // THREADS), THREADS, **arguments)

    def on_grid(self, n_blocks: int, n_threads: int, /, **arguments: Any) -> "Launch":
        return Launch(self, int(_as_int("the number of blocks", n_blocks)), n_threads, arguments)


class Launch:
    def __init__(
        self, kernel: Kernel, n_blocks: int, n_threads: int, arguments: dict[str, Any]
    ) -> None:
        names = [name for _, name in kernel.parameters]
        if set(arguments) != set(names):
            raise TypeError(f"{kernel.name} takes {names}, got {list(arguments)}")
        self.name, self.arguments = kernel.name, arguments
        self._function, self._n_blocks, self._n_threads = kernel.function, n_blocks, n_threads
        self._shared_bytes = kernel.shared_bytes
        self._values = [_convert(kind, name, arguments[name]) for kind, name in kernel.parameters]

    def __call__(self, block: Addresses) -> None:
        if self._n_blocks:  # CuPy would turn no blocks into one.
            values = tuple([value(block) if callable(value) else value for value in self._values])
            self._function(
                (self._n_blocks,), (self._n_threads,), values, shared_mem=self._shared_bytes
            )


@dataclass(frozen=True, eq=False)
class Gemm:
    """out = left @ right, as a step. All three are contiguous batches, so CuPy copies nothing."""

    left: Any
    right: Any
    out: Any

    def __call__(self, block: Addresses) -> None:
        cupy.matmul(self.left, self.right, out=self.out)


@cache
def _load(name: str, file: str, sizes: Hashable, shared_bytes: int, device: int) -> Kernel:
    code = source(file, sizes)
    return Kernel(cupy.RawModule(code=code, options=OPTIONS), code, name, shared_bytes)


def kernel(
    name: str, file: str = "general", sizes: Hashable = None, shared_bytes: int = 0
) -> Kernel:
    """A kernel of kernels/cuda, compiled for the current device at its first use."""
    return _load(name, file, sizes, shared_bytes, cupy.cuda.runtime.getDevice())


class Replay:
    """Remembers the steps for the latest shapes of block. Clear it when a buffer moves."""

    MAX_STEPS = 2**14  # in all, which bounds the host's memory

    def __init__(self) -> None:
        self._steps: dict[Hashable, list[Step]] = {}
        self._n_steps = 0

    def clear(self) -> None:
        self._steps.clear()
        self._n_steps = 0

    def run(
        self, shape: Hashable, work_out: Callable[[], Iterable[Step]], block: Addresses
    ) -> None:
        steps = self._steps.get(shape)
        if steps is None:
            steps = list(work_out())
            if self._n_steps >= self.MAX_STEPS:
                self.clear()
            self._steps[shape] = steps
            self._n_steps += 1 + len(steps)
        for step in steps:
            step(block)
