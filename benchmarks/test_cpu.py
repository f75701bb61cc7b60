"""The CPU back ends beside their peers. Every peer is checked to give the same numbers."""

import ctypes
import os
import subprocess
from functools import cache
from unittest import mock

import numpy as np
import peers
import pytest
from cases import AXIS_ORDERS, SHAPES, SKY, VARIANTS, Case, check_equal, label

import gpubeam as gb
from gpubeam.backends.cpu.native_transforms import load_extension
from gpubeam.backends.cpu.selfcheck import instruction_set

make_case = cache(Case)


def forced_avx2(case, threads):
    if "avx2" not in load_extension().instruction_sets():
        pytest.skip("this processor has no AVX2")
    with mock.patch.dict(os.environ, GPUBEAM_ISA="avx2"):
        return case.engine("native", threads).process


RUNNERS = {
    "native": lambda case, threads: case.engine("native", threads).process,
    "numpy": lambda case, threads: case.engine("numpy", threads).process,
    "fftw": peers.fftw_pipeline,
    "scipy": peers.scipy_one_shot,
    "blas": peers.blas_direct,
}
if instruction_set() == "avx512":
    RUNNERS["avx2"] = forced_avx2


@cache
def checked(name, case, threads):
    run = RUNNERS[name](case, threads)
    check_equal(run(case.voltages), case.engine("numpy", None).process(case.voltages))
    return run


@pytest.mark.parametrize("name", RUNNERS)
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("shape", SHAPES, ids=label)
def test_peers(measure, shape, threads, name):
    is_slow = name in ("blas", "scipy", "numpy")
    case = make_case(shape, n_rows=1 if is_slow else 4)
    key, run = ("peers", label(shape), threads, name), checked(name, case, threads)
    rounds = 1 if name == "blas" else 2 if is_slow else 6
    measure(key, run, case.voltages, work=case.n_snapshots, rounds=rounds)


@pytest.mark.parametrize("name", ["native", "fftw"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("shape", SHAPES, ids=label)
def test_inputs(measure, shape, variant, name):
    is_order = variant in AXIS_ORDERS
    options = {"axes": AXIS_ORDERS[variant]} if is_order else {"sample_format": variant}
    case = make_case(shape, n_rows=2, **options)
    measure(
        ("inputs", label(shape), variant, name),
        checked(name, case, 1),
        case.voltages,
        work=case.n_snapshots,
    )


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("n_channels", [1, 16])
def test_threads(measure, n_channels, threads):
    """It takes many rounds to catch both cores of a shared machine undisturbed at once."""
    case = make_case((4, 256), n_channels=n_channels, n_rows=16 // n_channels)
    run = checked("native", case, threads)
    measure(("threads", n_channels, threads), run, case.voltages, rounds=25)


@pytest.mark.parametrize("name", ["none", "exact"])
def test_regridding(measure, name):
    case = make_case((4, 256), n_channels=1, n_rows=16)
    engine = case.engine("native", 1, directions=SKY if name == "exact" else None)
    measure(("regridding", name), engine.process, case.voltages)


@pytest.mark.parametrize("taps", [None, 7])
def test_taps(measure, taps):
    """Without averaging, regridding is nearly all of the work."""
    case = make_case((4, 256), n_channels=1, n_rows=128, length=1)
    measure(
        ("taps", taps), case.engine("native", 1, directions=SKY, taps=taps).process, case.voltages
    )


@pytest.mark.parametrize(
    "shape", [(64,), (256,), (1024,), (4096,), (16384,), (8, 8), (64, 64), (128, 128)], ids=label
)
def test_scaling(measure, shape):
    n = int(np.prod(shape))
    case = make_case(shape, n_channels=1, n_rows=max(1, 4096 // n))
    work = case.n_snapshots * n * np.log2(n)
    measure(
        ("scaling", len(shape), n), checked("native", case, 1), case.voltages, work=work, rounds=2
    )


@pytest.mark.parametrize("n_beams", [1, 2, 4, 8, 12, 16, 24, 32, 64])
@pytest.mark.parametrize("name", ["native", "blas"])
@pytest.mark.parametrize("shape", SHAPES[:2], ids=label)
def test_few_beams(measure, shape, name, n_beams):
    case = make_case(shape, n_rows=1)
    engine = case.engine("native", 1, directions=SKY[:n_beams])
    turns = (
        np.multiply.outer(case.frequencies, case.array.positions @ engine.directions.T) / peers.C
    )
    direct = peers.blas_direct(case, 1, np.exp(-2j * np.pi * turns).astype(np.complex64))
    check_equal(direct(case.voltages), engine.process(case.voltages))
    measure(
        ("few beams", label(shape), n_beams, name),
        direct if name == "blas" else engine.process,
        case.voltages,
    )


def test_plan(measure):
    array, band = gb.instrument("chime").array, np.linspace(400e6, 800e6, 64)
    measure(
        ("plan",), lambda: gb.Beamformer(array, band, directions=SKY, backend="native"), rounds=1
    )


def test_tiny_block(measure):
    engine = gb.Beamformer(gb.AntennaArray.line(8, 0.3), 600e6, backend="native")
    measure(("tiny",), engine.process, np.ones((1, 1, 1, 8), np.complex64), iterations=200)


def test_tracking(measure):
    engine = make_case((4, 256), n_channels=16).engine("native", 1, directions=SKY[:1])
    measure(("tracking",), engine.set_directions, SKY[1:2], iterations=10)


# Twelve named sums, since the compiler would keep an array of them in memory.
PEAK = """
typedef float V __attribute__((vector_size(4 * LANES)));
#define EACH(DO) DO(0) DO(1) DO(2) DO(3) DO(4) DO(5) DO(6) DO(7) DO(8) DO(9) DO(10) DO(11)
#define START(i) V a##i = sum + i;
#define STEP(i) a##i = a##i * b + c;
#define ADD(i) sum += a##i;
float spin(long n, float b, float c) {
    V sum = {0};
    EACH(START)
    while (n--) { EACH(STEP) }
    EACH(ADD)
    return sum[0];
}
"""


def test_multiply_add_peak(measure, tmp_path):
    builds = {"avx512": (16, ["-mavx512f", "-mfma"]), "avx2": (8, ["-mavx2", "-mfma"])}
    lanes, flags = builds.get(instruction_set(), (4, []))
    command = ["cc", "-O2", "-ffp-contract=fast", "-shared", "-fPIC", f"-DLANES={lanes}", *flags]
    subprocess.run(
        [*command, "-x", "c", "-", "-o", tmp_path / "peak.so"], input=PEAK.encode(), check=True
    )
    spin, n = ctypes.CDLL(tmp_path / "peak.so").spin, 4 * 10**6
    arguments = ctypes.c_long(n), ctypes.c_float(0.999), ctypes.c_float(0.001)
    measure(("peak",), spin, *arguments, work=2 * 12 * lanes * n, rounds=10)


@pytest.mark.parametrize("shape", SHAPES, ids=label)
def test_native_beside_the_peak(measure, shape):
    case = make_case(shape, n_rows=1)
    run = checked("native", case, 1)
    measure(("peak", label(shape)), run, case.voltages, work=case.n_snapshots, rounds=10)
