"""The stage that forms beam powers, from a `Beamformer` and its settings."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.backends.plan import channel_unit
from gpubeam.dtypes import AnyArray, FloatArray, IntArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.array import AntennaArray
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.arrays import load_array
from gpubeam.names import option
from gpubeam.pipeline.holes import HoleFiller
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import (
    BeamSettings,
    MachineSettings,
    WindowChoice,
    names_a_file,
    warn_of_given,
)
from gpubeam.pipeline.stage import Stage, is_all_masked, machine_arguments, without_delay_warnings
from gpubeam.pipeline.true_delays import FineChannels, choose_fine_channels, has_short_cables
from gpubeam.weights.channels import fine_frequencies, sampled_width, signed_width, warn_of_gaps

ZENITH = (0.0, 0.0)  # stands for a phase centre until the time is known


def smallest_share(n_channels: int, settings: BeamSettings) -> int:
    """The fewest channels that make whole averages. If none do, an engine for all says why."""
    unit = channel_unit(settings.channel_average, settings.upchannelize)
    return n_channels if n_channels % unit else unit


def load_window(name: str, choice: WindowChoice) -> Any:
    if choice is None:
        return None
    items = tuple(
        load_array(Path(str(item)), name) if names_a_file(item) else item for item in choice
    )
    return items[0] if len(items) == 1 else items


def _width_of_samples(recording: Recording) -> float:
    """Hz that a channel's samples span. It is negative in a falling band."""
    first, last = recording.frequencies[[0, -1]]
    return math.copysign(1 / recording.sample_time, last - first)


