"""The stage that forms tied-array voltage beams."""

from typing import Any

import numpy as np

from gpubeam.checks import to_host
from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray, IntArray
from gpubeam.engine.delayed import DelayedBeamformer, GainsAt
from gpubeam.engine.tied import TiedArrayBeamformer
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import BeamSettings, MachineSettings, warn_of_given
from gpubeam.pipeline.stage import FormedRows, Stage, machine_arguments, without_delay_warnings
from gpubeam.pipeline.true_delays import find_delays
from gpubeam.threads import usable_cores
from gpubeam.weights.delays import MOST_SILENT_LOSS


class TiedStage(Stage):
    """A beam has the phase and the arrival time of the wave at the mean place of all antennas.

    So neither a new pointing nor a flagged antenna moves it.
    """

    dtype = np.complex64

    def __init__(
        self, source: Input, settings: BeamSettings, machine: MachineSettings, channels: slice
    ) -> None:
        super().__init__(source, machine, channels, settings)
        recording = source.recording
        self.reference_point = source.antennas.positions.mean(axis=0)
        positions = source.antennas.positions - self.reference_point
        directions = self.first_directions()
        assert directions is not None
        self.delay_loss = find_delays(source, self.pointer).loss()
        self.delay_cure = f"leave out {option('true_delays', False)}"
        if settings.true_delays and self.delay_loss > MOST_SILENT_LOSS:
            self._open_delayed(positions, directions)
        else:
            self._open_phased(positions, directions)
        self.frequencies = recording.frequencies
        self.channel_width = abs(recording.channel_width or 1 / recording.sample_time)
        self.row_shape = (len(self.frequencies), recording.layout.n_pol, len(directions))

    def _open_phased(self, positions: FloatArray, directions: FloatArray) -> None:
        recording, gains = self.source.recording, self.source.gains
        with without_delay_warnings():
            self.engine = TiedArrayBeamformer(
                positions,
                recording.frequencies[self.channels],
                directions=directions,
                gains=None if gains is None else gains[self.channels],
                **recording.layout,
                **machine_arguments(self.machine, has_fused_path=False),
            )

    def _open_delayed(self, positions: FloatArray, directions: FloatArray) -> None:
        source = self.source
        if self.machine.backend == "cuda":
            warn_of_given(self.machine, "true delays are applied on the CPU", "backend")
        # Two directions, such as a beam's and the phase centre's, differ by at most 2.
        farthest = 1 if source.phase_centre is None else 2
        longest_delay = farthest * np.linalg.norm(positions, axis=1).max() / SPEED_OF_LIGHT
        if source.gains_within is not None:
            longest_delay += np.abs(source.gains_within.delays).max()
        self.engine = DelayedBeamformer(
            positions,
            source.recording.frequencies[self.channels],
            self.layout,
            sample_time=source.recording.sample_time,
            longest_delay=longest_delay,
            offsets=directions,
            gains=self._gains_within(source),
            threads=self.machine.threads or usable_cores(),
        )
        self.lookahead = self.engine.lookahead
        self.delay_loss = 0.0
        self.how_delayed = f"by filters of {2 * self.lookahead + 1} samples"

    def _gains_within(self, source: Input) -> GainsAt | None:
        gains, within = source.gains, source.gains_within
        if gains is None:
            return None

        def at(offsets: FloatArray) -> ComplexArray:
            if within is None:
                return gains[self.channels, None].astype(np.complex64)
            return within.at(offsets, self.channels).astype(np.complex64)

        return at

    def _engine_gains(self, source: Input) -> Any:
        return self._gains_within(source) if self.lookahead else super()._engine_gains(source)

    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        if self.lookahead:
            beams, mask = self.engine.process(to_host(voltages), to_host(mask))
        else:
            beams = self.engine.process(voltages, mask=mask)
        return beams, np.ones(beams.shape[:2], bool) if mask is None else mask

    def drain(self) -> OutputRows | None:
        if not self.lookahead:
            return None
        beams, mask = self.engine.drain()
        return self.finish(FormedRows(beams, mask, self._pointing))

    def _combine(self, values: AnyArray, counts: AnyArray) -> tuple[AnyArray, IntArray]:
        return values, counts.astype(np.int8)
