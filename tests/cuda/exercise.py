"""Runs every CUDA kernel on the emulator against the direct sum, in a process of its own, so that
a sanitizer can be loaded. With arguments FILE OLD NEW N it runs only one file's kernels, with the
Nth OLD in that source replaced."""

import sys
from pathlib import Path

import fake_cublas  # noqa: F401 (It adds itself to the double.)
import fake_cupy
import numpy as np

sys.modules.update(fake_cupy.MODULES)
fake_cupy.getDeviceCount()
sys.path.append(str(Path(__file__).parents[1]))

from reference import assert_close, direct_sum, noise, random_samples, unit_vectors  # noqa: E402

import gpubeam as gb  # noqa: E402

rng = np.random.default_rng(0)
BAND = [600e6, 601e6]
SKY = unit_vectors(rng.uniform(-0.6, 0.6, (5, 2)))
SMALL = gb.AntennaArray([[0, 0, 0], [1, 2, 0], [1, 2, 0], [0, 4, 1]], rng.normal(size=(3, 3)))


def run(array, sample_format, n_times, taps=None, fused=True, precision="single", **options):
    n = len(getattr(array, "positions", array))
    values, packed = random_samples(rng, (n_times, 2, 2, n), sample_format)
    n_gains = 2 * options["upchannelize"] if options.pop("fine_gains", False) else 2
    options |= {"gains": noise(rng, n_gains, 2, n), "channel_width": 1e6}
    mask = np.arange(2 * n_times).reshape(-1, 2) != 3
    # Small tiles leave no slack in a buffer for an overrun to hide in.
    engine = gb.Beamformer(
        array,
        BAND,
        n_pol=2,
        sample_format=sample_format,
        taps=taps,
        fused=fused,
        backend="cuda",
        self_check=False,
        tile_bytes=options.pop("tile_bytes", 2**14),
        precision=precision,
        **options,
    )
    parts = [map(fake_cupy.asarray, (packed[s], mask[s])) for s in (np.s_[:1], np.s_[1:])]
    found = np.concatenate([engine.process(x, mask=keep).get() for x, keep in parts])
    options["fft_shape"] = engine.fft_shape
    expected, _ = direct_sum(array, BAND, values, mask=mask, **options)
    assert_close(found, expected, engine._plan.tolerance + 10 * engine.regridding_error)


def tie(sample_format, n_antennas):
    positions = rng.normal(size=(n_antennas, 3))
    _, packed = random_samples(rng, (9, 2, 1, n_antennas), sample_format)
    options = {"directions": many[:13], "sample_format": sample_format, "self_check": False}
    tied = gb.TiedArrayBeamformer(positions, BAND, backend="cuda", **options)
    expected = gb.TiedArrayBeamformer(positions, BAND, backend="numpy", **options).process(packed)
    assert_close(tied.process(fake_cupy.asarray(packed)).get(), expected)


def flag(sample_format):
    """The first-use check reaches every branch. A second block meets the remembered windows."""
    positions = rng.normal(size=(3, 3))
    options = {"n_pol": 2, "sample_format": sample_format, "positions": positions}
    flagger = gb.Flagger(3, 2, frequencies=BAND, directions=SKY, backend="cuda", **options)
    for n_times in (97, 700):
        _, packed = random_samples(rng, (n_times, 2, 2, 3), sample_format)
        flagger.process(fake_cupy.asarray(packed), spare=np.ones((n_times, 2), bool)).get()


def edit(code):
    file, old, new, index = sys.argv[1:]
    pieces = code.split(old)
    head, tail = pieces[: int(index) + 1], pieces[int(index) + 1 :]
    is_wanted = f" {FIRST_KERNELS[file]}(" in code.replace("\n", " ").split("__global__")[1]
    return old.join(head) + new + old.join(tail) if is_wanted else code


