"""One GPU's share of real telescopes, at the settings they use: the work that must keep up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.dtypes import AnyArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.directions import direction_grid
from gpubeam.geometry.instruments import instrument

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