class BeamStage(Stage):
    engine: Beamformer

    def __init__(
        self,
        source: Input,
        settings: BeamSettings,
        machine: MachineSettings,
        channels: slice = slice(None),
    ) -> None:
        super().__init__(source, machine, channels, settings)
        recording, antennas, n_fine = source.recording, source.antennas, settings.upchannelize
        self._settings = settings
        self.samples_per_row = settings.time_average * n_fine
        self.lead_in = (settings.pfb_taps - 1) * n_fine
        self.pointings_per_row = self._count_pointings()
        if antennas.why_no_lattice is not None and settings.directions is None:
            raise ValueError(
                f"{antennas.why_no_lattice}. Correct it, give {option('directions')} for exact "
                f"beams without a lattice, or give {option('cell_size')} to snap to a fine one"
            )
        is_plain = antennas.use_plain_positions("the beams are formed exactly, without an FFT")
        # From the whole band, since a share of one channel has no sense of its own.
        width = signed_width(recording.frequencies, recording.channel_width) if n_fine > 1 else None
        finer = choose_fine_channels(source, settings, self.pointer, self.pointings_per_row)
        self.delay_loss = finer.loss
        self.delay_cure = finer.cure
        array = antennas.positions if is_plain else antennas.array
        self._holes: HoleFiller | None = None
        if finer.factor == 1:
            self._open_engine(array, finer, width)
        else:
            self.how_delayed = f"by {finer.factor} fine channels in each"
            self._open_engine(array, finer, width or _width_of_samples(recording))
            self._holes = HoleFiller(
                self.engine,
                self.layout,
                samples_per_row=self.samples_per_row // self.pointings_per_row,
                n_fine=n_fine,
                channel_average=settings.channel_average,
            )
        self._warn_of_unused()
        self._find_frequencies(width)
        self.row_shape = (len(self.frequencies), *self.engine.output_shape(0)[2:])
        self._n_masked_in_a_row = self._n_open_pointings = 0

    def _open_engine(
        self, array: AntennaArray | FloatArray, finer: FineChannels, width: float | None
    ) -> None:
        """`width` is that of a coarse channel, and None if there are no fine ones."""
        source, settings = self.source, self._settings
        recording = source.recording
        band = recording.frequencies[self.channels]
        n_fine = settings.upchannelize * finer.factor
        self._fine_offsets: FloatArray = np.zeros(1)  # Hz from a channel's centre
        if width is not None:
            sampled = sampled_width(signed_width(band, width), recording.sample_time)
            self._fine_offsets = fine_frequencies(np.zeros(1), n_fine, sampled)
        # Half precision is only for fine channels that the user has asked for.
        precision = settings.precision if settings.upchannelize > 1 else "single"
        with without_delay_warnings():
            self.engine = Beamformer(
                array,
                band,
                directions=self.first_directions(),
                phase_centre=None if source.phase_centre is None else ZENITH,
                window=load_window("window", settings.window),
                taper=load_window("taper", settings.taper),
                taps=settings.taps,
                baseline_weights=self._load_baseline_weights(),
                gains=self._engine_gains(source),
                polarization=settings.polarization,
                feeds=self.feeds or "linear",
                time_average=settings.time_average // (self.pointings_per_row * finer.factor),
                channel_average=settings.channel_average * finer.factor,
                average_first=finer.are_averaged_first,
                upchannelize=n_fine,
                pfb_taps=settings.pfb_taps,
                precision=precision,
                channel_width=width,
                sample_time=recording.sample_time,
                fft_shape=settings.fft_shape,
                **recording.layout,
                **machine_arguments(self.machine),
            )

    def _engine_gains(self, source: Input) -> Any:
        """A row for each fine channel, if there are any and the gains tell them apart."""
        within = source.gains_within
        if within is None or len(self._fine_offsets) == 1 or has_short_cables(source):
            return super()._engine_gains(source)
        gains = within.at(self._fine_offsets, self.channels)
        return gains.reshape(-1, *gains.shape[2:])

    def _count_pointings(self) -> int:
        """How many times to repoint within one average, so that no source leaves its beam."""
        if self.pointer is None or not self.pointer.is_moving:
            return 1
        average = self._settings.time_average
        fewest = self.time_step / self.pointer.longest_within_a_row()
        return next(
            (n for n in range(int(np.ceil(fewest)), min(average, 10**6)) if average % n == 0),
            average,
        )

    def _find_frequencies(self, width: float | None) -> None:
        recording, settings = self.source.recording, self._settings
        n_fine, average = settings.upchannelize, settings.channel_average
        sampled = sampled_width(width or recording.channel_width or 0, recording.sample_time)
        if width is not None and sampled != width:
            warnings.warn(
                f"the channels are {abs(width):g} Hz apart and sampled at {abs(sampled):g} Hz, "
                "so fine channels, which follow the sample rate, are not evenly spaced",
                stacklevel=2,
            )
        fine = fine_frequencies(recording.frequencies, n_fine, sampled)
        fine_width = abs(sampled if n_fine > 1 else recording.channel_width or sampled) / n_fine
        warn_of_gaps(fine, average, fine_width)
        self.frequencies = fine.reshape(-1, average).mean(axis=1)
        self.channel_width = fine_width * average

    def _load_baseline_weights(self) -> AnyArray | None:
        if self._settings.baseline_weights is None:
            return None
        weights = load_array(self._settings.baseline_weights, "baseline_weights")
        if weights.ndim != len(self.source.antennas.array.shape) + 2:
            return weights
        # They have a channel axis, of coarse, fine or averaged channels.
        n_channels, ends = self.source.recording.layout.n_channels, self.channels
        start, stop = (len(weights) * end // n_channels for end in (ends.start, ends.stop))
        return weights[start:stop]

    def _warn_of_unused(self) -> None:
        settings = self._settings
        if settings.directions is None:
            warn_of_given(settings, f"there are no {option('directions')} to regrid to", "taps")
        if settings.polarization == "mean":
            warn_of_given(settings, "the polarizations are averaged", "feeds")
        if settings.upchannelize == 1:
            warn_of_given(settings, f"{option('upchannelize')} is 1", "precision")
        if settings.channel_average == 1:
            warn_of_given(settings, f"{option('channel_average')} is 1", "average_first")

    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        """Within a long gap, whole rows go round the engine, so that a live run can catch up."""
        per_row = self.samples_per_row // self.pointings_per_row
        is_lost = is_all_masked(mask)
        n_empty = 0
        if is_lost and self._n_masked_in_a_row >= per_row + self.lead_in:
            n_empty = len(mask) // per_row
            rest = self.source.recording.layout.times(slice(n_empty * per_row, None))
            voltages, mask = voltages[rest], mask[n_empty * per_row :]
        self._n_masked_in_a_row = self._n_masked_in_a_row + len(mask) if is_lost else 0
        if self._holes is None:
            power, counts = self.engine.process(voltages, mask=mask), self.engine.counts
        else:
            power, counts = self._holes.process(voltages, mask)
        if not n_empty:
            return power, counts
        n_rows = n_empty + len(power)
        no_counts = np.zeros((n_rows, counts.shape[1]), int)
        return np.zeros((n_rows, *power.shape[1:]), np.float32), no_counts

    def _combine(self, values: AnyArray, counts: IntArray) -> tuple[AnyArray, IntArray]:
        if self.pointings_per_row == 1:
            return values, counts
        rows, totals = [values[:0]], [counts[:0]]
        for power, count in zip(values, counts, strict=True):
            if self._n_open_pointings == 0:
                self._sum, self._count = np.zeros(power.shape), np.zeros_like(count)
            self._sum += (power.T * count).T
            self._count += count
            self._n_open_pointings = (self._n_open_pointings + 1) % self.pointings_per_row
            if self._n_open_pointings == 0:
                rows.append((self._sum.T / self._count.clip(1)).T[None].astype(np.float32))
                totals.append(self._count[None])
        return np.concatenate(rows), np.concatenate(totals)

    @property
    def n_averaged(self) -> int:
        settings = self._settings
        n_pol = 1 if settings.polarization == "separate" else self.source.recording.layout.n_pol
        return settings.time_average * settings.channel_average * n_pol

    def _describe_inputs(self) -> dict[str, Any]:
        source, settings = self.source, self._settings
        if source.gains is None:
            return {}
        coarse = np.arange(len(source.gains)).repeat(settings.upchannelize)
        groups = coarse.reshape(-1, settings.channel_average)  # those of each output channel
        is_live = source.gains != 0
        if (is_live == is_live[0]).all():
            found = {"live_inputs": np.array(is_live[:1])}
        else:
            # A channel without gains is masked, and so has no say.
            n_used = is_live.any(axis=(1, 2))[groups].sum(axis=1).clip(1)
            n_live = np.array([is_live[group].sum(axis=0) for group in groups])
            found = {"live_inputs": 2 * n_live >= n_used[:, None, None]}
        if source.weights is not None and settings.directions is None:
            weights = source.weights.astype(np.float32)
            found["input_weights"] = np.array([weights[group].mean(axis=0) for group in groups])
        if source.phase_error is not None:
            # Fine channels share the error of their coarse one, and an average reduces it.
            squares = (source.phase_error**2)[groups].mean(axis=1)
            found["phase_error"] = np.sqrt(
                squares * settings.upchannelize / settings.channel_average
            )
        return found
