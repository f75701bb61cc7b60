"""The stage that correlates."""

from typing import Any

import numpy as np

from gpubeam.engine.correlator import Correlator
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import MachineSettings
from gpubeam.pipeline.stage import Stage, machine_arguments


class CorrelatorStage(Stage):
    dtype = np.complex64
    wants_pulses = False

    def __init__(
        self,
        source: Input,
        time_average: int,
        machine: MachineSettings,
        channels: slice = slice(None),
    ) -> None:
        super().__init__(source, machine, channels)
        layout = self.layout
        self.engine = Correlator(
            layout.n_antennas,
            layout.n_channels,
            time_average=time_average,
            gains=None if source.gains is None else source.gains[self.channels],
            **layout,
            **machine_arguments(machine, has_fused_path=False),
        )
        self.samples_per_row, self.row_shape = time_average, self.engine.output_shape(0)[1:]

    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        return self.engine.process(voltages, mask=mask), self.engine.counts
