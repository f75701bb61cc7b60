"""An engine as the pipeline drives it: its channels, its rows' times and its pointing."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpubeam.backends.cpu.conveyor import Conveyor
from gpubeam.checks import is_on_device
from gpubeam.dtypes import AnyArray, BoolArray, FloatArray, IntArray, Shape
from gpubeam.engine.delay_warning import DelayWarning
from gpubeam.geometry.sky import turn_with_the_sky
from gpubeam.io.outputs.stored import Heading, OutputRows, Pointing, StoredBeams
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.pipeline.aiming import Aimer
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.pointing import Pointer
from gpubeam.pipeline.settings import BeamSettings, MachineSettings, warn_of_given
from gpubeam.weights.channels import stored_precision
from gpubeam.weights.delays import MOST_SILENT_LOSS

MOST_TRACK_POINTS = 2**16  # for all the beams in one block
POINTINGS_PER_POINT = 4  # on a track, between which a beam loses at most 5%


def machine_arguments(machine: MachineSettings, *, has_fused_path: bool = True) -> dict[str, Any]:
    """An engine's arguments for these settings."""
    arguments = asdict(machine)
    if not has_fused_path:
        warn_of_given(machine, "this engine has one path", "fused")
        del arguments["fused"]
    return arguments


def warn_of_other_machine(machine: MachineSettings, backend: str) -> None:
    """Warns of the settings that only another back end has a use for."""
    unused = {"cuda": ["threads"], "native": ["device", "self_check"]}
    names = unused.get(backend, ["device", "self_check", "fused"])
    warn_of_given(machine, f"the back end is {backend}", *names)


@contextmanager
def without_delay_warnings() -> Iterator[None]:
    """For building an engine. Its stage also knows the cables, and where the beams will go."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DelayWarning)
        yield


def is_all_masked(mask: Any) -> bool:
    """Whether a mask is known to keep nothing. One on a GPU is not, since that needs a wait."""
    return isinstance(mask, np.ndarray) and not mask.any()


class FormedRows(NamedTuple):
    """An engine's own rows, which a GPU may still be computing."""

    values: Any  # where the voltages were
    counts: AnyArray  # on the host
    pointing: Pointing | None


class _TrackPoints(NamedTuple):
    targets: DirectionTable | None  # of the pointing from which they were turned
    span: tuple[float, float]  # s
    points: FloatArray


