"""Other ways to the same numbers, each tuned in good faith.

A peer is built for a `Case`, and called on its voltages to give (time, channel, *fft_shape).
"""

import itertools
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pyfftw
import scipy.fft
from threadpoolctl import ThreadpoolController

import gpubeam as gb
from gpubeam.geometry.directions import as_directions

C = 299792458.0
# Found once: looking for the libraries takes a millisecond, which is not a peer's work.
BLAS = ThreadpoolController().select(user_api="blas")
compiled = numba.njit(nogil=True, fastmath=True)


@compiled
def _offset4(x, gains, out):
    for j in range(len(x)):
        re, im = np.float32(np.int32(x[j] >> 4) - 8), np.float32(np.int32(x[j] & 15) - 8)
        out[2 * j] = re * gains[0, j] - im * gains[1, j]
        out[2 * j + 1] = re * gains[1, j] + im * gains[0, j]


@compiled
def _int8(x, gains, out):
    for j in range(len(x)):
        re, im = np.float32(np.int8(x[j])), np.float32(x[j] >> 8)
        out[2 * j] = re * gains[0, j] - im * gains[1, j]
        out[2 * j + 1] = re * gains[1, j] + im * gains[0, j]


@compiled
def decode_complex(x, gains, out):
    for j in range(len(x)):
        out[2 * j] = x[j].real * gains[0, j] - x[j].imag * gains[1, j]
        out[2 * j + 1] = x[j].real * gains[1, j] + x[j].imag * gains[0, j]


def _make_loader(decode):
    @compiled
    def load(x, gains, out):
        """From (time, pol, row, column) to the occupied corner of (time, pol, row, 2 × column)."""
        for t in range(x.shape[0]):
            for p in range(x.shape[1]):
                for row in range(x.shape[2]):
                    decode(x[t, p, row], gains[p, row], out[t, p, row])

    return load


LOADERS = {
    "offset4-real-high": _make_loader(_offset4),
    "int8": _make_loader(_int8),
    "complex": _make_loader(decode_complex),
}


@compiled
def _gather(x, out):
    """Makes (time, pol, antenna) contiguous, reading along whichever axis is densest."""
    if abs(x.strides[0]) < abs(x.strides[2]):
        for a in range(x.shape[2]):
            for t in range(x.shape[0]):
                out[t, 0, a], out[t, 1, a] = x[t, 0, a], x[t, 1, a]
    else:
        for t in range(x.shape[0]):
            for a in range(x.shape[2]):
                out[t, 0, a], out[t, 1, a] = x[t, 0, a], x[t, 1, a]


@compiled
def add_squares(parts, total):
    """Real and imaginary parts are summed apart, and two rows at a time: both vectorize best."""
    for i in range(0, parts.shape[0], 2):
        a, b = parts[i], parts[i + 1]
        for j in range(len(total)):
            total[j] += a[j] * a[j] + b[j] * b[j]


