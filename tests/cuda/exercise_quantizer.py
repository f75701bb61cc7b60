"""Runs the kernels of quantize.cu on the emulator against float64, in a process of its own, so that
a sanitizer can be loaded. With an argument N, the Nth barrier in their source is left out."""

import sys
from pathlib import Path

import fake_cupy
import numpy as np

sys.modules.update(fake_cupy.MODULES)
fake_cupy.getDeviceCount()
sys.path.append(str(Path(__file__).parents[1]))

from byte_reference import assert_ranged, assert_scaled, awkward_scale, spoiled_powers  # noqa: E402

import gpubeam as gb  # noqa: E402
from gpubeam.backends.cuda.quantizer import DeviceScale  # noqa: E402

BARRIER = "__syncthreads();"


def without_a_barrier(code):
    pieces, number = code.split(BARRIER), int(sys.argv[1])
    return BARRIER.join(pieces[: number + 1]) + BARRIER.join(pieces[number + 1 :])


if len(sys.argv) > 1:
    fake_cupy.faults["edit"] = without_a_barrier
rng = np.random.default_rng(0)
for shape in [(67, 3, 13), (3, 2, 131)]:
    power = spoiled_powers(rng, shape)
    there = fake_cupy.asarray(power)
    for sigmas in (None, 1.2):
        packed = gb.quantize(there, sigmas=sigmas, self_check=False)
        assert_ranged([part.get() for part in vars(packed).values()], power, sigmas)
    scale, keep = awkward_scale(rng, shape, np.int8)
    assert_scaled(DeviceScale(scale).quantize(there, keep), power, keep, scale)
print(*fake_cupy.events)
