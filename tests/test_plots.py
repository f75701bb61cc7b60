import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import gpubeam as gb


@pytest.mark.parametrize(("row", "channel"), [(1234, 17), (5001, 1999), (8887, 640)])
def test_one_bright_sample_of_many_reaches_a_pixel(row, channel):
    power = np.ones((9000, 2100), np.float32)
    power[row, channel] = 2
    canvas = FigureCanvasAgg(Figure(layout="constrained"))
    axes = canvas.figure.subplots()
    gb.plot_waterfall(np.arange(9000), 4e8 + 1e5 * np.arange(2100), power, axes=axes)
    canvas.draw()
    x, y = axes.transData.transform((row * 1e3, 400 + 0.1 * channel)).astype(int)
    near = np.asarray(canvas.buffer_rgba())[::-1][y - 3 : y + 4, x - 3 : x + 4]
    assert near[..., 1].max() > 200 > near[..., 1].min()  # the colour map's yellow, on its purple