FIRST_KERNELS = {
    "fused": "fused",
    "chain": "chain",
    "nufft": "nufft",
    "counting": "keep_spectra",
    "tied": "tie",
    "flagging": "find_gaps",
}
files = sys.argv[1:2] or list(FIRST_KERNELS)
many = unit_vectors(rng.uniform(-0.6, 0.6, (300, 2)))
if sys.argv[1:]:
    fake_cupy.faults["edit"] = edit
if "fused" in files:
    # Two passes along the rows, several groups of threads, and tasks that do not fill the block.
    run(gb.AntennaArray.grid((2, 35), (1, 1)), "offset4-real-high", 41, time_average=40)
if "chain" in files:
    # Two groups, an odd span, empty cells, idle threads of both kinds, and means written at once.
    holed = gb.AntennaArray(np.indices((15, 6)).reshape(2, -1).T[5:81], np.eye(3)[:2])
    run(holed, "int4-real-low", 90, upchannelize=10, pfb_taps=2, time_average=3, tile_bytes=2**20)
if "nufft" in files:
    run(gb.AntennaArray.grid((6, 24), (1, 1)), "offset4-real-high", 3, directions=many)
if "counting" in files:
    run(SMALL, "int8", 300, time_average=70, channel_average=2, tile_bytes=2**22)
if "tied" in files:
    tie("int4-real-low", n_antennas=68)
if "flagging" in files:
    flag("int4-real-low")
if not sys.argv[1:]:
    flag("complex")
    run(
        gb.AntennaArray(np.indices((2, 3, 11)).reshape(3, -1).T, np.eye(3)),
        "int8",
        3,
        directions=many,
    )
    run(gb.AntennaArray.grid((2, 35), (1, 1)), "int16", 13, upchannelize=4, precision="half")
    run(gb.AntennaArray.line(150, 1), "complex", 9, time_average=4, polarization="separate")
    run(gb.AntennaArray.grid((9, 10), (1, 1)), "int8", 9, time_average=4, polarization="stokes")
    # The upchannelizer in two passes, and in one.
    run(SMALL, "int4-real-high", 130, upchannelize=40, pfb_taps=2)
    run(SMALL, "complex", 13, upchannelize=3, pfb_taps=2)
    # Gains for fine channels in both of those, and after cuFFT.
    run(SMALL, "int4-real-high", 130, upchannelize=40, pfb_taps=2, fine_gains=True)
    run(SMALL, "complex", 13, upchannelize=3, pfb_taps=2, fine_gains=True)
    run(SMALL, "int8", 13, fused=False, upchannelize=3, fine_gains=True)
    run(SMALL, "int16", 9, time_average=4, polarization="stokes", window=rng.random(4))
    run(
        SMALL,
        "int8",
        13,
        fused=False,
        directions=SKY,
        upchannelize=3,
        pfb_taps=2,
        channel_average=2,
    )
    run(
        gb.AntennaArray.grid((2, 12), (1, 1)),
        "int4-real-low",
        3,
        directions=gb.direction_grid([0, 0.1, 0.2, 0.5], [0.2, 0.3, -0.1]),
    )
    run(gb.AntennaArray.line(12, 1), "complex", 3, directions=SKY, taps=9)
    # The non-uniform FFT in a scratch buffer.
    run(
        gb.AntennaArray([[0, 0], [9, 3], [20, 44]], np.eye(3)[:2]),
        "int8",
        1,
        directions=many,
        fft_shape=(75, 90),
    )
    # Off a lattice: by direct sums, and by correlating first.
    run(SMALL.positions, "int8", 9, directions=SKY, upchannelize=2)
    run(SMALL.positions, "int16", 301, directions=many, time_average=150, polarization="stokes")
    correlator = gb.Correlator(4, 2, time_average=2, backend="cuda")
    assert np.isfinite(correlator.process(noise(rng, 5, 2, 1, 4))).all()
    tie("complex", n_antennas=5)
    tie("int8", n_antennas=259)
print(*fake_cupy.events)
