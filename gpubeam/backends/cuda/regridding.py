"""Applies a `Shaping` on the GPU. Every GEMM is a contiguous batch, so that CuPy copies nothing."""

import math
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.cuda.launch import kernel
from gpubeam.backends.cuda.memory import CUFFT_INVERSE, Buffer, Transform, Upload
from gpubeam.weights.shaping import Factors, Shaping, Taps

_FEWER_WEIGHTS = "use fewer directions or channels in one engine, or taps"


class Regridder:
    def __init__(self, n_fft: int, max_sums: int) -> None:
        """`max_sums` is the most (channel × row × product) in one batch."""
        self._n_fft, self._max_sums = n_fft, max_sums
        self._shaping: Shaping | None = None
        self._tables: dict[str, Any] = {}
        self._uploads: dict[str, Upload] = {}
        self._scratch = [Buffer("partly regridded beams") for _ in range(2)]
        self._lags: Transform | None = None

    @property
    def pick(self) -> Any:
        return self._tables.get("pick")

    def width(self, shaping: Shaping) -> int:
        """The most values that one sum has at any step."""
        regridding = shaping.regridding
        if not isinstance(regridding, Factors):
            return max(self._n_fft, math.prod(shaping.beam_shape))
        _, n_long, long_length = regridding.long.shape
        n_short = self._n_fft // long_length
        if regridding.is_product and regridding.short is not None:
            n_short = max(n_short, regridding.short.shape[1])
        return max(self._n_fft, n_long * n_short)

    def update(self, shaping: Shaping, n_sums: int) -> None:
        """Queues a copy of the weights if they are new, and makes room for `n_sums` at a time."""
        if shaping is self._shaping:
            return
        self._shaping, regridding = None, shaping.regridding
        tables: dict[str, Any] = {"window": shaping.window, "pick": shaping.pick}
        if isinstance(regridding, Taps):
            tables["places"] = regridding.beams.swapaxes(1, 2)
            tables["weights"] = regridding.weights.swapaxes(1, 2)
        elif isinstance(regridding, Factors):
            tables["weights"] = regridding.long.swapaxes(1, 2)
            if regridding.short is not None:
                tables["short"] = regridding.short.swapaxes(1, 2)
                if shaping.pick is not None:
                    # The two GEMMs leave (long, short) here, and (short, long) on the host.
                    short, long = np.divmod(shaping.pick, regridding.long.shape[1])
                    tables["pick"] = long * regridding.short.shape[1] + short
        self._tables = {name: self._send(name, t) for name, t in tables.items() if t is not None}
        if regridding is not None:
            for buffer in self._scratch:
                buffer.take((n_sums * self.width(shaping),), np.float32)
        if shaping.window is not None and self._lags is None:
            self._lags = Transform(
                (min(self._max_sums, 64), *shaping.window.shape), shaping.window.ndim
            )
        self._shaping = shaping

    def _send(self, name: str, table: Any) -> Any:
        if name not in self._uploads:
            self._uploads[name] = Upload("regridding weights", _FEWER_WEIGHTS)
        return self._uploads[name].send(table)

    def __call__(self, sums: Any, channels: slice) -> Any:
        """From (channel, row, FFT beam), which it may overwrite, to what `pick` indexes."""
        tables, (n_channels, n_rows, n_fft) = self._tables, sums.shape
        if "window" in tables and self._lags is not None:
            self._apply_window(sums.reshape((sums.size,)), self._lags)
        if "weights" not in tables:
            return sums
        weights, (first, second) = tables["weights"][channels], self._scratch
        _, length, n_long = weights.shape
        if "places" in tables:
            out = first.take((n_channels, n_rows, n_long), np.float32)
            places = tables["places"][channels]
            kernel("gather_taps")(
                out.size, sums, places, weights, n_rows, n_fft, length, n_long, out
            )
            return out
        n_short = n_fft // length
        partial = first.take((n_channels, n_rows * n_short, n_long), np.float32)
        cupy.matmul(sums.reshape((n_channels, n_rows * n_short, length)), weights, out=partial)
        if "short" not in tables:
            return partial
        short = tables["short"][channels]
        if "pick" not in tables:
            out = second.take((n_channels, n_rows, n_long), np.float32)
            kernel("contract")(out.size, partial, short, n_rows, n_short, n_long, out)
            return out
        turned = second.take((n_channels, n_rows * n_long, n_short), np.float32)
        kernel("transpose_powers")(turned.size, partial, n_short, n_long, turned)
        out = first.take((n_channels, n_rows * n_long, short.shape[2]), np.float32)
        cupy.matmul(turned, short, out=out)
        return out.reshape((n_channels, n_rows, n_long * short.shape[2]))

    def _apply_window(self, sums: Any, lags: Transform) -> None:
        for start in range(0, sums.size, lags.values.size):
            some = sums[start : start + lags.values.size]
            kernel("to_complex")(lags.values.size, some, some.size, lags.values)
            lags.run()
            kernel("weigh_lags")(some.size, self._tables["window"], self._n_fft, lags.values)
            lags.run(CUFFT_INVERSE)
            kernel("to_real")(some.size, lags.values, some)