class SpatialFftw:
    """FFTW plans for a batch of dual-polarization snapshots. The padding is zeroed only once,
    since out-of-place plans keep their input, and only the occupied rows are transformed."""

    def __init__(self, shape, batch, transposed):
        rows, columns = (1, *shape)[-2:]

        def plan(source, target, axis):
            flags = ("FFTW_PATIENT",)
            return pyfftw.FFTW(source, target, axes=(axis,), flags=flags, planning_timelimit=5)

        def buffer(*shape):
            return pyfftw.empty_aligned((batch, 2, *shape), np.complex64)

        cells = buffer(rows, 2 * columns)
        self.transposed = transposed and rows > 1
        if rows == 1:
            middle = beams = buffer(1, 2 * columns)
            self.plans = [plan(cells, beams, 3)]
        elif transposed:
            middle, beams = buffer(2 * columns, 2 * rows), buffer(2 * columns, 2 * rows)
            self.plans = [plan(cells, middle[..., :rows].swapaxes(2, 3), 3), plan(middle, beams, 3)]
        else:
            # A pitch that is not a power of two spreads a column over the cache.
            middle = buffer(2 * rows, 2 * columns + 4)[..., :-4]
            beams = buffer(2 * rows, 2 * columns)
            self.plans = [plan(cells, middle[:, :, :rows], 3), plan(middle, beams, 2)]
        cells[...], middle[...] = 0, 0
        self.batch, self.beam_shape = batch, beams.shape[2:]
        self.cells = cells.view(np.float32)
        self.parts = beams.view(np.float32).reshape(2 * batch, -1)

    def average(self, x, gains, load):
        """The summed beams of (time, pol, antenna), for gains from `split_gains`."""
        total = np.zeros(self.parts.shape[1], np.float32)
        if x.strides[2] == x.itemsize:
            scratch = np.ascontiguousarray(x)
        else:
            scratch = np.empty(x.shape, x.dtype)
            _gather(x, scratch)
        execute, cells, parts = [plan.execute for plan in self.plans], self.cells, self.parts
        for batch in scratch.reshape(-1, self.batch, 2, gains.shape[1], gains.shape[3]):
            load(batch, gains, cells)
            for run in execute:
                run()
            add_squares(parts, total)
        beams = (total[::2] + total[1::2]).reshape(self.beam_shape)
        return beams.T if self.transposed else beams


def split_gains(gains, shape):
    """(channel, pol, row, real or imaginary, column)."""
    gains = gains.reshape(*gains.shape[:2], *(1, *shape)[-2:])
    return np.stack([gains.real, gains.imag], axis=3).astype(np.float32)


_best_settings = {}


def tune(shape, length):
    """The batch size and the layout that are fastest here, for averages of `length` samples."""
    if (shape, length) not in _best_settings:
        n = int(np.prod(shape))
        x, gains = np.ones((length, 2, n), np.uint8), split_gains(np.ones((1, 2, n)), shape)[0]
        batches = [
            b for b in (1, 2, 4, 8, 16, 32, 64) if length % b == 0 and b * n <= max(n, 2**14)
        ]
        timings = {}
        for setting in itertools.product(batches[-4:], (False, True)[: len(shape)]):
            spatial, times = SpatialFftw(shape, *setting), []
            for _ in range(7):
                start = time.perf_counter()
                spatial.average(x, gains, LOADERS["offset4-real-high"])
                times.append(time.perf_counter() - start)
            timings[setting] = min(times)
        _best_settings[shape, length] = min(timings, key=timings.get)
    return _best_settings[shape, length]


def run_jobs(work, jobs, n_threads):
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(lambda i: [work(i, job) for job in jobs[i::n_threads]], range(n_threads)))


def standard_items(case, voltages):
    items = voltages.view(np.int16)[..., 0] if case.sample_format == "int8" else voltages
    return items.transpose(
        [case.axes.index(name) for name in ("time", "channel", "pol", "antenna")]
    )


def fftw_pipeline(case, threads):
    """pyFFTW with patient plans in cache-sized batches; numba decodes, weights and squares."""
    workers = [SpatialFftw(case.shape, *tune(case.shape, case.length)) for _ in range(threads)]
    gains = split_gains(case.gains / np.sqrt(2 * case.length * case.array.n_antennas), case.shape)

    def run(voltages):
        x = standard_items(case, voltages)
        out = np.empty((case.n_rows, case.n_channels, *case.fft_shape), np.float32)

        def work(thread, job):
            row, channel = job
            block = x[row * case.length : (row + 1) * case.length, channel]
            out[job] = workers[thread].average(block, gains[channel], LOADERS[case.sample_format])

        run_jobs(work, list(np.ndindex(out.shape[:2])), threads)
        return out

    return run


def scipy_one_shot(case, threads):
    """What a first script does: decode the whole block, and call scipy.fft once."""
    gains = case.gains.astype(np.complex64)

    def run(voltages):
        x = gb.decode_samples(voltages, case.sample_format) * gains
        x = x.reshape(case.n_rows, case.length, case.n_channels, 2, *case.shape)
        beams = scipy.fft.fftn(x, case.fft_shape, range(4, x.ndim), workers=threads)
        return (beams.real**2 + beams.imag**2).mean(axis=(1, 3)) / case.array.n_antennas

    return run


