"""Stages for inputs that are a good part of a sample apart, or more.

Gains and steering turn each channel by one phase, so a pair of such inputs keeps only
sinc(width × delay) of a source. These stages transform the samples on the host, and only then give
them to an engine.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.engine.correlator import Correlator
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import MachineSettings
from gpubeam.pipeline.stage import Stage, machine_arguments
from gpubeam.samples import decode_items, find_encoding
from gpubeam.weights.delays import MOST_SILENT_LOSS, delay_loss

PIECE_VALUES = 2**21  # samples of all inputs that are decoded at once
SHORTEST_PIECE, LONGEST_PIECE = 256, 4096  # samples in time


def needs_aligning(delays: FloatArray, sample_time: float) -> bool:
    """`delays` are (pol or 1, antenna) seconds."""
    return max(map(delay_loss, delays / sample_time)) > MOST_SILENT_LOSS


class _TransformingStage(Stage):
    dtype: Any = np.complex64

    def _open_correlator(self, n_spectra: int, n_fine: int = 1) -> None:
        layout = self.layout
        self.engine = Correlator(
            layout.n_antennas,
            layout.n_channels * n_fine,
            n_pol=layout.n_pol,
            time_average=n_spectra,
            gains=self._engine_gains(self.source),
            **machine_arguments(self.machine, has_fused_path=False),
        )
        self.samples_per_row = n_spectra * n_fine
        self.row_shape = self.engine.output_shape(0)[1:]

    @abstractmethod
    def _transform(
        self, samples: ComplexArray, keep: BoolArray, first: int
    ) -> tuple[ComplexArray, BoolArray]:
        """The engine's samples and mask, from a piece that begins with sample `first`."""

    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        layout = self.layout
        block = self.conveyor.download(voltages)
        items = layout.to_standard(block)
        encoding = find_encoding(layout.sample_format, block.dtype)
        keep = np.ones(items.shape[:2], bool)
        if mask is not None:
            keep &= self.conveyor.download(mask)
        fitting = PIECE_VALUES // (layout.n_channels * layout.n_pol * layout.n_antennas)
        length = int(np.clip(scipy.fft.prev_fast_len(fitting + 1), SHORTEST_PIECE, LONGEST_PIECE))
        rows, counts = [], []
        for start in range(0, len(items), length):
            piece = slice(start, start + length)
            samples = decode_items(items[piece], encoding, layout.conjugate)
            samples[~keep[piece]] = 0
            samples, kept = self._transform(samples, keep[piece], self._n_samples + start)
            rows.append(self.engine.process(samples, mask=kept))
            counts.append(np.array(self.engine.counts))
        return np.concatenate(rows), np.concatenate(counts)


class FineCorrelatorStage(_TransformingStage):
    """Visibilities in fine channels, which come in the order of an FFT within each channel."""

    wants_pulses = False

    def __init__(
        self,
        source: Input,
        time_average: int,
        machine: MachineSettings,
        channels: slice,
        n_fine: int,
    ) -> None:
        super().__init__(source, machine, channels)
        self._open_correlator(max(1, time_average // n_fine), n_fine)
        self._n_fine = n_fine
        recording = source.recording
        offsets = scipy.fft.fftfreq(n_fine, recording.sample_time)
        self.frequencies = np.add.outer(recording.frequencies[self.channels], offsets).ravel()
        # The samples of a spectrum that is not yet whole.
        self._open = np.zeros((0, *self.layout.sizes.values()), np.complex64)
        self._open_keep = np.zeros((0, self.layout.n_channels), bool)

    def _transform(
        self, samples: ComplexArray, keep: BoolArray, first: int
    ) -> tuple[ComplexArray, BoolArray]:
        samples = np.concatenate([self._open, samples])
        keep = np.concatenate([self._open_keep, keep])
        n_spectra = len(samples) // self._n_fine
        end = n_spectra * self._n_fine
        self._open = samples[end:]
        self._open_keep = keep[end:]
        _, n_channels, *inputs = samples.shape
        whole = samples[:end].reshape(n_spectra, self._n_fine, n_channels, *inputs)
        spectra = scipy.fft.fft(whole, axis=1, norm="ortho").swapaxes(1, 2)
        is_whole = keep[:end].reshape(n_spectra, self._n_fine, n_channels).all(axis=1)
        return (
            spectra.reshape(n_spectra, n_channels * self._n_fine, *inputs),
            is_whole.repeat(self._n_fine, axis=1),
        )


class AlignedStage(_TransformingStage):
    """Visibilities or FFT beams, of inputs that are first moved in time.

    `delays_at` gives the seconds (pol or 1, antenna) by which they are late at some time. Each
    channel's centre keeps its phase. Each piece is moved cyclically, which spoils only the few
    samples that go round its end.
    """

    wants_pulses = False

    def __init__(
        self,
        source: Input,
        time_average: int,
        machine: MachineSettings,
        channels: slice,
        delays_at: Callable[[float], FloatArray],
        *,
        correlates: bool = True,
    ) -> None:
        super().__init__(source, machine, channels)
        self._delays_at = delays_at
        if correlates:
            self._open_correlator(time_average)
            return
        self.engine = Beamformer(
            source.antennas.array,
            source.recording.frequencies[self.channels],
            n_pol=self.layout.n_pol,
            time_average=time_average,
            gains=self._engine_gains(source),
            **machine_arguments(machine),
        )
        self.dtype = np.float32
        self.samples_per_row = time_average
        self.row_shape = self.engine.output_shape(0)[1:]

    def _transform(
        self, samples: ComplexArray, keep: BoolArray, first: int
    ) -> tuple[ComplexArray, BoolArray]:
        sample_time = self.source.recording.sample_time
        delays = self._delays_at((first + len(samples) / 2) * sample_time)
        offsets = scipy.fft.fftfreq(len(samples), sample_time)
        turns = np.exp(2j * np.pi * np.multiply.outer(offsets, delays)).astype(np.complex64)
        # A sample that is not finite must spoil its own average, and not the whole piece.
        is_spoiled = ~np.isfinite(samples)
        samples[is_spoiled] = 0
        spectra = scipy.fft.fft(samples, axis=0, overwrite_x=True)
        spectra *= turns[:, None]
        moved: ComplexArray = scipy.fft.ifft(spectra, axis=0, overwrite_x=True)
        moved[is_spoiled] = np.nan
        return moved, keep
