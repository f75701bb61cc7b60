"""Arrays off a lattice: the correlator against BLAS, and exact beams against snapped ones."""

import os
import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from cases import SKY, check_equal
from scipy.linalg.blas import cherk
from threadpoolctl import threadpool_limits

import gpubeam as gb
from gpubeam.backends.cpu.selfcheck import pair_instruction_set

N_SAMPLES, N_CHANNELS, FORMAT = 4096, 2, "int4-real-high"
LAYOUT = {"n_pol": 2, "sample_format": FORMAT, "backend": "native", "threads": 1}


def block(n_antennas, n_samples):
    shape = n_samples, N_CHANNELS, 2, n_antennas
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def make_correlator(n):
    return gb.Correlator(n, N_CHANNELS, time_average=N_SAMPLES, **LAYOUT)


@cache
def correlators(n):
    """The peer is given its samples decoded, and in the order that it wants."""
    voltages = block(n, N_SAMPLES)
    engines = {"native": make_correlator(n)}
    if pair_instruction_set() == "vnni":
        with mock.patch("gpubeam.backends.choice.pair_instruction_set", return_value="avx2"):
            engines["avx2"] = make_correlator(n)
    decoded = gb.decode_samples(voltages, FORMAT).transpose(1, 2, 0, 3).reshape(-1, N_SAMPLES, n)
    decoded = np.ascontiguousarray(decoded)

    def bare():
        with threadpool_limits(1):
            return [cherk(1 / N_SAMPLES, samples.T) for samples in decoded]

    runs = {name: partial(engine.process, voltages) for name, engine in engines.items()}
    for run in runs.values():
        check_equal(np.triu(run().reshape(-1, n, n)), np.array(bare()))
    return {**runs, "cherk": bare}


@pytest.mark.parametrize("name", ["native", "avx2", "cherk"])
@pytest.mark.parametrize("n", [256, 512])
def test_correlator(measure, n, name):
    if name not in correlators(n):
        pytest.skip("the AVX2 kernel is timed apart only where a faster one is in use")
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
