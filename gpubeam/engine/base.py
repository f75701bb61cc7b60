"""What all engines share: the options of their input and machine, the lock, gains and pickling."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.backends.base import Backend, Carry
from gpubeam.backends.plan import Resources
from gpubeam.checks import MAX_TABLE_BYTES, as_complex, as_count, as_flag, broadcast, check_limit
from gpubeam.dtypes import ComplexArray, FloatArray, Shape
from gpubeam.names import option
from gpubeam.samples import Layout, as_axes
from gpubeam.threads import usable_cores

# The square of a beam's voltage this large can still be summed 2²⁴ times in float32.
LARGEST_BEAM = 4e15
SMALLEST_GAIN = 1e-17
# 4-bit samples reach 12, and complex ones are taken to be no larger.
_LARGEST_SAMPLES = {"int8": 182.0, "int16": 46341.0}


class Engine(ABC):
    """One stream of blocks through a back end.

    An update builds a new object and then assigns it, and a block reads it once. So updates need
    no lock, never wait for a block, and are never half seen.
    """

    _antenna_weights: FloatArray | float = 1.0  # a taper, which multiplies the gains
    _n_fine = 1  # fine channels in a coarse one, each of which may have gains of its own

    def _start(
        self, layout: Layout, resources: Resources, gains: ArrayLike | None, backend: str
    ) -> None:
        self._layout, self._resources, self._requested_backend = layout, resources, backend
        self._gains = as_gains(gains, layout, self._antenna_weights, self._n_fine)
        self._backend, self._lock = self._open_backend(), threading.Lock()

    @abstractmethod
    def _open_backend(self) -> Any: ...

    @abstractmethod
    def _weights(self) -> Any:
        """What the back end needs for a block, besides the gains."""

    @abstractmethod
    def _output_shape(self, n_samples: int) -> Shape: ...

    def process(
        self, voltages: Any, *, mask: Any = None, out: Any = None, stream: Any = None
    ) -> Any:
        """The results that this block completes; the rest is carried to the next call.

        Parameters
        ----------
        voltages
            Any number of time samples, with any strides, on the host or on the GPU.
        mask : (time, channel) bool
            True to keep. An average is the mean of what was kept, and zero if nothing was.
        out
            A C-contiguous array of `output_shape(n_samples)`, where the voltages live.
        stream
            A CuPy stream, an object with `__cuda_stream__`, or a raw handle. The CPU ignores it.

        Returns
        -------
        A NumPy array for host voltages, and a CuPy array for device voltages. The engine's class
        describes its axes and type.
        """
        self._claim()
        try:
            return self._backend.process(voltages, mask, out, stream, self._gains, self._weights())
        finally:
            self._lock.release()

    def _claim(self) -> None:
        """Takes the lock for one block, or refuses the block."""
        if not self._lock.acquire(False):
            raise RuntimeError(
                "this engine is processing a block on another thread, and blocks must come in "
                "order; give each thread an engine of its own"
            )

    def output_shape(self, n_samples: int) -> Shape:
        """The shape that the next call of `process` returns for this many time samples."""
        return self._output_shape(as_count("n_samples", n_samples, minimum=0))

    def set_gains(self, gains: ArrayLike | None) -> None:
        """Uses these gains from the next block on. Safe from any thread."""
        values = as_gains(gains, self._layout, self._antenna_weights, self._n_fine)
        self._backend.stage_gains(values)
        self._gains = values

    @property
    def backend(self) -> str:
        """The back end in use: "cuda", "native" or "numpy"."""
        return str(self._backend.name)

    def _save_stream(self) -> Any:
        """What is carried from one block to the next, in host memory. By default nothing is."""
        return None

    def _restore_stream(self, saved: Any) -> None:  # noqa: B027
        """Takes up the stream from the result of `_save_stream`."""

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {**self.__dict__, "_lock": None, "_backend": self._save_stream()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._backend, self._lock = self._open_backend(), threading.Lock()
        self._restore_stream(state["_backend"])


class AveragingEngine(Engine):
    """An engine whose back end carries an open average from one block to the next."""

    _backend: Backend

    def _output_shape(self, n_samples: int) -> Shape:
        return self._backend.output_shape(n_samples, self._weights())

    def reset(self) -> None:
        """Forgets what is carried, so that the next block starts a new stream."""
        with self._lock:
            self._backend.reset()

    @property
    def counts(self) -> Any:
        """(time, channel) int64: the samples kept in each average of the latest result.

        It counts over time and channels, not polarizations, and lives where that result does.
        """
        with self._lock:
            return self._backend.counts()

    def _save_stream(self) -> Carry:
        return self._backend.save()

    def _restore_stream(self, saved: Carry) -> None:
        self._backend.restore(saved)


def make_layout(
    sample_format: str,
    axes: Sequence[str],
    n_channels: int,
    n_pol: int,
    n_antennas: int,
    conjugate: bool,
) -> Layout:
    n_pol, conjugate = as_count("n_pol", n_pol, limit=2), as_flag("conjugate", conjugate)
    return Layout(sample_format, as_axes(axes), n_channels, n_pol, n_antennas, conjugate)


def make_resources(
    threads: int | None, device: Any, fused: bool, self_check: bool, tile_bytes: int | None
) -> Resources:
    return Resources(
        usable_cores() if threads is None else as_count("threads", threads, limit=1024),
        None if device is None else as_count("device", getattr(device, "id", device), minimum=0),
        as_flag("fused", fused),
        as_flag("self_check", self_check),
        None if tile_bytes is None else as_count("tile_bytes", tile_bytes, limit=2**32),
    )


def as_gains(
    gains: ArrayLike | None, layout: Layout, weights: Any = 1.0, n_fine: int = 1
) -> ComplexArray:
    """Complex64 gains times `weights`.

    They are (channel or 1, pol, antenna), or (channel, fine, pol, antenna) if each fine channel
    has its own.
    """
    # Before any copy or scan, since the array may be a file that is mapped.
    check_limit("the gains' size in bytes", 8 * getattr(gains, "size", 0), MAX_TABLE_BYTES)
    values = as_complex("gains", 1 if gains is None else gains)
    full = _broadcast_gains(values, layout, n_fine)
    full = full[:1] if full.strides[0] == 0 else full
    check_limit("the gains' size in bytes", 8 * full.size, MAX_TABLE_BYTES)
    _check_gain_size(float(np.abs(values).max()), layout)
    weighted = np.empty(full.shape, np.complex64)
    np.multiply(full, weights, out=weighted)
    if len(weighted) > layout.n_channels:
        return weighted.reshape(layout.n_channels, n_fine, layout.n_pol, layout.n_antennas)
    return weighted


def _broadcast_gains(values: ComplexArray, layout: Layout, n_fine: int) -> ComplexArray:
    """To (channel, pol, antenna), with either the coarse channels or the fine ones."""
    coarse = (layout.n_channels, layout.n_pol, layout.n_antennas)
    if n_fine == 1:
        return broadcast("gains", values, coarse, "(channel, pol, antenna)")
    fine = (layout.n_channels * n_fine, layout.n_pol, layout.n_antennas)
    for shape in (coarse, fine):
        with suppress(ValueError):
            return np.broadcast_to(values, shape)
    raise ValueError(
        f"{option('gains')} must broadcast to (channel, pol, antenna) = {coarse}, or to "
        f"(fine channel, pol, antenna) = {fine}, got {values.shape}"
    )


def _check_gain_size(largest: float, layout: Layout) -> None:
    """Sums are taken in float32 before they are scaled, so they need more room than the result."""
    name = option("gains")
    if largest > 1e18:
        raise ValueError(f"{name} must be small enough to square in float32, got {largest:.3g}")
    sample = _LARGEST_SAMPLES.get(layout.sample_format, 12.0)
    if largest * sample * layout.n_antennas > LARGEST_BEAM:
        fault = "overflow float32 on a bright source"
    elif 0 < largest < SMALLEST_GAIN and layout.sample_format != "complex":
        fault = "underflow float32"
    else:
        return
    warnings.warn(
        f"{name} of up to {largest:.3g} can {fault}; scale them to about 1, and scale the beams "
        "afterwards",
        RuntimeWarning,
        stacklevel=5,
    )
