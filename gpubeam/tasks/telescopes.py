"""One GPU's share of real telescopes, at the settings they use, timed against their clocks."""

import importlib
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpubeam.dtypes import AnyArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.directions import direction_grid
from gpubeam.geometry.instruments import instrument

N_BLOCKS = 16  # that are timed together
CHIME_BEAMS = direction_grid(np.arange(-1.5, 2) * 0.004, np.linspace(-0.6, 0.6, 256))


@dataclass(frozen=True, eq=False)
class Share:
    """A block of dual-polarization 4-bit samples, and the options of the engine that takes it."""

    name: str
    instrument: str
    n_channels: int
    n_samples: int
    options: dict[str, Any]

    @property
    def seconds(self) -> float:
        """The time that the telescope takes to deliver the block."""
        return self.n_samples * instrument(self.instrument).sample_time

    def make_engine(self, **options: Any) -> Beamformer:
        preset = instrument(self.instrument)
        return Beamformer(
            preset.array,
            preset.frequencies[: self.n_channels],
            n_pol=2,
            sample_format="offset4-real-high",
            channel_width=preset.frequencies[1] - preset.frequencies[0],
            **{**self.options, **options},
        )

    def make_block(self) -> AnyArray:
        """Random bytes (time, channel, pol, antenna)."""
        n_antennas = instrument(self.instrument).array.n_antennas
        shape = (self.n_samples, self.n_channels, 2, n_antennas)
        return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


SHARES = (
    Share(
        "CHIME upchannelized",
        "chime",
        n_channels=16,
        n_samples=3072,
        options={
            "directions": CHIME_BEAMS,
            "upchannelize": 128,
            "channel_average": 8,
            "average_first": True,
            "time_average": 3,
        },
    ),
    Share(
        "CHORD upchannelized",
        "chord",
        n_channels=48,
        n_samples=1536,
        options={"upchannelize": 16, "pfb_taps": 4, "time_average": 12},
    ),
    Share(
        "CHIME Stokes",
        "chime",
        n_channels=16,
        n_samples=3072,
        options={"directions": CHIME_BEAMS, "polarization": "stokes", "time_average": 384},
    ),
)


@dataclass(frozen=True)
class RealTime:
    """Times are over the time in which the telescope delivers the data: below 1 keeps up."""

    path: str
    error: float  # of the first channel against numpy, as a share of the peak
    host_time: float  # to queue the work
    total_time: float  # until the current GPU has done it


def time_share(share: Share) -> RealTime:
    """With the input and the output on the current GPU, so no copies are timed."""
    cupy = importlib.import_module("cupy")
    engine, block = share.make_engine(backend="cuda", self_check=False), share.make_block()
    voltages, stream = cupy.asarray(block), cupy.cuda.get_current_stream()
    expected = replace(share, n_channels=1).make_engine(backend="numpy").process(block[:, :1])
    found = engine.process(voltages).get()[:, : expected.shape[1]]
    error = np.abs(found - expected).max() / np.abs(expected).max()

    # From the second block on, a filter bank is full and every block gives as many rows.
    out = engine.process(voltages)
    host_seconds = total_seconds = math.inf
    for _ in range(3):
        stream.synchronize()
        started = time.perf_counter()
        for _ in range(N_BLOCKS):
            engine.process(voltages, out=out)
        host_seconds = min(host_seconds, time.perf_counter() - started)
        stream.synchronize()
        total_seconds = min(total_seconds, time.perf_counter() - started)
    delivered = N_BLOCKS * share.seconds
    return RealTime(engine.path, float(error), host_seconds / delivered, total_seconds / delivered)
