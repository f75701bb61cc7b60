"""The FFTW pipeline at a telescope's settings, on one thread: fine channels and regridding."""

import numpy as np
import pyfftw
from peers import BLAS, LOADERS, C, SpatialFftw, compiled, decode_complex, split_gains, tune


def make_filter(n_taps):
    @compiled
    def filter_series(x, first, window, ramp, out):
        """From (time, input) bytes to (time, 2 × input) floats that are ready for the DFT."""
        n_fine = len(ramp)
        for t in range(n_fine):
            row, c, s = out[t], ramp[t].real, ramp[t].imag
            for j in range(x.shape[1]):
                re = im = np.float32(0)
                for tap in range(n_taps):
                    byte, weight = x[first + tap * n_fine + t, j], window[tap, t]
                    re += weight * np.float32(np.int32(byte >> 4) - 8)
                    im += weight * np.float32(np.int32(byte & 15) - 8)
                row[2 * j], row[2 * j + 1] = re * c - im * s, re * s + im * c

    return filter_series


def make_run_loader(array):
    """For an array with empty cells, whose antennas are one unbroken run in each row."""
    _, starts, counts = np.unique(array.cells[:, 0], return_index=True, return_counts=True)
    columns = array.cells[starts, 1]

    @compiled
    def load(x, gains, out):
        for t in range(x.shape[0]):
            for p in range(2):
                for row in range(len(starts)):
                    a, b, column = starts[row], starts[row] + counts[row], 2 * columns[row]
                    decode_complex(x[t, p, 0, a:b], gains[p, 0, :, a:b], out[t, p, row, column:])

    return load


def make_regridder(array, frequencies, directions):
    """From (channel, row, *fft_shape) to beams: two GEMMs, or off a grid one and a sum."""
    axes = [np.unique(directions[:, k]) for k in range(2)]
    is_product = len(axes[0]) * len(axes[1]) == len(directions)
    factors = []
    for k, extent in enumerate(array.shape):
        cosines = axes[k] if is_product else directions[:, k]
        steps = np.multiply.outer(frequencies, cosines) * array.basis[k, k] / C
        y = np.pi * (steps[..., None] - np.arange(2 * extent) / (2 * extent))
        factors.append((np.sin((2 * extent - 1) * y) / (2 * extent * np.sin(y))).astype("f4"))
    east, north = factors[0], np.ascontiguousarray(factors[1].swapaxes(1, 2))
    east_last = np.ascontiguousarray(east.swapaxes(1, 2))

    def regrid(sums):
        out = np.empty((*sums.shape[:2], len(directions)), np.float32)
        for c, beams in enumerate(sums):
            partial = (beams.reshape(-1, beams.shape[2]) @ north[c]).reshape(*beams.shape[:2], -1)
            if is_product:
                out[c] = (east[c] @ partial).reshape(len(beams), -1)
            else:
                _sum_products(partial, east_last[c], out[c])
        return out

    return regrid


@compiled
def _sum_products(partial, weights, out):
    for row in range(len(out)):
        out[row] = 0
        for i in range(len(weights)):
            for beam in range(out.shape[1]):
                out[row, beam] += partial[row, i, beam] * weights[i, beam]


def fftw_fine_channels(array, frequencies, gains, options):
    """What a new `Beamformer` with these options gives for one block of whole averages."""
    n, n_fine, n_taps = array.n_antennas, options["upchannelize"], options.get("pfb_taps", 1)
    n_times, n_merged = options["time_average"], options.get("channel_average", 1)
    n_groups, width = n_fine // n_merged, frequencies[1] - frequencies[0]
    spatial = SpatialFftw(array.shape, *tune(array.shape, n_times * n_merged))
    is_full = n == np.prod(array.shape)
    load = LOADERS["complex"] if is_full else make_run_loader(array)
    gains = split_gains(
        gains / np.sqrt(2 * n * n_times * n_merged), array.shape if is_full else (n,)
    )

    places = (np.arange(n_fine * n_taps) + 0.5) / n_fine
    window = np.sinc(places - n_taps / 2) * np.sin(np.pi * places / n_taps) ** 2
    window = window if n_taps > 1 else np.ones(n_fine)
    signs = (-1) ** np.arange(n_taps)[:, None]
    window = (window.reshape(n_taps, n_fine) * signs / np.linalg.norm(window)).astype("f4")
    ramp = np.exp(-2j * np.pi * (0.5 / n_fine - 0.5) * np.arange(n_fine)).astype("c8")
    filter_series = make_filter(n_taps)
    series = pyfftw.empty_aligned((n_fine, 2 * n + 4), np.complex64)
    # Laid out so that the samples of one average are contiguous.
    spectra = pyfftw.empty_aligned((n_fine, n_times, 2 * n), np.complex64)
    plans = [
        pyfftw.FFTW(
            series[:, : 2 * n], spectra[:, t], (0,), flags=("FFTW_PATIENT",), planning_timelimit=10
        )
        for t in range(n_times)
    ]
    groups = spectra.reshape(n_groups, -1, 2, n)[:: 1 if width > 0 else -1]
    centres = np.add.outer(frequencies, ((np.arange(n_groups) + 0.5) / n_groups - 0.5) * width)
    directions, fft_shape = options.get("directions"), [2 * extent for extent in array.shape]
    regrid = directions is not None and make_regridder(array, centres.ravel(), directions)

    def run(voltages):
        length, lead_in = n_times * n_fine, (n_taps - 1) * n_fine
        n_rows = (len(voltages) - lead_in) // length
        sums = np.empty((len(frequencies), n_groups, n_rows, *fft_shape), np.float32)
        for row, channel in np.ndindex(n_rows, len(frequencies)):
            block = voltages[row * length : (row + 1) * length + lead_in, channel]
            block = np.ascontiguousarray(block).reshape(len(block), -1)
            for t, plan in enumerate(plans):
                filter_series(block, t * n_fine, window, ramp, series.view(np.float32))
                plan.execute()
            for group, x in enumerate(groups):
                sums[channel, group, row] = spatial.average(x, gains[channel], load)
        sums = sums.reshape(-1, n_rows, *fft_shape)
        with BLAS.limit(limits=1):
            return (regrid(sums) if regrid else sums).swapaxes(0, 1)

    return run
