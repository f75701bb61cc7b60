"""Runs the kernels that correlate integers on the emulator, against the direct sum, in a process
of its own, so that a sanitizer can be loaded. With arguments OLD NEW their source is edited."""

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
SKY = unit_vectors(rng.uniform(-0.6, 0.6, (300, 2)))
POSITIONS = rng.normal(size=(3, 3))
AVERAGE = 150


def run(sample_format, polarization):
    """An average under two sets of gains, a whole one, and one that stays open."""
    values, packed = random_samples(rng, (2 * AVERAGE + 5, 2, 2, len(POSITIONS)), sample_format)
    mask = rng.random(values.shape[:2]) < 0.9
    options = {"directions": SKY, "time_average": AVERAGE, "polarization": polarization}
    engine = gb.Beamformer(
        POSITIONS,
        BAND,
        n_pol=2,
        sample_format=sample_format,
        backend="cuda",
        self_check=False,
        **options,
    )
    found = []
    for times in (np.s_[:7], np.s_[7:]):
        gains = noise(rng, *values.shape[1:])
        values[times] *= gains
        engine.set_gains(gains)
        block = fake_cupy.asarray(packed[times])
        found.append(engine.process(block, mask=fake_cupy.asarray(mask[times])).get())
    expected, _ = direct_sum(POSITIONS, BAND, values, mask=mask, **options)
    assert_close(np.concatenate(found), expected)


if sys.argv[1:]:
    fake_cupy.faults["edit"] = lambda code: code.replace(*sys.argv[1:])
run("offset4-real-high", "separate")
run("int8", "stokes")
print(*fake_cupy.events)
