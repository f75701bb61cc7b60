import importlib
import os
import shutil
import sys
from pathlib import Path

import fake_cublas  # noqa: F401 (It adds itself to the double.)
import fake_cupy
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import lacks

import gpubeam as gb
from gpubeam.backends import choice
from gpubeam.backends.cuda import probe
from gpubeam.cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

HAS_GPU = "cuda" in gb.available_backends()
INSTRUCTION_SETS = ["missing"]
if "native" in gb.available_backends():
    INSTRUCTION_SETS = importlib.import_module("gpubeam._native").instruction_sets()
NATIVE = [f"native-{name}" for name in INSTRUCTION_SETS]
CUDA = [pytest.param(f"cuda-{path}", marks=pytest.mark.cuda) for path in ("fused", "general")]


def forget_gpu():
    for cached in (probe._load, probe._try_device, choice._warn_once):
        cached.cache_clear()
    if launch := sys.modules.get("gpubeam.backends.cuda.launch"):
        launch._load.cache_clear()


@pytest.fixture
def double(monkeypatch):
    """Puts the CuPy double and the emulator in place of a GPU."""
    if HAS_GPU:
        pytest.skip("a real GPU is present, and the double cannot share a process with it")
    if sys.platform != "linux" or not shutil.which("g++"):
        lacks("the CUDA emulator needs Linux and g++")
    fake_cupy.install(monkeypatch)
    forget_gpu()
    yield fake_cupy
    fake_cupy.Stream.null.queue.work.clear()
    forget_gpu()


class Rig:
    """One back end and path, with input put where that back end works on it."""

    def __init__(self, name):
        self.backend, _, self.variant = name.partition("-")
        self.events = None  # the double's counts, if it is in use

    def build(self, *arguments, engine=gb.Beamformer, **options):
        if engine is gb.Beamformer:
            options.setdefault("fused", self.variant != "general")
        if self.backend == "cuda":
            # Small tiles are quick to emulate, and the check would repeat what the tests do.
            options = {"tile_bytes": 2**17, "self_check": False, **options}
        return engine(*arguments, backend=self.backend, **options)

    def put(self, array):
        if self.backend != "cuda" or array is None:
            return array
        return importlib.import_module("cupy").asarray(array)

    def get(self, array):
        assert isinstance(array, np.ndarray) == (self.backend != "cuda")
        return array.get() if self.backend == "cuda" else array

    def process(self, engine, voltages, mask=None):
        """Writes into poison, which shows any cell that is not written."""
        voltages, mask = self.put(voltages), self.put(mask)
        n_times = voltages.shape[engine._plan.layout.time_axis]
        dtype = np.complex64 if isinstance(engine, gb.Correlator) else np.float32
        out = self.put(np.full(engine.output_shape(n_times), np.nan, dtype))
        assert engine.process(voltages, mask=mask, out=out) is out
        return self.get(out)


def make_rig(request, monkeypatch):
    rig = Rig(request.param)
    if rig.variant == "missing":
        lacks("the native extension is not built")
    if rig.backend == "native":
        monkeypatch.setenv("GPUBEAM_ISA", rig.variant)
    if rig.backend == "cuda" and not HAS_GPU:
        rig.events = request.getfixturevalue("double").events
    return rig


@pytest.fixture(params=["numpy", *NATIVE, *CUDA])
def rig(request, monkeypatch):
    return make_rig(request, monkeypatch)


@pytest.fixture(params=NATIVE)
def native(request, monkeypatch):
    return make_rig(request, monkeypatch)


@pytest.fixture(params=["numpy", NATIVE[0], CUDA[0]])
def each_backend(request, monkeypatch):
    return make_rig(request, monkeypatch)


@pytest.fixture
def open_rig(request):
    """Gives the rig of a back end by its name, for tests that choose their own."""

    def open_named(backend):
        if backend == "native" and "native" not in gb.available_backends():
            lacks("the native extension is not built")
        if backend == "cuda" and not HAS_GPU:
            request.getfixturevalue("double")
        return Rig(backend)

    return open_named


@pytest.fixture
def rng():
    return np.random.default_rng(2019)


@pytest.fixture(scope="session")
def recording():
    folder = os.environ.get("GPUBEAM_TEST_DATA")
    if not folder:
        pytest.skip("set GPUBEAM_TEST_DATA to the folder of real recordings")

    def load(name):
        with np.load(Path(folder) / f"{name}.npz") as file:
            return dict(file)

    return load


@pytest.fixture(scope="session")
def layout(recording):
    """A real station's surveyed positions."""
    folder = Path(os.environ["GPUBEAM_TEST_DATA"]) / "layouts"
    return lambda name: gb.read_antennas(folder / f"{name}.csv").positions


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Five channels of a 3×4 array, with a burst from 2 to 3 ms."""
    folder = tmp_path_factory.mktemp("simulated")
    flags = "--grid 3,4 --channels 5 --blocks 6 --on 0.002,0.003 --dm 2 --power 0.3"
    assert main(["simulate", "--output", str(folder), *flags.split()]) == 0
    return folder


@pytest.fixture
def folder(simulated, tmp_path, monkeypatch):
    shutil.copytree(simulated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def gpubeam(folder, capsys):
    """Runs a command line in the folder, checks its status, and gives what it printed."""

    def call(line, status=0, *, is_our_fault=False):
        capsys.readouterr()
        found = main(line.split())
        printed = capsys.readouterr()
        assert found == status, printed.err
        assert ("a fault in gpubeam" in printed.err) == is_our_fault, printed.err
        return printed

    return call
