"""What an output holds, whatever its format."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray, FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instant import Instant
from gpubeam.geometry.site import Site
from gpubeam.weights.channels import even_step


@dataclass(frozen=True, eq=False)
class StoredBeams:
    """The content of an output file of `gpubeam run`."""

    power: FloatArray  # float32 (time, channel, [product,] beam or *fft_shape)
    counts: IntArray  # (time, channel) samples kept in each average
    times: FloatArray  # s from the recording's first sample to the centre of each average
    frequencies: FloatArray  # Hz
    directions: FloatArray | None  # (beam, 3) at the start; None for FFT beams and baseline weights
    beam_names: list[str] | None
    products: tuple[str, ...]
    array: AntennaArray  # Off a lattice it is one cell, and holds the positions as residuals.
    antenna_names: list[str] | None
    time_step: float  # s
    start_mjd: float | None  # UTC, of the recording's first sample
    settings: dict[str, Any]
    complete: bool = True
    # (channel or 1, pol, antenna), false where a gain was zero; None if no gains are recorded
    live_inputs: BoolArray | None = None
    site: Site | None = None
    sources: FloatArray | None = None  # (beam, 2) ICRS degrees that were followed; NaN for the Sun
    # If the beams moved: each pointing's start in seconds, and its directions (pointing, beam, 3).
    pointing_times: FloatArray | None = None
    pointings: FloatArray | None = None
    # The exact `start_mjd`. In a file from before release 1.2 it is good only to a microsecond.
    start_time: Instant | None = None
    # For `localize`: the inputs' weights in FFT beams, and the errors of the gains' phases.
    input_weights: FloatArray | None = None  # (channel, pol, antenna)
    phase_error: FloatArray | None = None  # (channel, pol) radians rms
    # ICRS degrees to which the samples were phased. FFT beams then show directions less its own.
    phase_centre: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Heading:
    """What a writer is told before the first row."""

    beams: StoredBeams  # with no rows
    channel_width: float  # Hz, of an output channel
    frequency_precision: float  # Hz, to which the recording stored its frequencies
    delay: float  # s from the recording's first sample to the start of the first row
    equatorial: FloatArray | None = None  # (beam, 2) ICRS degrees at that time, if they are known
    n_averaged: int = 1  # independent samples in a power
    bits: int = 32
    split_products: bool = False
    telescope_id: int | None = None
    stretch: int | None = None  # its number, if the output rolls over
    feeds: str | None = None  # "linear" or "circular", if that is known
    # For voltage beams: metres east, north and up of the site, of the point whose wave they give.
    reference_point: FloatArray | None = None

    @property
    def start(self) -> Instant | None:
        """When the first row starts."""
        recording_start = self.beams.start_time
        return None if recording_start is None else recording_start + self.delay

    def of_channels(self, some: slice) -> Self:
        beams, live = self.beams, self.beams.live_inputs
        own = replace(
            beams,
            power=beams.power[:, some],
            counts=beams.counts[:, some],
            frequencies=beams.frequencies[some],
            live_inputs=live if live is None or len(live) == 1 else live[some],
            input_weights=None if beams.input_weights is None else beams.input_weights[some],
            phase_error=None if beams.phase_error is None else beams.phase_error[some],
        )
        return replace(self, beams=own)

    def channel_step(self, frequencies: FloatArray, what: str) -> float:
        """Hz between these, the output's frequencies in some order, which must be even."""
        if len(frequencies) == 1:
            return self.channel_width
        if (step := even_step(frequencies, self.frequency_precision)) is None:
            raise ValueError(f"{what} needs evenly spaced frequencies")
        return step

    def beam_name(self, beam: int) -> str:
        return (self.beams.beam_names and self.beams.beam_names[beam]) or f"beam{beam}"


class Pointing(NamedTuple):
    start: float  # s from the recording's first sample
    directions: FloatArray  # (beam, 3); a source that has set is below the horizon
    is_recorded: bool  # false while the beams are where the heading says
    phase_centre: FloatArray | None = None  # its direction, if the samples are phased


class OutputRows(NamedTuple):
    """Some time steps of output."""

    values: AnyArray  # (time, channel, ...); on a GPU only for a writer of 8 bits
    counts: IntArray  # (time, channel) samples kept in each
    times: FloatArray  # s from the recording's first sample to the centre of each
    # Those that the rows were formed with, in order. One long average may have several.
    pointings: tuple[Pointing, ...] = ()

    def take(self, some: slice) -> "OutputRows":
        return OutputRows(self.values[some], self.counts[some], self.times[some], self.pointings)

    def is_kept(self) -> BoolArray:
        """Broadcasts to `values`. False for masked averages, and for sources that have set."""
        kept = np.expand_dims(self.counts > 0, tuple(range(2, self.values.ndim)))
        return kept & (self.pointings[-1].directions[:, 2] >= 0) if self.pointings else kept


class Writer(Protocol):
    n_clipped: int  # values that did not fit the format's numbers

    def prepare(self, rows: OutputRows) -> OutputRows:
        """The rows as `append` takes them. It touches no file, so a failure here spoils none."""
        return rows

    def append(self, rows: OutputRows) -> None:
        """Once this returns, the rows can be read even if the process is killed."""

    def close(self, *, complete: bool) -> None: ...
