"""Plots of beams and positions. Each draws on `axes`, or on a new figure, and returns the axes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_frequencies, as_real
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import as_directions
from gpubeam.localization.likelihood import LikelihoodMap
from gpubeam.localization.position import Localization

_MARK = "tab:red"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return matplotlib.pyplot


def _axes(
    axes: Any, x: str = "east (direction cosine)", y: str = "north (direction cosine)"
) -> Any:
    if axes is None:
        _, axes = pyplot().subplots(layout="constrained")
    axes.set(xlabel=x, ylabel=y)
    return axes


def _one_each(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Any:
    """Masked values become NaN, which is left blank."""
    array: FloatArray = np.ma.filled(np.asanyarray(values, float), np.nan)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def _draw_image(axes: Any, x: FloatArray, y: FloatArray, image: FloatArray) -> Any:
    """Values (y, x). Where they outnumber the pixels, each cell shows the highest that it holds."""
    box, marks = axes.get_window_extent(), [y, x]
    for axis, n_pixels in enumerate((box.height, box.width)):
        # Two pixels for a cell leave room for a colour bar, and for the layout to shrink.
        step = math.ceil(len(marks[axis]) / max(1, n_pixels // 2))
        if step > 1:
            starts = np.arange(0, len(marks[axis]), step)
            image = np.fmax.reduceat(image, starts, axis=axis)
            counts = np.diff(starts, append=len(marks[axis]))
            marks[axis] = np.add.reduceat(marks[axis], starts) / counts
    return axes.pcolormesh(marks[1], marks[0], image, rasterized=True)


def plot_sky(
    directions: ArrayLike, power: ArrayLike, *, label: str = "power", axes: Any = None
) -> Any:
    """One value for each direction: an image if they form a grid, and otherwise dots."""
    sky = as_directions(directions)
    values, axes = _one_each("power", power, (len(sky),)), _axes(axes)
    (east, columns), (north, rows) = (
        np.unique(x.round(12), return_inverse=True) for x in sky.T[:2]
    )
    if min(len(east), len(north)) > 1 and len(east) * len(north) <= 1.5 * len(sky):
        image = np.full((len(north), len(east)), np.nan)
        image[rows, columns] = values
        drawn = _draw_image(axes, east, north, image)
    else:
        # The brightest are drawn last, so that no other dot covers them.
        order, size = np.argsort(np.nan_to_num(values, nan=-np.inf)), 4e4 / len(sky)
        drawn = axes.scatter(*sky[order].T[:2], c=values[order], s=np.clip(size, 3, 150), lw=0)
    axes.figure.colorbar(drawn, ax=axes, label=label)
    return axes


def plot_waterfall(
    times: ArrayLike,
    frequencies: ArrayLike,
    power: ArrayLike,
    *,
    label: str = "power",
    axes: Any = None,
) -> Any:
    """One beam's power (time, channel), for times in seconds and frequencies in Hz.

    Where there are more values than pixels, each pixel shows the highest, so no burst is dropped.
    """
    seconds, hertz = as_real("times", times, "s").ravel(), as_frequencies(frequencies)
    values, order = _one_each("power", power, (len(seconds), len(hertz))), np.argsort(hertz)
    axes = _axes(axes, "time (ms)", "frequency (MHz)")
    drawn = _draw_image(axes, seconds * 1e3, hertz[order] / 1e6, values.T[order])
    axes.figure.colorbar(drawn, ax=axes, label=label)
    return axes


def plot_response(
    offsets: ArrayLike,
    response: ArrayLike,
    *,
    label: str | None = None,
    decibels: bool = False,
    axes: Any = None,
) -> Any:
    """A cut through a beam. Decibels are from its own peak."""
    x = as_real("offsets", offsets)
    y = _one_each("response", response, x.shape)
    axes = _axes(axes, "offset", "response (dB)" if decibels else "response")
    axes.plot(x, 10 * np.log10((y / y.max()).clip(1e-12)) if decibels else y, label=label)
    if decibels:
        axes.set_ylim(-60, 3)
    if label is not None:
        axes.legend(loc="upper right")
    return axes


def plot_localization(
    result: Localization, *, truth: ArrayLike | None = None, axes: Any = None
) -> Any:
    """The 1, 2 and 3 σ error ellipses; for a line of antennas, bands."""
    if not result.converged and not result.doubts:
        raise ValueError(f"there is no position to draw: {result.message}")
    axes = _axes(axes)
    major, minor, bearing = result.ellipse
    east, north = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    shape = np.array([[east, north], [north, -east]]) * [[min(major, 2.0)], [minor]]
    turn = np.linspace(0, 2 * np.pi, 200)
    outline = np.column_stack([np.cos(turn), np.sin(turn)]) @ shape
    for sigmas in (1, 2, 3):
        label = "1, 2 and 3 σ" if sigmas == 1 else None
        axes.plot(
            *(result.direction[:2] + sigmas * outline).T, color=_MARK, linewidth=1, label=label
        )
    axes.plot(*result.direction[:2], "+", color=_MARK, label="found")
    return _finish(axes, truth)


def plot_likelihood(
    result: LikelihoodMap, *, truth: ArrayLike | None = None, axes: Any = None
) -> Any:
    """A likelihood map, with its 68% and 95% regions outlined if it spans an area."""
    values = result.log_likelihood.clip(-15)
    axes = plot_sky(result.directions, values, label="log likelihood", axes=axes)
    east, north, _ = result.directions.T
    if np.linalg.matrix_rank(result.directions[:, :2] - result.directions[0, :2]) == 2:
        levels = [result.threshold(0.95), result.threshold(0.68)]
        axes.tricontour(east, north, values, levels, colors=_MARK, linewidths=1, linestyles="-")
    axes.plot(*result.direction[:2], "+", color=_MARK, label="likeliest; 68% and 95%")
    return _finish(axes, truth)


def _finish(axes: Any, truth: ArrayLike | None) -> Any:
    if truth is not None:
        axes.plot(*as_directions(truth, "truth").T[:2], "x", color="black", label="true")
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="upper right")
    return axes
