"""The native back end at the settings that telescopes use, on one thread."""

from dataclasses import replace
from functools import cache

import numpy as np
import peers
import pytest
from cases import CPU_SHARES, SKY, Case, check_equal, label, make_array
from fine_peers import fftw_fine_channels

import gpubeam as gb

N_TIED_BEAMS = 10


@cache
def runners(share):
    """Each is a function and the block that it takes. The block holds whole averages."""
    preset, options = gb.instrument(share.instrument), share.options
    phases = np.random.default_rng(1).random((share.n_channels, 2, preset.array.n_antennas))
    common = {"backend": "native", "threads": 1, "gains": np.exp(2j * np.pi * phases)}
    n_fine, block = options.get("upchannelize", 1), share.make_block()
    plain = replace(share, options={"time_average": n_fine * options["time_average"]})
    engine = share.make_engine(**common)
    found = {"plain": plain.make_engine(**common).process, "native": engine.process}
    found = {name: (run, block) for name, run in found.items()}
    if n_fine > 1:
        lead_in = block[: (options.get("pfb_taps", 1) - 1) * n_fine]
        band, longer = preset.frequencies[: share.n_channels], np.concatenate([lead_in, block])
        fftw = fftw_fine_channels(preset.array, band, common["gains"], options)
        check_equal(fftw(longer), engine.process(longer))
        found["fftw"] = fftw, longer
    return found


@pytest.mark.parametrize("share", CPU_SHARES, ids=lambda share: share.name)
@pytest.mark.parametrize("name", ["plain", "native", "fftw"])
def test_settings(measure, share, name):
    if name not in runners(share):
        pytest.skip("the FFTW pipeline has no Stokes parameters")
    work = share.n_samples * share.n_channels
    measure(("telescopes", share.name, name), *runners(share)[name], work=work, rounds=2)


@cache
def tied_runners():
    case = Case((4, 256), n_rows=8)
    layout = {"n_pol": 2, "sample_format": case.sample_format, "gains": case.gains}
    engine = gb.TiedArrayBeamformer(
        case.array, case.frequencies, directions=SKY[:N_TIED_BEAMS], threads=1, **layout
    )
    blas = peers.blas_tied(case, SKY[:N_TIED_BEAMS])
    check_equal(blas(case.voltages), engine.process(case.voltages))
    return case, {"native": engine.process, "blas": blas}


@pytest.mark.parametrize("name", ["native", "blas"])
def test_tied(measure, name):
    case, found = tied_runners()
    measure(("tied", name), found[name], case.voltages, work=case.n_snapshots)


@pytest.mark.parametrize("shape", [(16, 16), (32, 32), (64, 64), (128, 128)], ids=label)
def test_regridding_scales(measure, shape):
    """Regridding alone, of 64 outputs to as many directions as there are antennas."""
    array, generator = make_array(shape), np.random.default_rng(0)
    n, n_rows = array.n_antennas, 64
    sky = generator.uniform(-0.7, 0.7, (n, 2))
    engine = gb.Beamformer(array, 600e6, directions=sky, backend="native", threads=1)
    beams = generator.random((1, n_rows, 1, 4 * n), np.float32)
    arguments = beams, engine._pointing.shaping, slice(0, 1)
    key = ("regridding scales", label(shape))
    measure(key, engine._backend._transforms.regrid, *arguments, work=n_rows * n * np.log2(n))


@pytest.mark.parametrize("route", ["nufft", "gemm"])
def test_pointing(measure, benchmark, route):
    array, band = gb.instrument("chime").array, np.linspace(400e6, 800e6, 64)
    engine = gb.Beamformer(array, band, directions=SKY, backend="native", fused=route == "nufft")
    assert engine.regridding == route
    benchmark.extra_info.update(bytes=engine._memory()["weights"])
    measure(("pointing", route), engine.set_directions, SKY[::-1], rounds=2)
