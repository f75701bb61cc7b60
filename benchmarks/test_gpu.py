"""Both CUDA paths beside plain CuPy, and telescopes against real time. These need a real GPU."""

import importlib
from dataclasses import asdict

import numpy as np
import pytest
from cases import SHAPES, Case, check_equal, label

import gpubeam as gb
from gpubeam.tasks.real_time import time_share
from gpubeam.tasks.selftest import SHARES

pytestmark = pytest.mark.skipif("cuda" not in gb.available_backends(), reason="there is no GPU")


def cupy_peer(cupy, case, name):
    """One fused decode, and then either cupy.fft or a cuBLAS GEMM to every FFT beam."""
    n, gains = case.array.n_antennas, cupy.asarray(case.gains.astype(np.complex64))
    decode = cupy.ElementwiseKernel(
        "uint8 x, complex64 gain",
        "complex64 y",
        "y = complex<float>((x >> 4) - 8, (x & 15) - 8) * gain",
    )
    if name == "cublas":
        beams = np.indices(case.fft_shape).reshape(len(case.shape), -1).T / case.fft_shape
        matrix = cupy.asarray(np.exp(-2j * np.pi * case.array.cells @ beams.T).astype(np.complex64))
    mean_power = cupy.ReductionKernel(
        "complex64 x, float32 scale", "float32 y", "norm(x) * scale", "a + b", "y = a", "0"
    )

    def run(voltages):
        x = decode(voltages, gains)
        if name == "cublas":
            formed = x.reshape(-1, n) @ matrix
        else:
            formed = cupy.fft.fftn(
                x.reshape(-1, *case.shape), case.fft_shape, tuple(range(1, len(case.shape) + 1))
            )
        formed = formed.reshape(case.n_rows, case.length, case.n_channels, 2, *case.fft_shape)
        return mean_power(formed, np.float32(1 / (2 * n * case.length)), axis=(1, 3))

    return run


@pytest.mark.parametrize("name", ["fused", "general", "cupy.fft", "cublas"])
@pytest.mark.parametrize("n_channels", [1, 16])
@pytest.mark.parametrize("shape", SHAPES, ids=label)
def test_gpu(measure, shape, n_channels, name):
    cupy = importlib.import_module("cupy")
    case = Case(shape, n_channels=n_channels, n_rows=32 // n_channels)
    if name in ("fused", "general"):
        run = case.engine("cuda", 1, fused=name == "fused").process
    else:
        run = cupy_peer(cupy, case, name)
    block = cupy.asarray(case.voltages)
    check_equal(run(block).get(), case.engine("numpy", None).process(case.voltages))

    def run_and_wait():
        run(block)
        cupy.cuda.get_current_stream().synchronize()

    measure(("gpu", label(shape), n_channels, name), run_and_wait, work=case.n_snapshots, rounds=20)


@pytest.mark.parametrize("share", SHARES, ids=lambda share: share.name)
def test_real_time(benchmark, share):
    timing = benchmark.pedantic(time_share, (share,), rounds=1)
    assert timing.error <= timing.tolerance
    benchmark.extra_info.update(key=(share.name,), facts=asdict(timing))
