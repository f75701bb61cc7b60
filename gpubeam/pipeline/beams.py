"""The stage that forms beam powers, from a `Beamformer` and its settings."""

import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.backends.cuda.probe import keep_to_device
from gpubeam.backends.plan import channel_unit
from gpubeam.dtypes import AnyArray, BoolArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.io.outputs.stored import Heading, Rows, StoredBeams
from gpubeam.io.tables.arrays import load_array
from gpubeam.io.tables.vectors import read_directions
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.settings import (
    BeamSettings,
    MachineSettings,
    WindowChoice,
    names_a_file,
    warn_of_given,
)
from gpubeam.weights.channels import (
    fine_frequencies,
    sampled_width,
    signed_width,
    stored_precision,
    warn_of_gaps,
)


def smallest_share(n_channels: int, settings: BeamSettings) -> int:
    """The fewest channels that make whole averages. If none do, an engine for all says why."""
    unit = channel_unit(settings.channel_average, settings.upchannelize)
    return n_channels if n_channels % unit else unit


def load_window(name: str, choice: WindowChoice) -> Any:
    if choice is None:
        return None
    items = tuple(load_array(Path(item), name) if names_a_file(item) else item for item in choice)
    return items[0] if len(items) == 1 else items


def prepare_machine(machine: MachineSettings) -> dict[str, Any]:
    """An engine's arguments for these settings. The process then touches no other GPU."""
    if machine.device is not None and machine.backend in ("auto", "cuda"):
        keep_to_device(machine.device)
    return asdict(machine)


def warn_of_other_machine(machine: MachineSettings, backend: str) -> None:
    """Warns of the settings that only another back end has a use for."""
    unused = {"cuda": ["threads"], "native": ["device", "self_check"]}
    names = unused.get(backend, ["device", "self_check", "fused"])
    warn_of_given(machine, f"the back end is {backend}", *names)


class BeamStage:
    """Beam powers for some of a recording's channels. Sizes and frequencies are of all of them."""

    def __init__(
        self,
        source: Input,
        settings: BeamSettings,
        machine: MachineSettings,
        channels: slice = slice(None),
    ) -> None:
        recording, n_fine = source.recording, settings.upchannelize
        self.channels = slice(*channels.indices(recording.layout.n_channels)[:2])
        self._source, self._settings, self._n_rows = source, settings, 0
        self.beam_names = self.directions = None
        if settings.directions is not None:
            self.beam_names, self.directions = read_directions(settings.directions, source.encoding)
        # From the whole band, since a share of one channel has no sense of its own.
        width = signed_width(recording.frequencies, recording.channel_width) if n_fine > 1 else None
        self.engine = Beamformer(
            source.array,
            recording.frequencies[self.channels],
            directions=self.directions,
            window=load_window("window", settings.window),
            taper=load_window("taper", settings.taper),
            taps=settings.taps,
            baseline_weights=self._load_baseline_weights(),
            gains=None if source.gains is None else source.gains[self.channels],
            polarization=settings.polarization,
            feeds=settings.feeds,
            time_average=settings.time_average,
            channel_average=settings.channel_average,
            average_first=settings.average_first,
            upchannelize=n_fine,
            pfb_taps=settings.pfb_taps,
            channel_width=width,
            sample_time=recording.sample_time,
            fft_shape=settings.fft_shape,
            **recording.layout,
            **prepare_machine(machine),
        )
        self._warn_of_unused()

        sampled = sampled_width(width or recording.channel_width or 0, recording.sample_time)
        if width is not None and sampled != width:
            warnings.warn(
                f"the channels are {abs(width):g} Hz apart and sampled at {abs(sampled):g} Hz, "
                "so fine channels, which follow the sample rate, are not evenly spaced",
                stacklevel=2,
            )
        fine = fine_frequencies(recording.frequencies, n_fine, sampled)
        self._fine_width = (
            abs(sampled if n_fine > 1 else recording.channel_width or sampled) / n_fine
        )
        warn_of_gaps(fine, settings.channel_average, self._fine_width)
        self.frequencies = fine.reshape(-1, settings.channel_average).mean(axis=1)
        self.samples_per_row = settings.time_average * n_fine
        self.lead_in = (settings.pfb_taps - 1) * n_fine  # samples that fill the filter bank
        self.row_shape = (len(self.frequencies), *self.engine.output_shape(0)[2:])
        self.row_bytes = 4 * math.prod(self.row_shape)

    def _load_baseline_weights(self) -> AnyArray | None:
        if self._settings.baseline_weights is None:
            return None
        weights = load_array(self._settings.baseline_weights, "baseline_weights")
        if weights.ndim != len(self._source.array.shape) + 2:
            return weights
        # They have a channel axis, of coarse, fine or averaged channels.
        n_channels, ends = self._source.recording.layout.n_channels, self.channels
        start, stop = (len(weights) * end // n_channels for end in (ends.start, ends.stop))
        return weights[start:stop]

    def _warn_of_unused(self) -> None:
        settings = self._settings
        if settings.directions is None:
            warn_of_given(settings, f"there are no {option('directions')} to regrid to", "taps")
        if settings.polarization == "mean":
            warn_of_given(settings, "the polarizations are averaged", "feeds")
        if settings.channel_average == 1:
            warn_of_given(settings, f"{option('channel_average')} is 1", "average_first")

    def process(self, voltages: AnyArray, mask: BoolArray | None) -> Rows:
        power = self.engine.process(voltages, mask=mask)
        rows = self._n_rows + np.arange(len(power))
        self._n_rows += len(power)
        centres = (rows + 0.5) * self.samples_per_row + self.lead_in / 2
        return Rows(power, self.engine.counts, centres * self._source.recording.sample_time)

    def _live_inputs(self) -> BoolArray | None:
        """For each output channel, the inputs that most of its coarse channels have a gain for."""
        if self._source.gains is None:
            return None
        is_live, settings = self._source.gains != 0, self._settings
        if (is_live == is_live[0]).all():
            return np.array(is_live[:1])
        coarse = np.arange(len(is_live)).repeat(settings.upchannelize)
        groups = coarse.reshape(-1, settings.channel_average)
        return np.array([is_live[group].mean(axis=0) >= 0.5 for group in groups])

    def heading(self, recorded_settings: dict[str, Any]) -> Heading:
        source, recording = self._source, self._source.recording
        empty = StoredBeams(
            power=np.empty((0, *self.row_shape), np.float32),
            counts=np.empty((0, len(self.frequencies)), np.int64),
            times=np.empty(0),
            frequencies=self.frequencies,
            directions=self.directions,
            beam_names=self.beam_names,
            products=self.engine.products,
            array=source.array,
            antenna_names=source.antenna_names,
            time_step=self.samples_per_row * recording.sample_time,
            start_mjd=recording.start_mjd,
            settings=recorded_settings | {"fft_shape": self.engine.fft_shape},
            live_inputs=self._live_inputs(),
        )
        return Heading(
            beams=empty,
            channel_width=self._fine_width * self._settings.channel_average,
            frequency_precision=stored_precision(recording.frequencies),
            delay=self.lead_in / 2 * recording.sample_time,
        )
