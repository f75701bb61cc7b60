"""The interface between an engine and a back end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.backends.plan import Plan
from gpubeam.checks import as_host, check_mask
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, Shape
from gpubeam.samples import Layout
from gpubeam.weights.shaping import Shaping


class BackendUnavailable(RuntimeError):
    """A back end cannot run here. The message says why, and what to install."""


@dataclass(frozen=True, eq=False)
class Carry:
    """What a stream carries from one block to the next, in host memory."""

    n_open: int  # spectra in the open average
    sums: FloatArray | None  # float64 (channel × sums_per_channel, product, beam), if n_open
    counts: IntArray  # (channel,) spectra of the open average that were kept
    held: AnyArray  # packed (time, channel, pol, antenna) samples that later spectra need
    held_keep: BoolArray  # (time, channel)


class Updatable:
    """Hears of new gains and weights on the thread that sets them, before any block uses them.

    What a back end does then, it need not do on the data's thread. By default that is nothing.
    """

    def stage_gains(self, gains: ComplexArray) -> None:
        """Safe from any thread."""

    def stage_weights(self, weights: Any) -> None:
        """Safe from any thread."""


class Backend(Updatable, ABC):
    """One stream of blocks. A back end is used by one thread at a time."""

    name: str
    path: str  # "fused" or "general"
    has_nufft: bool  # whether it can apply a `Nufft`

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.n_open = 0
        self.n_held = 0

    @abstractmethod
    def process(
        self, voltages: Any, mask: Any, out: Any, stream: Any, gains: ComplexArray, shaping: Shaping
    ) -> Any:
        """Checks a block and consumes it.

        `gains` is complex64 (channel or 1, pol, antenna), or (channel, fine, pol, antenna) with the
        fine channels in the order of the output.
        """

    @abstractmethod
    def counts(self) -> Any:
        """(time, channel) int64 samples kept in each average of the latest result."""

    @abstractmethod
    def save(self) -> Carry: ...

    @abstractmethod
    def restore(self, carry: Carry) -> None: ...

    def reset(self) -> None:
        self.n_open = self.n_held = 0

    def output_shape(self, n_times: int, shaping: Shaping) -> Shape:
        plan = self.plan
        n_rows = (self.n_open + plan.count_spectra(self.n_held + n_times)) // plan.time_average
        if plan.n_products == 1:
            return (n_rows, plan.n_outputs, *shaping.beam_shape)
        return (n_rows, plan.n_outputs, plan.n_products, *shaping.beam_shape)

    def advance(self, n_times: int, n_spectra: int) -> None:
        self.n_open = (self.n_open + n_spectra) % self.plan.time_average
        self.n_held += n_times - n_spectra * self.plan.n_fine


def check_host_block(layout: Layout, voltages: Any, mask: Any) -> tuple[Any, Any, int, int]:
    """The voltages and the mask as NumPy arrays, the number of samples, and their encoding."""
    voltages = as_host("voltages", voltages)
    n_times, encoding = layout.check(voltages.shape, voltages.dtype)
    if mask is not None:
        mask = as_host("mask", mask)
        check_mask(mask, n_times, layout.n_channels)
    return voltages, mask, n_times, encoding


def check_out(out: Any, shape: Shape, dtype: Any) -> None:
    if out.dtype != dtype:
        raise TypeError(f"out must be {np.dtype(dtype)}, got {out.dtype}")
    if out.shape != shape:
        raise ValueError(
            f"out must have shape {shape} for this block, got {out.shape}; "
            "output_shape(n_samples) tells it beforehand"
        )
    if not out.flags.c_contiguous:
        raise ValueError("out must be C-contiguous")


def host_output(out: Any, shape: Shape, dtype: Any, voltages: Any) -> Any:
    """`out` once it is checked, or a new array."""
    if out is None:
        return np.empty(shape, dtype)
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array for host voltages, got {type(out).__name__}")
    check_out(out, shape, dtype)
    if not out.flags.writeable:
        raise ValueError("out must be writeable")
    if np.may_share_memory(out, voltages):
        raise ValueError("out must not overlap the voltages")
    return out
