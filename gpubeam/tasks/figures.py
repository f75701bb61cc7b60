"""Figures that need no screen, and are saved under the same rules as other outputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.calibration.gains import Calibration
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import direction_grid
from gpubeam.io.outputs.staging import Staging
from gpubeam.localization.gate import Span, Sum
from gpubeam.localization.history import History
from gpubeam.localization.measures import Measure
from gpubeam.localization.position import Localization
from gpubeam.localization.sky_grid import highest_around
from gpubeam.plots import plot_localization, plot_sky, plot_waterfall, pyplot
from gpubeam.sensitivity.response import beam_width
from gpubeam.weights.conversions import regrid

MAX_PIXELS = 128  # across the sky
WATERFALL_CHANNELS = 64  # More are averaged, so that a faint burst shows.


def new_figure(n_panels: int) -> tuple[Any, Any]:
    """A figure and its row of axes."""
    pyplot()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * n_panels, 4), dpi=100, layout="constrained")
    return figure, figure.subplots(1, n_panels)


def picture_format(path: Path) -> str:
    """The format that a picture's suffix asks for, which must be one that matplotlib writes."""
    pyplot()
    from matplotlib.backend_bases import FigureCanvasBase

    kind = path.suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} must be named as a picture, such as .png, .pdf or .svg")
    return kind


def save_figure(figure: Any, path: Path, inputs: Sequence[Path], overwrite: bool) -> Path:
    kind = picture_format(path)
    with Staging([path], inputs, overwrite) as staging:
        figure.savefig(staging.paths[0], format=kind, dpi=figure.dpi)
        return staging.publish()[0]


def whole_sky(
    array: AntennaArray, frequencies: FloatArray, beams: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Pixels' directions, the highest sum over channels of FFT beams in each, and where that is."""
    wanted = 6 / beam_width(array, frequencies.max())
    pixels = direction_grid(
        *(np.linspace(-1, 1, n) for n in wanted.clip(32, MAX_PIXELS).astype(int))
    )
    values, step = np.zeros(len(pixels)), 2**22 // len(pixels)
    for some in (slice(start, start + step) for start in range(0, len(beams), step)):
        values += regrid(array, frequencies[some], beams[some], pixels).sum(axis=0)
    if wanted.max() <= MAX_PIXELS:
        return pixels, values, pixels
    highest, places = highest_around(array, frequencies, beams, pixels)
    return (
        pixels,
        np.maximum(values, highest),
        np.where((highest > values)[:, None], places, pixels),
    )


def _searched_sky(
    measure: Measure, frequencies: FloatArray, beams: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Pixels' directions and the sum over channels in each, on the whole sky or on a patch."""
    patch = measure.patch
    if patch is None:
        return whole_sky(measure.array, frequencies, beams)[:2]
    if measure.is_shrunk:
        pixels, values, _ = whole_sky(measure.array, frequencies, beams)
        return patch.directions(pixels[:, :2]), values
    marks = np.linspace(-1, 1, MAX_PIXELS)
    pixels = patch.directions(direction_grid(marks, marks)[:, :2])
    channels = zip(frequencies[:, None], beams[:, None], strict=True)
    return pixels, np.asarray(sum(regrid(measure.array, *own, pixels)[0] for own in channels))


def burst_page(
    measure: Measure,
    history: History,
    sweep: int,
    span: Span,
    sums: tuple[Sum, Sum],
    found: Localization,
) -> Any:
    """The dedispersed waterfall in the best beam, the sky with the aliases, and the ellipse."""
    figure, (left, middle, right) = new_figure(3)
    frequencies, (on, off) = history.gate.frequencies, sums
    order = np.argsort(frequencies)
    bins = np.array(history.firsts)[:, None] + history.shifts(sweep)[order]
    counts = history.counts[bins, order]
    weighted = history.waterfall(measure, found.direction)[bins, order] * counts
    edges = np.arange(0, len(order), -(-len(order) // WATERFALL_CHANNELS))
    weighted, counts = (np.add.reduceat(values, edges, axis=1) for values in (weighted, counts))
    centres = np.add.reduceat(frequencies[order], edges) / np.diff(edges, append=len(order))
    label, times = "excess over the noise", history.times[history.firsts]
    plot_waterfall(
        times, centres, weighted / np.where(counts, counts, np.nan), label=label, axes=left
    )
    for time in span:
        left.axvline(time * 1e3, color="tab:red", linewidth=1)
    dispersion_measure = history.describe(history.given._replace(sweep=sweep))[1]
    left.set_title(f"The best beam, at DM {dispersion_measure:.5g}")

    levels = measure.level(off.mean())
    weights = (on.counts > 0) * (levels > 0) * 1.0
    weights = weights if found.spectrum is None else np.nan_to_num(found.spectrum)
    used = weights > 0
    excess = (
        measure.beams(on.mean() - off.mean())[used].T
        * (weights / weights.sum())[used]
        / levels[used]
    ).T
    pixels, values = _searched_sky(measure, frequencies[used], excess)
    plot_sky(pixels, values, label=label, axes=middle).set_title(f"The sky, {found.snr:.1f} σ")
    marks = {"markerfacecolor": "none", "markersize": 14, "linestyle": "none"}
    middle.plot(*found.direction[:2], "o", color="tab:red", label="highest peak", **marks)
    if len(found.aliases):
        marks |= {"markersize": 6, "label": f"{len(found.aliases):,} aliases"}
        middle.plot(*found.aliases.T[:2], "s", color="tab:orange", **marks)
    middle.legend(loc="upper right", fontsize="small", markerscale=0.6)

    if found.converged or found.doubts:
        title = "The best fit, which is doubted" if found.doubts else "Its position"
        plot_localization(found, axes=right).set_title(title)
    else:
        right.text(0.5, 0.5, found.message.replace(": ", ":\n"), ha="center", va="center")
        right.set_axis_off()
    return figure


def gains_page(calibration: Calibration) -> Any:
    """Each input's amplitudes and phases across the band, its delay, and whether it is bad."""
    frequencies = calibration.frequencies
    assert frequencies is not None
    figure, (left, middle, right) = new_figure(3)
    order, n_antennas = np.argsort(frequencies), calibration.gains.shape[2]
    gains = calibration.gains[order].reshape(len(order), -1)
    gains = np.where(gains == 0, np.nan, gains)
    inputs = np.arange(gains.shape[1])
    label = (
        "input (antenna" + f", + {n_antennas} for the second pol" * (len(inputs) > n_antennas) + ")"
    )
    panels: tuple[tuple[Any, FloatArray, str, dict[str, Any]], ...] = (
        (left, np.abs(gains), "Amplitude", {}),
        (
            middle,
            np.degrees(np.angle(gains)),
            "Phase in degrees",
            {"cmap": "hsv", "vmin": -180, "vmax": 180},
        ),
    )
    for axes, values, title, style in panels:
        image = axes.pcolormesh(inputs, frequencies[order] / 1e6, values, rasterized=True, **style)
        axes.set(title=title, xlabel=label, ylabel="frequency (MHz)")
        figure.colorbar(image, ax=axes)
    right.plot(inputs, calibration.delays.ravel() * 1e9, ".", label="delay")
    for name, colour in (("dead", "black"), ("hot", "tab:red")):
        bad = np.flatnonzero(getattr(calibration, name))
        right.plot(bad, np.zeros(len(bad)), "x", color=colour, label=f"{len(bad):,} {name}")
    right.set(title="Delays and bad inputs", xlabel=label, ylabel="delay (ns)")
    right.legend(loc="upper right")
    return figure
