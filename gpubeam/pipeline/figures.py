"""Figures that need no screen, and are saved under the same rules as other outputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpubeam.io.outputs.staging import Staging
from gpubeam.plots import pyplot


def new_figure(n_panels: int) -> tuple[Any, Any]:
    """A figure and its row of axes."""
    pyplot()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * n_panels, 4), dpi=100, layout="constrained")
    return figure, figure.subplots(1, n_panels)


def save_figure(figure: Any, path: Path, inputs: Sequence[Path], overwrite: bool) -> Path:
    with Staging([path], inputs, overwrite) as staging:
        figure.savefig(staging.paths[0], format=path.suffix[1:].lower() or "png", dpi=figure.dpi)
        return staging.publish()[0]
