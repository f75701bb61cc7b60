"""What a user hears when the CUDA back end cannot run."""

import sys

import pytest

import gpubeam as gb
from gpubeam.backends.cuda import probe
from gpubeam.cli.main import main

pytestmark = pytest.mark.cuda


def build(backend="cuda"):
    return gb.Beamformer(gb.AntennaArray.line(3, 1.0), 600e6, backend=backend)


@pytest.fixture
def driver(double, monkeypatch):
    """A machine with one GPU, and what its driver answers."""
    answers = {("cuDriverGetVersion",): 13000}
    monkeypatch.setattr(probe, "gpu_seems_present", lambda: True)
    monkeypatch.setattr(probe, "_ask_driver", lambda *question: answers.get(question, 0))
    monkeypatch.setattr(probe, "_installed_cupys", list)
    return answers


@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [
        ("cupy", None, "CuPy cannot be imported"),
        ("driver", RuntimeError("cudaErrorInsufficientDriver"), "no NVIDIA driver"),
        ("nvrtc", RuntimeError("libnvrtc.so"), "NVRTC does not work.*libnvrtc"),
        ("cufft", ImportError("libcufft.so"), "cuFFT does not work.*libcufft"),
        ("cublas", ImportError("libcublas.so"), "cuBLAS does not work.*libcublas"),
    ],
)
def test_what_is_missing_is_named(double, driver, monkeypatch, fault, error, cause):
    double.faults[fault] = error
    if fault == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(gb.BackendUnavailable, match=rf'{cause}.*; in a .* install "\.\[cuda13\]"'):
        build()
    with pytest.warns(RuntimeWarning, match="GPU seems to be present") as caught:
        assert "cuda" not in (build("auto").backend, build("auto").backend)
    assert len(caught) == 1


def test_an_older_driver_needs_the_other_cupy_in_the_place_of_this(double, driver, monkeypatch):
    double.faults["driver"] = RuntimeError("cudaErrorInsufficientDriver")
    driver["cuDriverGetVersion",] = 12040
    monkeypatch.setattr(probe, "_installed_cupys", lambda: ["cupy-cuda13x"])
    advice = r"has CUDA 12\.4, so first remove .*pip uninstall cupy-cuda13x\).*\[cuda12\]"
    with pytest.raises(gb.BackendUnavailable, match=advice):
        build()


@pytest.mark.parametrize("has_cupy", [True, False])
def test_a_v100_needs_cuda_12_under_any_driver(double, driver, monkeypatch, has_cupy):
    if has_cupy:
        double.faults.update(capability=(7, 0), nvrtc=RuntimeError("invalid value for -arch"))
    else:
        monkeypatch.setitem(sys.modules, "cupy", None)
        driver["cuDeviceGetAttribute", 75, 0] = 7
    with pytest.raises(gb.BackendUnavailable, match=r"dropped this GPU \(sm_70\).*\[cuda12\]"):
        build()


def test_a_machine_with_no_gpu_says_just_that(double, monkeypatch, capsys):
    double.faults["devices"] = 0
    monkeypatch.setattr(probe, "gpu_seems_present", lambda: False)
    monkeypatch.setattr("gpubeam.tasks.selftest.ARRAYS", [(2, 3)])
    assert "cuda" not in gb.available_backends() and build("auto").backend != "cuda"
    with pytest.raises(gb.BackendUnavailable, match="no NVIDIA GPU was found; it needs"):
        build()
    for command in (["info"], ["selftest", "--time-average", "2"]):
        assert main(command) == 0
        (line,) = [line for line in capsys.readouterr().out.splitlines() if "cuda" in line]
        assert line.endswith(" no NVIDIA GPU was found")