def blas_direct(case, threads, steering=None):
    """One complex GEMM for each average. `steering` is (channel, antenna, beam); by default it
    forms every FFT beam."""
    n = case.array.n_antennas
    shape = case.fft_shape if steering is None else steering.shape[2:]
    if steering is None:
        beams = np.indices(shape).reshape(len(shape), -1).T / shape
        matrix = np.exp(-2j * np.pi * case.array.cells @ beams.T).astype(np.complex64)
        steering = [matrix] * case.n_channels
    gains = split_gains(case.gains / np.sqrt(2 * case.length * n), (n,))
    values = np.empty((case.length, 2, 1, n), np.complex64)
    product = np.empty((2 * case.length, int(np.prod(shape))), np.complex64)

    def run(voltages):
        x = standard_items(case, voltages)
        out = np.zeros((case.n_rows, case.n_channels, 2 * product.shape[1]), np.float32)
        with BLAS.limit(limits=threads):
            for row, channel in np.ndindex(out.shape[:2]):
                block = np.ascontiguousarray(
                    x[row * case.length : (row + 1) * case.length, channel]
                )
                LOADERS[case.sample_format](
                    block[:, :, None], gains[channel], values.view(np.float32)
                )
                np.matmul(values.reshape(-1, n), steering[channel], out=product)
                add_squares(product.view(np.float32), out[row, channel])
        return (out[..., ::2] + out[..., 1::2]).reshape(*out.shape[:2], *shape)

    return run


@compiled
def _decode_planes(x, out):
    """From (time, pol, antenna) bytes to (time, pol, real or imaginary, antenna)."""
    for t in range(x.shape[0]):
        for p in range(2):
            row, re, im = x[t, p], out[t, p, 0], out[t, p, 1]
            for j in range(len(row)):
                re[j] = np.float32(np.int32(row[j] >> 4) - 8)
                im[j] = np.float32(np.int32(row[j] & 15) - 8)


def blas_tied(case, directions):
    """Voltage beams (time, channel, pol, beam) on one thread: numba decodes a tile, and one GEMM
    multiplies it. The tile's length is tuned, and so is the choice of a real or a complex GEMM."""
    n, n_beams = case.array.n_antennas, len(directions)
    paths = case.array.positions @ as_directions(directions).T
    steering = np.exp(-2j * np.pi * np.multiply.outer(case.frequencies, paths) / C) / np.sqrt(n)
    gains = split_gains(case.gains, (n,))
    # With the gains in it, one real matrix for each polarization takes both parts to both.
    weights = (case.gains[..., None] * steering[:, None]).astype(np.complex64)
    real = np.concatenate([weights, 1j * weights], axis=2).view(np.float32)
    steering = steering.astype(np.complex64)

    def by_complex(tile, channel, values):
        values = values.reshape(len(tile), 2, 1, -1)
        LOADERS[case.sample_format](tile[:, :, None], gains[channel], values)
        return (values.view(np.complex64).reshape(-1, n) @ steering[channel]).reshape(
            -1, 2, n_beams
        )

    def by_real(tile, channel, values):
        _decode_planes(tile, values)
        by_pol = values.reshape(len(tile), 2, -1).swapaxes(0, 1)
        return (by_pol @ real[channel]).view(np.complex64).swapaxes(0, 1)

    def run(voltages, multiply, length):
        out = np.empty((*voltages.shape[:3], n_beams), np.complex64)
        values = np.empty((length, 2, 2, n), np.float32)
        with BLAS.limit(limits=1):
            for channel, start in itertools.product(
                range(case.n_channels), range(0, len(voltages), length)
            ):
                tile = np.ascontiguousarray(voltages[start : start + length, channel])
                out[start : start + length, channel] = multiply(tile, channel, values)
        return out

    choices = [
        partial(run, multiply=multiply, length=length)
        for multiply in (by_complex, by_real)
        for length in (8, 16, 32, 64, 128, 384)
    ]
    return min(choices, key=lambda f: min(timeit.repeat(partial(f, case.voltages), number=1)))
