"""How a job's blocks reach an engine, and its results come back. On the CPU nothing need move.

`backends/cuda/conveyor.py` overrides each method for a GPU.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpubeam.dtypes import AnyArray, Shape


class Conveyor:
    device: int | None = None  # the GPU's number

    def adopt_thread(self) -> None:
        """Call it first on a new thread that will read blocks."""

    def empty(self, shape: Shape, dtype: Any) -> AnyArray:
        """Host memory for a reader to fill."""
        return np.empty(shape, dtype)

    def computing(self) -> AbstractContextManager[Any]:
        """A context for calls of an engine."""
        return nullcontext()

    def join(self, pieces: Sequence[Any], axis: int) -> Any:
        """A new array that holds the pieces, one after another."""
        return np.concatenate(pieces, axis)

    def fetch(self, array: Any) -> Any:
        """A result on the host. It is valid once the next `mark` has been waited for."""
        return array

    def mark(self) -> Callable[[], None]:
        """Gives a function that waits for all that was computed and fetched until now."""
        return lambda: None

    def download(self, array: Any) -> Any:
        """A finished result on the host, at once."""
        return array

    def check_quantizer(self) -> None:
        """Checks the kernels that make 8-bit values, if there are any."""

    def finish(self) -> None:
        """Waits until no block is in use."""
