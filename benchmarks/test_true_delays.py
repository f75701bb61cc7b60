"""What true delays cost `run` and `tie` on a wide array, against one phase for each channel."""

import warnings
from functools import cache

import numpy as np
import pytest

import gpubeam as gb

POSITIONS = np.random.default_rng(0).uniform(-500, 500, (64, 3)) * [1, 1, 0.01]
BAND = 1.4e9 + 1e6 * np.arange(8)
BEAMS = np.random.default_rng(1).uniform([0.47, -0.37], [0.49, -0.35], (64, 2))
TASKS = {
    "run": (gb.run, "out.h5", {"directions": BEAMS, "time_average": 4096}),
    "tie": (gb.tie, "out.dada", {"directions": BEAMS[:4]}),
}


@cache
def blocks():
    block = gb.simulate(POSITIONS, BAND, 8192, n_pol=2, sample_format="int8", seed=0)
    return [block] * 8


@pytest.mark.parametrize("true_delays", [False, True])
@pytest.mark.parametrize("name", TASKS)
def test_true_delays(measure, tmp_path, name, true_delays):
    task, output, options = TASKS[name]
    recording = gb.Recording.from_blocks(
        blocks(), frequencies=BAND, sample_time=1e-6, n_pol=2, sample_format="int8"
    )
    options = options | {"antennas": POSITIONS, "threads": 1, "overwrite": True}

    def work():
        with warnings.catch_warnings(action="ignore"):  # of the lattice, the time and the loss
            summary = task(recording, tmp_path / output, true_delays=true_delays, **options)
        assert (summary.true_delays is not None) == true_delays

    measure(("true delays", name, true_delays), work, rounds=1)
