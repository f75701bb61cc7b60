"""What true delays cost `run` and `tie` on a wide array, against one phase for each channel."""

import statistics
import warnings

import numpy as np
import pytest

import gpubeam as gb

POSITIONS = np.random.default_rng(0).uniform(-500, 500, (64, 3)) * [1, 1, 0.01]
BAND = 1.4e9 + 1e6 * np.arange(8)
BEAMS = np.random.default_rng(1).uniform([0.47, -0.37], [0.49, -0.35], (64, 2))
N_ROUNDS = 5
TASKS = {
    "run": (gb.run, "out.h5", {"directions": BEAMS, "time_average": 4096}),
    "tie": (gb.tie, "out.dada", {"directions": BEAMS[:4]}),
}
SHARED = {
    "antennas": POSITIONS,
    "first_frequency": BAND[0],
    "channel_width": BAND[1] - BAND[0],
    "threads": 1,
    "overwrite": True,
}


@pytest.mark.parametrize("name", TASKS)
def test_true_delays(record, tmp_path, name):
    task, output, options = TASKS[name]
    block = gb.simulate(POSITIONS, BAND, 8192, n_pol=2, sample_format="int8", seed=0)
    np.save(tmp_path / "x.npy", np.concatenate([block] * 16))

    def seconds(true_delays):
        with warnings.catch_warnings(action="ignore"):  # of the lattice, the time and the loss
            paths = tmp_path / "x.npy", tmp_path / output
            summary = task(*paths, true_delays=true_delays, **options, **SHARED)
        assert (summary.true_delays is not None) == true_delays
        return summary.wall_seconds

    def compare():
        return {"ratio": statistics.median(seconds(True) / seconds(False) for _ in range(N_ROUNDS))}

    record(f"true delays of {name}", compare)
