"""One GPU's share of real telescopes, at the settings they use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpubeam.dtypes import AnyArray, FloatArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.engine.correlator import Correlator
from gpubeam.engine.flagger import Flagger
from gpubeam.engine.tied import TiedArrayBeamformer
from gpubeam.geometry.directions import direction_grid
from gpubeam.geometry.instruments import instrument
from gpubeam.samples import encode_samples

LAYOUT: dict[str, Any] = {"n_pol": 2, "sample_format": "offset4-real-high"}
NOISE_RMS = 2.2  # steps, of a real or an imaginary part
NOISE_LENGTH = 2**21 + 17  # samples, after which a block's noise repeats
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
    is_pinned: bool = False  # whether the block and the output are in the host's pinned memory
    task: str = "beams"  # or "flag", "tie", "correlate", or "run" for the whole pipeline

    @property
    def seconds(self) -> float:
        """The time that the telescope takes to deliver the block."""
        return self.n_samples * instrument(self.instrument).sample_time

    @property
    def frequencies(self) -> FloatArray:
        return instrument(self.instrument).frequencies[: self.n_channels]

    def make_engine(self, **options: Any) -> Any:
        preset = instrument(self.instrument)
        options = LAYOUT | self.options | options
        sizes = preset.array.n_antennas, self.n_channels
        if self.task == "flag":
            return Flagger(*sizes, positions=preset.array, frequencies=self.frequencies, **options)
        if self.task == "correlate":
            return Correlator(*sizes, **options)
        if self.task == "tie":
            return TiedArrayBeamformer(preset.array, self.frequencies, **options)
        width = preset.frequencies[1] - preset.frequencies[0]
        return Beamformer(preset.array, self.frequencies, channel_width=width, **options)

    def make_block(self) -> AnyArray:
        """Noise (time, channel, pol, antenna), whose first `n_channels` are the block."""
        n_antennas = instrument(self.instrument).array.n_antennas
        shape = (self.n_samples, self.n_channels + self.is_strided, 2, n_antennas)
        parts = np.random.default_rng(0).normal(0, NOISE_RMS, (NOISE_LENGTH, 2))
        return np.resize(encode_samples(parts @ [1, 1j], LAYOUT["sample_format"]), shape)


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


OTHER_SHARES = (
    replace(CHIME, name="CHIME from pinned memory", is_pinned=True),
    replace(CHIME, name="CHIME's flagger", task="flag", options={}),
    replace(CHIME, name="CHIME's run, flagged, 8 bits", task="run"),
    replace(
        CHIME, name="CHIME to 10 tied beams", task="tie", options={"directions": SCATTERED[:10]}
    ),
    replace(
        CHORD, name="CHORD to 96 tied beams", task="tie", options={"directions": SCATTERED[:96]}
    ),
    replace(
        CHORD, name="CHORD's correlator", task="correlate", options={"time_average": 16 * 1536}
    ),
)
