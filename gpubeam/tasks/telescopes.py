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
SCATTERED = np.random.default_rng(0).uniform(-0.7, 0.7, (1024, 2))


@dataclass(frozen=True, eq=False)
class Share:
    """A block of dual-polarization 4-bit samples, and the options of the engine that takes it."""

    name: str
    instrument: str
    n_channels: int
    n_samples: int
    options: dict[str, Any]
    # Whether the block is cut from one with a channel more. The fine channels are then stored.
    is_strided: bool = False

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
        """Random bytes (time, channel, pol, antenna), whose first `n_channels` are the block."""
        n_antennas = instrument(self.instrument).array.n_antennas
        shape = (self.n_samples, self.n_channels + self.is_strided, 2, n_antennas)
        return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


CHORD = Share(
    "CHORD upchannelized",
    "chord",
    n_channels=48,
    n_samples=1536,
    options={"upchannelize": 16, "pfb_taps": 4, "time_average": 12},
)
CHORD_TO_SKY = replace(
    CHORD, name="CHORD to 1024 directions", options={**CHORD.options, "directions": SCATTERED}
)
CHIME = Share(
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
)
CHIME_STOKES = replace(
    CHIME,
    name="CHIME Stokes",
    options={"directions": CHIME_BEAMS, "polarization": "stokes", "time_average": 384},
)
CASM = Share(
    "CASM to 1024 directions",
    "casm",
    n_channels=512,
    n_samples=256,
    options={"directions": SCATTERED, "time_average": 32},
)
SHARES = (
    CHORD,
    replace(CHORD, name="CHORD in two kernels", is_strided=True),
    CHORD_TO_SKY,
    CHIME,
    replace(CHIME, name="CHIME in half precision", options={**CHIME.options, "precision": "half"}),
    CHIME_STOKES,
    CASM,
)


@dataclass(frozen=True)
class RealTime:
    """The two times are over that in which the telescope delivers the data: below 1 keeps up."""

    path: str
    error: float  # of the first channel against numpy, as a share of the peak
    tolerance: float  # that the engine promises
    host_time: float  # to queue the work
    total_time: float  # until the current GPU has done it
    snapshot_seconds: float  # for one sample of both polarizations of one coarse channel


def time_share(share: Share) -> RealTime:
    """With the input and the output on the current GPU, so no copies are timed."""
    cupy = importlib.import_module("cupy")
    engine, block = share.make_engine(backend="cuda", self_check=False), share.make_block()
    voltages = cupy.asarray(block)[:, : share.n_channels]
    stream = cupy.cuda.get_current_stream()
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
    return RealTime(
        path=engine.path,
        error=float(error),
        tolerance=engine._plan.tolerance,
        host_time=host_seconds / delivered,
        total_time=total_seconds / delivered,
        snapshot_seconds=total_seconds / (N_BLOCKS * share.n_samples * share.n_channels),
    )
