"""Arrays off a lattice: the correlator against BLAS, and exact beams against snapped ones."""

import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from cases import SKY, check_equal
from scipy.linalg.blas import cherk
from threadpoolctl import threadpool_limits

import gpubeam as gb

N_SAMPLES, N_CHANNELS, FORMAT = 4096, 2, "int4-real-high"
LAYOUT = {"n_pol": 2, "sample_format": FORMAT, "backend": "native", "threads": 1}


def block(n_antennas, n_samples):
    shape = n_samples, N_CHANNELS, 2, n_antennas
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


@cache
def correlators(n):
    """The peer is given its samples decoded, and in the order that it wants."""
    voltages = block(n, N_SAMPLES)
    engine = gb.Correlator(n, N_CHANNELS, time_average=N_SAMPLES, **LAYOUT)
    decoded = gb.decode_samples(voltages, FORMAT).transpose(1, 2, 0, 3).reshape(-1, N_SAMPLES, n)
    decoded = np.ascontiguousarray(decoded)

    def bare():
        with threadpool_limits(1):
            return [cherk(1 / N_SAMPLES, samples.T) for samples in decoded]

    check_equal(np.triu(engine.process(voltages).reshape(-1, n, n)), np.array(bare()))
    return {"native": lambda: engine.process(voltages), "cherk": bare}


@pytest.mark.parametrize("name", ["native", "cherk"])
@pytest.mark.parametrize("n", [256, 512])
def test_correlator(measure, n, name):
    measure(("correlator", n, name), correlators(n)[name], rounds=2)


@cache
def station_engines():
    if "GPUBEAM_TEST_DATA" not in os.environ:
        pytest.skip("set GPUBEAM_TEST_DATA to the folder of real recordings")
    table = Path(os.environ["GPUBEAM_TEST_DATA"], "layouts/lwasv.csv")
    positions = gb.read_antennas(table).positions
    snapped, band = gb.AntennaArray.from_positions(positions, cell_size=1.0), [74e6, 74.025e6]
    with warnings.catch_warnings(action="ignore"):  # of what the snapping loses
        return {
            name: gb.Beamformer(array, band, directions=SKY, time_average=1024, **LAYOUT)
            for name, array in (("exact", positions), ("snapped", snapped))
        }, block(len(positions), 1024)


@pytest.mark.parametrize("name", ["exact", "snapped"])
def test_lwa(measure, name):
    engines, voltages = station_engines()
    measure(("lwa", name), engines[name].process, voltages, rounds=1)
