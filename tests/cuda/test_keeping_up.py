"""What a telescope's block asks of the host and the device, by count and with default options."""

from dataclasses import replace

import numpy as np
import pytest
import traffic

import gpubeam as gb
from gpubeam.backends.cuda.specialization import why_not_fused
from gpubeam.tasks import real_time
from gpubeam.tasks.telescopes import CHORD, OTHER_SHARES, SHARES

pytestmark = pytest.mark.cuda


# Bytes moved for an input byte. Fine channels that are stored take 16 of them, or 8 in 16 bits.
TRAFFIC = {
    "CHORD upchannelized": (2, 3),
    "CHORD in two kernels": (17, 20),
    "CHORD to 1024 directions": (3, 5),
    "CHIME upchannelized": (17, 19),
    "CHIME in half precision": (9, 11),
    "CHIME Stokes": (1, 2),
    "CASM to 1024 directions": (2, 4),
}


@pytest.mark.parametrize("share", SHARES, ids=lambda share: share.name)
def test_few_launches_and_bounded_memory(double, share):
    found, (fewest, most) = traffic.count(double, share), TRAFFIC[share.name]
    assert double.events["fused"] + double.events["chain"] == 1 and double.events["fft"] == 0
    assert 3 <= found["launches"] <= 8 and found["allocations"] == 0
    assert found["memory"] < 2e9 and fewest < found["bytes"] < most


@pytest.mark.parametrize("share", OTHER_SHARES, ids=lambda share: share.name)
def test_selftest_can_time_and_check_each_other_job(double, monkeypatch, share):
    """On a small array, with blocks that the emulator can run."""
    small = replace(gb.instrument("chime"), array=gb.AntennaArray.grid((2, 3), (22, 0.3)))
    for module in ("telescopes", "real_time"):
        monkeypatch.setattr(f"gpubeam.tasks.{module}.instrument", lambda name: small)
    monkeypatch.setattr(real_time, "N_BLOCKS", 2)
    options = dict(share.options)
    if share.task == "correlate":
        options["time_average"] = 2 * 768
    elif "directions" in options:
        options["directions"] = options["directions"][:3]
    timing = real_time.time_share(replace(share, n_channels=2, n_samples=768, options=options))
    assert timing.error <= timing.tolerance < 0.02
    assert 0 < timing.host_time <= timing.total_time


def test_a_chain_takes_no_memory_for_fine_channels(double):
    assert traffic.count(double, CHORD)["memory"] < 1e8


def test_a_given_tile_bytes_still_bounds_the_work_buffers(double):
    found = traffic.count(double, SHARES[1], tile_bytes=2**24)
    open_sums, held = 8 * 48 * 16 * 48**2, 112 * 48 * 1024
    assert found["memory"] < 2**24 + open_sums + held + 2**18


def test_default_tiles_follow_the_device(double, monkeypatch):
    monkeypatch.setitem(traffic.A40, "total memory", 2 * 10**9)
    assert 2e8 < traffic.count(double, SHARES[1])["memory"] < 4e8


def test_held_samples_stay_packed(each_backend):
    engine = each_backend.build(
        gb.AntennaArray.line(5, 1.0), [600e6, 601e6], upchannelize=16, sample_format="int4-real-low"
    )
    engine.process(each_backend.put(np.ones((31, 2, 1, 5), np.int8)))
    assert engine._backend.save().held.nbytes == 15 * 2 * 5
    assert engine._memory()["held samples"] == 2 * 15 * 2 * 5


def test_a_large_plan_on_the_general_path_says_why_and_at_what_cost(double, gpubeam):
    double.faults["dry"] = True
    band, options = 6e8 + 1e5 * np.arange(8), {"backend": "cuda", "self_check": False}
    array = gb.AntennaArray.grid((50, 60), (1, 1))
    cost = "50×60 cells do not fit in one multiprocessor. For each sample the FFT then moves 192 "
    with pytest.warns(RuntimeWarning, match=cost) as caught:
        gb.Beamformer(array, band, **options)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match=cost):
        gb.Beamformer(array, band[:2], upchannelize=4, **options)
    gb.Beamformer(gb.AntennaArray.line(32, 1), 6e8 + 1e5 * np.arange(1024), **options)
    gb.Beamformer(array, band, fused=False, **options)
    gb.Beamformer(array, band[:1], **options)
    assert (
        "general, since --fft-shape has a length that is odd"
        in gpubeam("plan --instrument chord --fft-shape 47,48").out
    )
    for name in ("casm", "chime", "chord", "hirax"):
        assert "fused" in gpubeam(f"plan --instrument {name}").out


@pytest.mark.parametrize(
    ("shape", "polarization", "reason"),
    [
        ((32, 45), "mean", None),
        ((32, 45), "stokes", "the Stokes parameters of 32×45 cells do not fit"),
        ((3, 6, 10), "mean", "the two shorter axes of 3×6×10 cells have more than 16 together"),
        ((4, 4, 90), "mean", "4×4×90 cells do not fit"),
        ((1, 1), "mean", "the lattice has under 64 cells"),
    ],
)
def test_the_reason_for_the_general_path_is_the_true_one(shape, polarization, reason):
    cells = np.indices(shape).reshape(len(shape), -1).T
    array = gb.AntennaArray(cells, np.eye(3)[: len(shape)])
    engine = gb.Beamformer(array, [6e8], n_pol=2, polarization=polarization, backend="numpy")
    found = why_not_fused(engine._plan)
    assert found is None if reason is None else found.startswith(reason)


@pytest.mark.parametrize(
    ("flags", "route"),
    [("--upchannelize 16", "never stored"), ("--upchannelize 14", "stored in its memory")],
)
def test_plan_says_whether_a_gpu_stores_the_fine_channels(gpubeam, flags, route):
    assert route in gpubeam(f"plan --instrument chord {flags}").out
