"""Applies a `Shaping` to FFT beams in host memory."""

import math

import numpy as np
import scipy.fft
import scipy.sparse

from gpubeam.dtypes import FloatArray
from gpubeam.threads import share_work
from gpubeam.weights.shaping import Factors, Shaping, Taps

# Multiply-adds that take less time than setting up threads, or than holding those of BLAS back.
SMALL_WORK = 2**17


def apply_shaping(beams: FloatArray, shaping: Shaping, channels: slice, threads: int) -> FloatArray:
    """From (channel, ..., flat FFT beam) to (channel, ..., beam), for those channels' weights."""
    if shaping.window is None and shaping.regridding is None:
        return beams if shaping.pick is None else beams.take(shaping.pick, axis=-1)
    rows = beams.reshape(len(beams), -1, beams.shape[-1])
    (n_channels, n_rows, n_fft), n_beams = rows.shape, math.prod(shaping.beam_shape)
    if rows.size * n_beams <= SMALL_WORK:
        return _apply_steps(rows, shaping, channels).reshape(*beams.shape[:-1], -1)
    result = np.empty((n_channels, n_rows, n_beams), beams.dtype)

    def shape_piece(piece: tuple[slice, slice]) -> None:
        weights = slice(channels.start + piece[0].start, channels.start + piece[0].stop)
        result[piece] = _apply_steps(rows[piece], shaping, weights)

    # Pieces of about a megabyte keep what lies between the two factors in cache.
    width = max(n_fft, n_beams)
    if isinstance(shaping.regridding, Factors):
        n_long, long_length = shaping.regridding.long.shape[1:]
        width = max(width, n_fft // long_length * n_long)
    row_step = min(n_rows, max(16 if width <= 2**20 else 1, 2**18 // width))
    channel_step = max(1, min(2**18 // (width * row_step), n_channels // threads))
    pieces = [
        (slice(channel, min(channel + channel_step, n_channels)), slice(row, row + row_step))
        for channel in range(0, n_channels, channel_step)
        for row in range(0, n_rows, row_step)
    ]
    share_work(shape_piece, pieces, threads)
    return result.reshape(*beams.shape[:-1], -1)


def _apply_steps(beams: FloatArray, shaping: Shaping, channels: slice) -> FloatArray:
    if shaping.window is not None:
        beams = _apply_window(beams, shaping.window)
    if isinstance(shaping.regridding, Factors):
        beams = _apply_factors(beams, shaping.regridding, channels)
    elif isinstance(shaping.regridding, Taps):
        beams = _apply_taps(beams, shaping.regridding, channels)
    return beams if shaping.pick is None else beams.take(shaping.pick, axis=-1)


def _apply_window(beams: FloatArray, window: FloatArray) -> FloatArray:
    axes = tuple(range(-window.ndim, 0))
    lags = scipy.fft.rfftn(beams.reshape(*beams.shape[:2], *window.shape), axes=axes)
    lags *= window[..., : lags.shape[-1]]
    return np.asarray(scipy.fft.irfftn(lags, window.shape, axes=axes)).reshape(beams.shape)


def _apply_factors(beams: FloatArray, factors: Factors, channels: slice) -> FloatArray:
    long = factors.long[channels]
    n_channels, n_rows, _ = beams.shape
    partial: FloatArray = beams.reshape(n_channels, -1, long.shape[2]) @ long.swapaxes(1, 2)
    if factors.short is None:
        return partial
    short = factors.short[channels]
    partial = partial.reshape(n_channels, n_rows, short.shape[2], -1)
    if factors.is_product:
        return (short[:, None] @ partial).reshape(n_channels, n_rows, -1)
    columns = np.ascontiguousarray(short.swapaxes(1, 2))
    return np.asarray(np.einsum("crsb,csb->crb", partial, columns))


def _apply_taps(beams: FloatArray, taps: Taps, channels: slice) -> FloatArray:
    """One sparse product, of a block-diagonal matrix with a block for each channel."""
    n_channels, n_rows, n_fft = beams.shape
    columns, weights = taps.beams[channels], taps.weights[channels]
    if n_channels > 1:
        columns = columns + np.arange(n_channels, dtype=np.int32)[:, None, None] * n_fft
    starts = np.arange(0, columns.size + 1, columns.shape[2], dtype=np.int32)
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, n_channels * n_fft)
    )
    product = matrix @ beams.swapaxes(1, 2).reshape(-1, n_rows)
    return np.asarray(product).reshape(n_channels, -1, n_rows).swapaxes(1, 2)
