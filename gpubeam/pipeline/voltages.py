"""The stage that forms tied-array voltage beams."""

from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.dtypes import AnyArray, IntArray
from gpubeam.engine.tied import TiedArrayBeamformer
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import MachineSettings
from gpubeam.pipeline.stage import Stage, machine_arguments


class TiedStage(Stage):
    """A beam's phase is that at the centre of the live antennas, so a new pointing leaves it be."""

    dtype = np.complex64

    def __init__(
        self,
        source: Input,
        directions: Path | DirectionTable,
        machine: MachineSettings,
        channels: slice,
    ) -> None:
        super().__init__(source, machine, channels, directions)
        recording, positions, gains = source.recording, source.antennas.positions, source.gains
        shares = None
        if gains is not None and gains.any():
            shares = (gains != 0 if source.weights is None else source.weights).mean(axis=(0, 1))
        first_directions = self.first_directions()
        assert first_directions is not None
        self.engine = TiedArrayBeamformer(
            positions - np.average(positions, axis=0, weights=shares),
            recording.frequencies[self.channels],
            directions=first_directions,
            gains=None if gains is None else gains[self.channels],
            **recording.layout,
            **machine_arguments(machine, has_fused_path=False),
        )
        self.frequencies = recording.frequencies
        self.channel_width = abs(recording.channel_width or 1 / recording.sample_time)
        self.row_shape = (len(self.frequencies), recording.layout.n_pol, len(first_directions))

    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        beams = self.engine.process(voltages, mask=mask)
        return beams, np.ones(beams.shape[:2], bool) if mask is None else mask

    def _combine(self, values: AnyArray, counts: AnyArray) -> tuple[AnyArray, IntArray]:
        return values, counts.astype(np.int8)
