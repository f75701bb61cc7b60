"""Applies a `Shaping` on the GPU."""

import math
from typing import Any

import numpy as np

from gpubeam.backends.cuda.launch import Gemm, Step, Steps, StepsTo, kernel
from gpubeam.backends.cuda.memory import CUFFT_INVERSE, Buffer, Transform
from gpubeam.backends.cuda.nufft import NufftKernel
from gpubeam.backends.cuda.uploads import Tables
from gpubeam.dtypes import AnyArray, Shape
from gpubeam.weights.nufft import Nufft
from gpubeam.weights.shaping import Factors, Shaping, Taps

_FEWER_WEIGHTS = "use fewer directions or channels in one engine, or taps"


class Regridder:
    def __init__(self, lengths: Shape, has_nufft: bool) -> None:
        self._n_fft = math.prod(lengths)
        self.weights = Tables(self._arrange, "regridding weights", _FEWER_WEIGHTS)
        self._first, self._second = (Buffer("partly regridded beams") for _ in range(2))
        self._lags = Transform(lengths)
        if has_nufft:
            self._nufft = NufftKernel(lengths)
        self._shaping: Shaping | None = None
        self.n_beams = 0  # float32 values in one product of the output
        self.sum_bytes = 0  # of work buffers, for one product of one row of one channel

    @property
    def _tables(self) -> dict[str, Any]:
        return self.weights.arrays

    @property
    def pick(self) -> Any:
        """Int32 place of each beam in what the steps leave, or None if they are in order."""
        return self._tables.get("pick")

    @property
    def has_steps(self) -> bool:
        return "window" in self._tables or "weights" in self._tables

    @property
    def reads_pieces(self) -> bool:
        """Whether `from_pieces` is to be called, in the place of this object."""
        return "starts" in self._tables

    def update(self, shaping: Shaping) -> None:
        """Queues a copy of the weights, if they are new."""
        self.weights.update(shaping)
        if shaping is not self._shaping:
            self.n_beams = math.prod(shaping.beam_shape) * shaping.dtype.itemsize // 4
            self.sum_bytes = self._count_bytes(shaping)
            self._shaping = shaping

    def _arrange(self, shaping: Shaping) -> dict[str, AnyArray]:
        regridding = shaping.regridding
        return (
            self._nufft.arrange(regridding) if isinstance(regridding, Nufft) else _arrange(shaping)
        )

    def _count_bytes(self, shaping: Shaping) -> int:
        regridding = shaping.regridding
        if isinstance(regridding, Nufft):
            return 4 * self.n_beams + self._nufft.scratch_bytes
        n_values = self.n_beams if regridding is not None else 0
        if isinstance(regridding, Factors) and regridding.short is not None:
            _, n_short, short_length = regridding.short.shape
            longer = max(n_short, short_length) if regridding.is_product else short_length
            n_values = 2 * longer * regridding.long.shape[1]
        n_lags = self._n_fft if shaping.window is not None else 0
        return 4 * n_values + Transform.BYTES_PER_VALUE * n_lags

    def __call__(self, sums: Any, channels: slice) -> StepsTo[Any]:
        """From float32 (channel, sum, FFT beam), which is overwritten, to what `pick` indexes."""
        if "window" in self._tables:
            yield from self._apply_window(sums)
        if "weights" not in self._tables:
            return sums
        apply = self._apply_taps if "places" in self._tables else self._apply_factors
        return (yield from apply(sums, channels))

    def take_beams(self, n_channels: int, n_sums: int) -> Any:
        """Float32 (channel, sum, beam), in which `from_pieces` may leave its sums."""
        return self._first.take((n_channels, n_sums, self.n_beams), np.float32)

    def from_pieces(self, n_sums: int, channels: slice, **arguments: Any) -> Step:
        """The non-uniform FFT, which is told where the pieces are and where its results go."""
        return self._nufft(
            n_sums,
            filters=self._tables["filters"],
            starts=self._tables["starts"][channels],
            weights=self._tables["weights"][channels],
            n_beams=self.n_beams,
            **arguments,
        )

    def _apply_window(self, sums: Any) -> Steps:
        lags = self._lags.take(sums.size // self._n_fft)
        yield kernel("to_complex")(total=lags.size, source=sums, count=sums.size, out=lags)
        yield self._lags.step(lags)
        yield kernel("weigh_lags")(
            total=sums.size, window=self._tables["window"], n_fft=self._n_fft, lags=lags
        )
        yield self._lags.step(lags, CUFFT_INVERSE)
        yield kernel("to_real")(total=sums.size, source=lags, out=sums)

    def _apply_taps(self, sums: Any, channels: slice) -> StepsTo[Any]:
        weights = self._tables["weights"][channels]
        out = self._first.take((*sums.shape[:2], self.n_beams), np.float32)
        yield kernel("gather_taps")(
            total=out.size,
            sums=sums,
            places=self._tables["places"][channels],
            weights=weights,
            n_rows=sums.shape[1],
            n_fft=self._n_fft,
            n_taps=weights.shape[1],
            n_beams=self.n_beams,
            out=out,
        )
        return out

    def _apply_factors(self, sums: Any, channels: slice) -> StepsTo[Any]:
        long, (n_channels, n_sums, _) = self._tables["weights"][channels], sums.shape
        _, long_length, n_long = long.shape
        short_length = self._n_fft // long_length
        partial = self._first.take((n_channels, n_sums * short_length, n_long), np.float32)
        yield Gemm(sums.reshape((n_channels, n_sums * short_length, long_length)), long, partial)
        if "short" not in self._tables:
            return partial
        short = self._tables["short"][channels]
        if self.pick is None:
            out = self._second.take((n_channels, n_sums, n_long), np.float32)
            yield kernel("contract")(
                total=out.size,
                partial=partial,
                weights=short,
                n_rows=n_sums,
                length=short_length,
                n_beams=n_long,
                out=out,
            )
            return out
        turned = self._second.take((n_channels, n_sums * n_long, short_length), np.float32)
        yield kernel("transpose_powers")(
            total=turned.size, source=partial, n_rows=short_length, n_columns=n_long, out=turned
        )
        out = self._first.take((n_channels, n_sums * n_long, short.shape[2]), np.float32)
        yield Gemm(turned, short, out)
        return out.reshape((n_channels, n_sums, n_long * short.shape[2]))


def _arrange(shaping: Shaping) -> dict[str, AnyArray]:
    """The tables as the GPU wants them: (channel, weight, beam), so that threads read in step."""
    regridding = shaping.regridding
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
    return {name: table for name, table in tables.items() if table is not None}
