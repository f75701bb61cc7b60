"""A picture of a file of beams: their mean power on the sky, and one beam's waterfall."""

from pathlib import Path

import numpy as np

from gpubeam.calibration.gains import read_gains
from gpubeam.dtypes import FloatArray
from gpubeam.io.outputs.hdf5.reading import count_rows, read_beams, read_in_pieces
from gpubeam.io.outputs.stored import StoredBeams
from gpubeam.io.tables.gains import kind_of_gain_table
from gpubeam.names import option
from gpubeam.pipeline.settings import PlotSettings, warn_of_given
from gpubeam.plots import plot_sky, plot_waterfall
from gpubeam.tasks.figures import gains_page, new_figure, save_figure, whole_sky
from gpubeam.weights.conversions import regrid

MAX_BINS = 1024  # of the waterfall, in time and in frequency


def plot_beams(settings: PlotSettings) -> Path:
    """Reads the file twice, a piece at a time, so that its length does not matter."""
    path = settings.beams
    output = settings.output or path.with_suffix(".png")
    if kind_of_gain_table(path) is not None:
        warn_of_given(settings, f"{path} holds gains", "beam", "rows")
        return save_figure(gains_page(read_gains(path)), output, [path], settings.overwrite)
    figure, (left, right) = new_figure(2)
    head = read_beams(path, rows=slice(0, 0))
    if head.settings.get("baseline_weights"):
        raise ValueError(f"beams from {option('baseline_weights')} have no direction to draw at")
    n_rows = count_rows(path)
    first, end = settings.rows or (0, n_rows)
    rows = slice(max(first, 0), min(max(end, 0), n_rows))
    if rows.stop <= rows.start:
        raise ValueError(f"{path} has {n_rows:,} rows; choose some of them with {option('rows')}")

    means = _mean_beams(path, rows)
    if head.directions is None:
        pixels, sky, directions = whole_sky(head.array, head.frequencies, means)
    else:
        pixels, sky, directions = head.directions[:, :2], means.sum(axis=0), head.directions
    beam = int(sky.argmax()) if settings.beam is None else settings.beam
    if beam >= len(sky):
        raise ValueError(f"{option('beam')} must be below {len(sky)}, got {beam}")
    plot_sky(pixels, sky, label=f"mean power, {head.products[0]}", axes=left)
    left.plot(*directions[beam, :2], "+", color="tab:red")
    plot_waterfall(*_waterfall(path, rows, beam, directions[beam]), axes=right)
    name = head.beam_names[beam] if head.beam_names else f"beam {beam}"
    title = "{}: east {:+.3f}, north {:+.3f}".format(name, *directions[beam])
    right.set_title(title, parse_math=False)
    return save_figure(figure, output, [path], settings.overwrite)


def _first_product(stored: StoredBeams) -> FloatArray:
    return stored.power[:, :, 0] if len(stored.products) > 1 else stored.power


def _mean_beams(path: Path, rows: slice) -> FloatArray:
    """(channel, ...) each channel's piece of the mean over time and channels."""
    sums, n_samples = np.zeros(()), 0
    for piece in read_in_pieces(path, rows):
        power = np.nan_to_num(_first_product(piece), posinf=0, neginf=0)
        sums = sums + np.einsum("tc,tc...->c...", piece.counts.astype(np.float32), power)
        n_samples += int(piece.counts.sum())
    return sums / max(1, n_samples)


def _waterfall(
    path: Path, rows: slice, beam: int, direction: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Times, frequencies and one beam's power, which in a bin of many values is their highest."""
    frequencies = read_beams(path, rows=slice(0, 0)).frequencies
    n_rows, order = rows.stop - rows.start, np.argsort(frequencies)
    rows_per_bin, channels_per_bin = -(-n_rows // MAX_BINS), -(-len(order) // MAX_BINS)
    edges, n_bins = np.arange(0, len(order), channels_per_bin), -(-n_rows // rows_per_bin)
    highest, time_sums, n_read = np.full((n_bins, len(edges)), np.nan), np.zeros(n_bins), 0
    for piece in read_in_pieces(path, rows):
        if piece.directions is None:
            power = regrid(piece.array, frequencies, _first_product(piece), direction)[..., 0]
        else:
            power = _first_product(piece)[..., beam]
        power = np.where(piece.counts > 0, power, np.nan)[:, order]
        bins = (n_read + np.arange(len(power))) // rows_per_bin
        np.fmax.at(highest, bins, np.fmax.reduceat(power, edges, axis=1))
        np.add.at(time_sums, bins, piece.times)
        n_read += len(power)
    rows_in_bins = np.minimum(rows_per_bin, n_rows - rows_per_bin * np.arange(n_bins))
    centres = np.add.reduceat(frequencies[order], edges) / np.diff(edges, append=len(order))
    return time_sums / rows_in_bins, centres, highest
