"""A stage that lines the inputs' signals up in time, before it correlates or forms FFT beams.

Gains and steering turn each channel by one phase. Signals that are a good part of a sample apart
then still differ, and a pair keeps only sinc(width × delay) of a source.
"""

from typing import Any

import numpy as np
import scipy.fft

from gpubeam.checks import to_host
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.engine.correlator import Correlator
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import MachineSettings
from gpubeam.pipeline.stage import Stage, machine_arguments
from gpubeam.samples import as_items, decode_items
from gpubeam.weights.channels import signed_width

NOTABLE_SPREAD = 0.055  # samples rms among the inputs' delays, which lose 1% of a source


def needs_aligning(lateness: FloatArray, sample_time: float) -> bool:
    return bool(lateness.std(axis=-1).max() > NOTABLE_SPREAD * sample_time)


class AlignedStage(Stage):
    """`lateness` is (pol or 1, antenna) seconds. The phases at the channels' centres are kept.

    Each block is shifted on the host, in a circle, so the few samples at its ends are not mended.
    """

    def __init__(
        self,
        source: Input,
        lateness: FloatArray,
        time_average: int,
        machine: MachineSettings,
        *,
        correlates: bool,
    ) -> None:
        super().__init__(source, machine, slice(None))
        recording, layout = source.recording, self.layout
        rate = 1 / recording.sample_time
        sense = np.sign(signed_width(recording.frequencies, recording.channel_width or rate))
        self._shifts = sense * rate * (lateness - lateness.mean(axis=-1, keepdims=True))
        options: dict[str, Any] = {
            "n_pol": layout.n_pol,
            "time_average": time_average,
            "gains": source.gains,
            **machine_arguments(machine, has_fused_path=not correlates),
        }
        if correlates:
            self.engine = Correlator(layout.n_antennas, layout.n_channels, **options)
            self.dtype = np.complex64
        else:
            self.engine = Beamformer(source.antennas.array, recording.frequencies, **options)
        self.samples_per_row = time_average
        self.row_shape = self.engine.output_shape(0)[1:]

    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        layout = self.layout
        items = layout.to_standard(as_items(to_host(voltages), layout.sample_format))
        samples = decode_items(items, layout.encoding, layout.conjugate)
        mask = to_host(mask)
        if mask is not None:
            samples[~mask] = 0
        return self.engine.process(self._shift(samples), mask=mask), self.engine.counts

    def _shift(self, samples: ComplexArray) -> ComplexArray:
        # A sample that is not finite must spoil its own average, and not the whole block.
        is_spoiled = ~np.isfinite(samples)
        samples[is_spoiled] = 0
        turns = np.multiply.outer(np.fft.fftfreq(len(samples)), self._shifts)
        spectra = scipy.fft.fft(samples, axis=0, overwrite_x=True)
        spectra *= np.exp(2j * np.pi * turns).astype(np.complex64)[:, None]
        shifted: ComplexArray = scipy.fft.ifft(spectra, axis=0, overwrite_x=True)
        shifted[is_spoiled] = np.nan
        return shifted
