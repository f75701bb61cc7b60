"""Long or large jobs, each run in a process of its own so that its memory can be read.

python benchmarks/workloads.py NAME [ARGUMENT ...]
"""

import contextlib
import importlib
import io
import json
import re
import sys
import time
from pathlib import Path

import numpy as np

import gpubeam as gb
from gpubeam.cli.main import main


def megabytes(field="VmHWM"):
    """The peak resident size, or with VmRSS the present one."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1.024e-3


def plan():
    before, sky = megabytes("VmRSS"), np.random.default_rng(0).uniform(-0.7, 0.7, (1024, 2))
    gb.Beamformer(
        gb.instrument("chime").array, np.linspace(4e8, 8e8, 64), directions=sky, backend="native"
    )
    return {"megabytes": megabytes() - before}


def localization():
    chime, true = gb.instrument("chime"), (0.1234, -0.2345)
    options = {"n_pol": 2, "sample_format": "int4-real-high"}
    beams, rng = np.empty((1024, 8, 512), np.float32), np.random.default_rng(0)
    for start in range(0, 1024, 64):
        band = chime.frequencies[start : start + 64]
        x = gb.simulate(chime.array, band, 8, sources=[gb.Source(true, 2e-4)], seed=rng, **options)
        beams[start : start + 64] = gb.Beamformer(
            chime.array, band, time_average=8, **options
        ).process(x)[0]
    started = time.perf_counter()
    found = gb.localize(
        chime.array, chime.frequencies, beams, background=beams.mean(), n_samples=16
    )
    seconds = time.perf_counter() - started
    assert found.converged and np.abs(found.direction[:2] - true).max() < 5 * found.ellipse[0]
    return {"seconds": seconds, "megabytes": megabytes(), "snr": found.snr}


def soak():
    array = gb.AntennaArray.grid((4, 8), (1, 0.3))
    band = [6e8, 6.004e8]
    rng = np.random.default_rng(0)
    options = {"n_pol": 2, "sample_format": "offset4-real-high"}
    engine = gb.Beamformer(
        array,
        band,
        directions=[[0, 0]],
        upchannelize=4,
        time_average=3,
        backend="native",
        **options,
    )
    x, sizes = gb.simulate(array, band, 64, seed=rng, **options), []
    for block in range(1, 100_001):
        n = rng.integers(65)
        engine.process(x[:n], mask=rng.random((n, 2)) < 0.95)
        if block % 10 == 0:
            engine.set_gains(rng.normal(size=32))
            engine.set_directions(rng.uniform(-0.7, 0.7, (rng.integers(1, 5), 2)))
        if block % 10_000 == 0:
            sizes.append(megabytes("VmRSS"))
    return {"first": sizes[0], "last": sizes[-1]}


def command(*arguments):
    """The seconds include `importing`, which a command pays once however long it runs."""
    started = time.perf_counter()
    importlib.import_module("gpubeam.tasks.run")
    importing = time.perf_counter() - started
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(arguments) == 0
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "importing": importing, "megabytes": megabytes()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