class Stage(ABC):
    """A subclass sets the attributes below, whose sizes are those of all the channels."""

    engine: Any
    frequencies: FloatArray  # of the output
    channel_width: float  # Hz, of an output channel
    row_shape: Shape
    dtype: Any = np.float32
    samples_per_row = 1
    lead_in = 0  # samples that a filter bank needs before its first spectrum
    lookahead = 0  # samples that the engine needs after a row, before it gives that row
    delay_loss = 0.0  # of a source's power, from delays within a channel
    delay_cure = ""
    how_delayed: str | None = None  # if true delays are applied
    reference_point: FloatArray | None = None  # of voltage beams
    wants_pulses = True  # whether the flagger should keep bright ones from the sky
    pointings_per_row = 1  # the engine's own rows in each of the output's

    def __init__(
        self,
        source: Input,
        machine: MachineSettings,
        channels: slice,
        settings: BeamSettings | None = None,
    ) -> None:
        self.source = source
        self.machine = machine
        self.channels = slice(*channels.indices(source.recording.layout.n_channels)[:2])
        n_channels = self.channels.stop - self.channels.start
        self.layout = replace(source.recording.layout, n_channels=n_channels)  # of its own blocks
        self.pointer = None
        if settings is not None and settings.directions is not None:
            self.pointer = Pointer(settings.directions, source, settings.pointing_interval)
        if settings is not None and not (self.pointer and self.pointer.is_moving):
            warn_of_given(settings, "no beam follows the sky", "pointing_interval")
        stated_feeds = None if settings is None else settings.feeds
        self.feeds = stated_feeds or source.recording.feeds
        self._aimer: Aimer | None = None
        self._pointing: Pointing | None = None
        self._aimed_at: DirectionTable | None = None  # the table that the pointing follows
        self._track: _TrackPoints | None = None  # the latest that was asked for
        self._serving: tuple[Pointing, ...] = ()  # the row that is open
        self._n_samples = self._n_rows = self._n_own_rows = 0
        self._next_pointing: float = math.inf  # the engine's row at which it begins

    @abstractmethod
    def _compute(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        """The engine's rows and their counts, each on the host or on a GPU."""

    @cached_property
    def conveyor(self) -> Conveyor:
        if self.engine.backend != "cuda":
            return Conveyor()
        from gpubeam.backends.cuda.conveyor import CudaConveyor

        return CudaConveyor(self.machine.device)

    def _combine(self, values: AnyArray, counts: IntArray) -> tuple[AnyArray, IntArray]:
        """The output's rows that the engine's complete."""
        return values, counts

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * int(np.dtype(self.dtype).itemsize)

    @property
    def time_step(self) -> float:
        return self.samples_per_row * self.source.recording.sample_time

    def first_directions(self) -> FloatArray | None:
        """To build the engine with. Beams that move have none until the time is known."""
        if self.pointer is None:
            return None
        if self.pointer.is_moving:
            return np.tile([0.0, 0.0, 1.0], (len(self.pointer.targets), 1))
        return self.pointer.targets.directions

    def begin(self) -> None:
        """Points the beams. Call it once the recording knows when it starts."""
        recording = self.source.recording
        if self.pointer is not None:
            delay = self.lead_in / 2 * recording.sample_time
            self.pointer.begin(recording.start_mjd, self.time_step / self.pointings_per_row, delay)
            self._aimer = Aimer(self.pointer, self.engine)
            self._pointing = self.pointer.at(0)
            self._aimed_at = self.pointer.targets
            self.pointer.warn_of_setting(self._pointing)
            self._next_pointing = 0 if self.pointer.is_moving else math.inf

    @property
    def pointing_interval(self) -> float | None:
        """Seconds between pointings, if the beams follow the sky."""
        if self.pointer is None or not self.pointer.is_moving:
            return None
        row_seconds = self.time_step / self.pointings_per_row
        return self.pointer.count_rows(row_seconds) * row_seconds

    def warn_of_delay_loss(self) -> None:
        when = ""
        if self.pointing_interval is not None and self.source.recording.n_samples is None:
            when = " at the worst time of day"  # It is not known how long a stream will last.
        if self.delay_loss > MOST_SILENT_LOSS:
            warnings.warn(
                f"the delays across the array are a large part of a sample, so beams lose up to "
                f"{self.delay_loss:.1%} of a source's power{when}; {self.delay_cure}",
                DelayWarning,
                stacklevel=2,
            )

    def directions_during(self, start: float, end: float) -> FloatArray | None:
        """Points along the beams' tracks between two times near the present, from any one thread.

        Short blocks share one array while the sky hardly turns, so a flagger rarely needs new ones.
        """
        targets = self._aimed_at  # before the pointing, which is replaced first
        pointing, site = self._pointing, self.source.antennas.site
        if pointing is None or self.pointer is None:
            return None
        if site is None or not self.pointer.is_tracking:
            return pointing.directions
        longest = self.pointer.longest
        if end - start < longest:
            start = (start + end) / 2 // longest * longest
            end = start + longest
        known = self._track
        if known is not None and known.targets is targets and known.span == (start, end):
            return known.points
        n_wanted = (end - start) / longest / POINTINGS_PER_POINT
        n_points = math.ceil(min(n_wanted, MOST_TRACK_POINTS / len(pointing.directions)))
        times = start + (end - start) * (np.arange(n_points) + 0.5) / n_points
        middle = pointing.start + self.pointer.seconds_per_pointing / 2
        points = [turn_with_the_sky(site, pointing.directions, t - middle) for t in times]
        self._track = _TrackPoints(targets, (start, end), np.vstack(points))
        return self._track.points

    def set_gains(self, source: Input) -> None:
        """Takes up the same input with other gains."""
        self.engine.set_gains(self._engine_gains(source))
        self.source = source

    def _engine_gains(self, source: Input) -> Any:
        return None if source.gains is None else source.gains[self.channels]

    def set_targets(self, targets: DirectionTable) -> None:
        """They hold from the next row that begins."""
        assert self.pointer is not None and self._aimer is not None
        self._aimer.rest()
        self.pointer.take_up(targets)
        n_used = max(0, self._n_samples - self.lead_in - self.lookahead)
        n_begun = -(-n_used // self.samples_per_row)
        self._next_pointing = min(self._next_pointing, n_begun * self.pointings_per_row)
        self._prepare_next_pointing()

    def room(self) -> float:
        """How many samples `start` may take next. A block is cut where the pointing changes."""
        if self.pointer is not None and self._n_own_rows >= self._next_pointing:
            assert self._aimer is not None
            self._pointing = self._aimer.aim(self._n_own_rows)
            self._aimed_at = self.pointer.targets
            step = self.pointer.rows_per_pointing
            following = (self._n_own_rows // step + 1) * step
            self._next_pointing = following if self.pointer.is_moving else math.inf
        return self._next_pointing_sample() - self._n_samples

    def _next_pointing_sample(self) -> float:
        samples_per_own_row = self.samples_per_row // self.pointings_per_row
        return self._next_pointing * samples_per_own_row + self.lead_in + self.lookahead

    def _prepare_next_pointing(self) -> None:
        end = self.source.recording.n_samples or math.inf
        if self._aimer is not None and self._next_pointing_sample() < end:
            self._aimer.prepare(int(self._next_pointing))

    def rest(self) -> None:
        """Waits for all work that was begun, on the GPU and on other threads."""
        if self._aimer is not None:
            self._aimer.rest()
        self.conveyor.finish()

    def process(self, voltages: AnyArray, mask: BoolArray | None) -> OutputRows:
        """The rows that a block on the host completes."""
        return self.finish(self.start(voltages, mask))

    def start(self, voltages: Any, mask: Any) -> FormedRows:
        """Gives the engine a block. For one on a GPU it does not wait."""
        with self.conveyor.computing():
            values, counts = self._compute(voltages, mask)
        self._n_samples += voltages.shape[self.layout.time_axis]
        self._n_own_rows += len(values)
        self._prepare_next_pointing()
        return FormedRows(values, self.conveyor.fetch(counts), self._pointing)

    def finish(self, formed: FormedRows, *, leaves_on_device: bool = False) -> OutputRows:
        """The output's rows. Call it for each block in turn, once the conveyor has done with it."""
        values, counts, pointing = formed
        if not leaves_on_device or self.pointings_per_row > 1:  # Those are averaged on the host.
            values = self.conveyor.download(values)
        if pointing is not None and not is_on_device(values):
            values[..., pointing.directions[:, 2] < 0] = 0
        values, counts = self._combine(values, counts)
        rows = self._n_rows + np.arange(len(values))
        self._n_rows += len(values)
        centres = (rows + 0.5) * self.samples_per_row + self.lead_in / 2
        times = centres * self.source.recording.sample_time
        return OutputRows(values, counts, times, self._pointings_of(len(values), pointing))

    def drain(self) -> OutputRows | None:
        """The rows that an engine with a `lookahead` still owes, once the samples have ended."""
        return None

    def _pointings_of(self, n_rows: int, latest: Pointing | None) -> tuple[Pointing, ...]:
        """Those that have served since the last block that completed a row."""
        serving = self._serving
        if latest is not None and not (serving and serving[-1] is latest):
            serving += (latest,)
        self._serving = () if n_rows else serving
        return serving

    def heading(self, first_row: int, settings: dict[str, Any], *, on_the_sky: bool) -> Heading:
        """For a file that starts with this row."""
        antennas, recording, pointer = self.source.antennas, self.source.recording, self.pointer
        delay = self.lead_in / 2 * recording.sample_time + first_row * self.time_step
        directions, equatorial = (
            pointer.snapshot(delay, on_the_sky=on_the_sky) if pointer else (None, None)
        )
        centre = self.source.phase_centre
        empty = StoredBeams(
            power=np.empty((0, *self.row_shape), self.dtype),
            counts=np.empty((0, len(self.frequencies)), np.int64),
            times=np.empty(0),
            frequencies=self.frequencies,
            directions=directions,
            beam_names=pointer.targets.names if pointer else None,
            products=getattr(self.engine, "products", ()),
            array=antennas.array,
            antenna_names=antennas.names,
            time_step=self.time_step,
            start_mjd=recording.start_mjd,
            start_time=recording.start_time,
            settings=settings,
            **self._describe_inputs(),
            site=antennas.site,
            phase_centre=None if centre is None else centre.ra_dec,
            sources=pointer.targets.sources if pointer else None,
        )
        precision = stored_precision(recording.frequencies)
        return Heading(
            beams=empty,
            channel_width=self.channel_width,
            frequency_precision=precision,
            delay=delay,
            equatorial=equatorial,
            n_averaged=self.n_averaged,
            feeds=self.feeds,
            reference_point=self.reference_point,
        )

    @property
    def n_averaged(self) -> int:
        """Independent samples in a full row's power."""
        return 1

    def _describe_inputs(self) -> dict[str, Any]:
        """The fields of `StoredBeams` that say what the gains did to each input."""
        return {}
