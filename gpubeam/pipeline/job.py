"""Takes a recording through a stage into files, in one process or in several."""

import importlib.metadata
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpubeam.dtypes import Shape
from gpubeam.io.outputs.formats import OutputFormat
from gpubeam.io.outputs.names import name_files
from gpubeam.io.recordings.formats import STANDARD_INPUT
from gpubeam.io.recordings.recording import Recording
from gpubeam.pipeline.destination import Destination
from gpubeam.pipeline.inputs import Input, open_input
from gpubeam.pipeline.output import Output
from gpubeam.pipeline.progress import Progress, Tally
from gpubeam.pipeline.ranks import Ranks, describe_job
from gpubeam.pipeline.settings import (
    MachineSettings,
    RunSettings,
    as_recorded,
    flatten,
    input_files,
)
from gpubeam.pipeline.stage import Stage, warn_of_other_machine
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream
from gpubeam.pipeline.updates import Watched, take_up_changes

MakeStage = Callable[[Input, MachineSettings, Ranks], Stage]


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What `run` or `tie` did. Under MPI every rank gets that of the whole job."""

    files: list[Path]  # Of an output that rolls over, only the first and the last.
    shape: Shape  # (time, channel, ...)
    complete: bool  # false if the work was stopped; the files are then named as partial
    backend: str
    path: str | None  # "fused" or "general"
    regridding: str | None
    wall_seconds: float
    tally: Tally
    n_left_over: int  # samples at the end, too few for another row
    n_clipped: int | None  # values that did not fit 8 bits; None for floats
    has_reader: bool  # false if a pipe's reader went away
    signal_number: int  # that stopped the work, or 0
    n_ranks: int
    rank: int = 0  # of this process
    phase_centre: tuple[float, float] | None = None  # ICRS degrees, if the samples were phased
    phase_centre_is_from_header: bool = False
    pointing_interval: float | None = None  # s, if the beams followed the sky
    true_delays: str | None = None  # how they were applied, if one phase a channel did not do
    delay_loss: float = 0.0  # the most that delays within a channel still lost of a source's power


class Job:
    """Takes a recording through any stage into any format of output."""

    def __init__(
        self, settings: RunSettings, progress: Progress, stop: Stop, *, on_signals: bool
    ) -> None:
        """With `on_signals`, a signal that comes while the output is open sets `stop`."""
        self._settings = settings
        self._stop = stop
        self._on_signals = on_signals
        self._ranks = Ranks(independent=settings.independent)
        self._progress = progress if self._ranks.rank == 0 else Progress()
        self._watched = (
            Watched(settings.input.corrections.gains),
            Watched(settings.beams.directions),
        )
        self._tally = Tally()
        self._n_samples = 0
        self._files: list[Path] = []
        self._is_stopped = False

    def run(
        self, make_stage: MakeStage, output_format: OutputFormat, *, wants_lattice: bool = True
    ) -> Summary:
        ranks = self._ranks
        with ranks.warning_once(), ExitStack() as cleanup:
            stage = self._open_stage(make_stage, wants_lattice, cleanup)
            with ranks.together():
                destination = self._find_destination(stage, output_format)
                if self._packs_there(destination) and stage.machine.self_check:
                    stage.conveyor.check_quantizer()
            if self._on_signals:
                cleanup.enter_context(self._stop.catching())
            with ranks.together():
                output = destination.open()
                output = None if output is None else cleanup.enter_context(output)
            self._tell_of_growth(stage, destination)
            started = time.perf_counter()
            self._write_all(stage, destination, output)
        seconds = time.perf_counter() - started
        own = None if output is None else self._sum_up(stage, destination, output, seconds)
        summary: Summary = ranks.exchange(own)[0]
        return replace(summary, rank=ranks.rank)

    def _find_destination(self, stage: Stage, output_format: OutputFormat) -> Destination:
        settings = self._settings
        inputs = [*(stage.source.recording.paths or [Path("/dev/stdin")]), *input_files(settings)]
        recorded = self._recorded(stage)
        return Destination(settings.output, output_format, stage, self._ranks, recorded, inputs)

    def _packs_there(self, destination: Destination) -> bool:
        """Whether 8-bit values are made where the beams are. Ranks first gather their floats."""
        return destination.bits == 8 and self._ranks.size == 1

    def _tell_of_growth(self, stage: Stage, destination: Destination) -> None:
        recording = stage.source.recording
        bytes_per_sample = destination.bytes_per_row / stage.samples_per_row
        growth = bytes_per_sample / recording.layout.sample_bytes
        if growth > 1:
            n_bytes = recording.n_samples * bytes_per_sample if recording.n_samples else None
            self._progress.expect_large_output(growth, n_bytes)

    def _sum_up(
        self, stage: Stage, destination: Destination, output: Output, seconds: float
    ) -> Summary:
        used = output.n_rows * stage.samples_per_row + stage.lead_in if output.n_rows else 0
        centre = stage.source.phase_centre
        return Summary(
            files=self._files,
            shape=(output.n_rows, *stage.row_shape),
            complete=not self._is_stopped,
            backend=stage.engine.backend,
            path=getattr(stage.engine, "path", None),
            regridding=getattr(stage.engine, "regridding", None),
            wall_seconds=seconds,
            tally=self._tally,
            n_left_over=self._n_samples - used,
            n_clipped=output.n_clipped if destination.bytes_per_row < stage.row_bytes else None,
            has_reader=output.has_reader,
            signal_number=self._stop.signal_number if self._is_stopped else 0,
            n_ranks=self._ranks.size,
            phase_centre=None if centre is None else centre.ra_dec,
            phase_centre_is_from_header=centre is not None and centre.is_from_header,
            pointing_interval=stage.pointing_interval,
            true_delays=stage.how_delayed,
            delay_loss=stage.delay_loss,
        )

    def _open_stage(self, make_stage: MakeStage, wants_lattice: bool, cleanup: ExitStack) -> Stage:
        settings, ranks = self._settings, self._ranks
        with ranks.together():
            if ranks.size > 1:
                _check_can_be_shared(settings.input.recording)
            beams = settings.beams
            windows = (beams.window, beams.taper, beams.baseline_weights)
            source = open_input(
                settings.input,
                has_other_tables=isinstance(beams.directions, Path),
                wants_lattice=wants_lattice,
                has_window=any(window is not None for window in windows),
            )
            job = describe_job(settings) if ranks.size > 1 else {}
        ranks.check_same_job(job)
        with ranks.together():
            stage = make_stage(source, ranks.share_machine(settings.machine), ranks)
            warn_of_other_machine(settings.machine, stage.engine.backend)
            stage.warn_of_delay_loss()
            needed, n_samples = stage.samples_per_row + stage.lead_in, source.recording.n_samples
            if n_samples is not None and n_samples < needed:
                raise ValueError(
                    f"{source.recording._name} has {n_samples:,} samples, "
                    f"and one average needs {needed:,}"
                )
            recording = cleanup.enter_context(source.recording)
            first = recording._first_timestamp(stage.channels, ranks.rank, self._progress.tell)
        firsts = ranks.exchange(first)
        with ranks.together():
            recording._start_at(firsts)
            stage.begin()
        return stage

    def _recorded(self, stage: Stage) -> dict[str, Any]:
        recording = stage.source.recording
        settings = {name: as_recorded(value) for name, value in flatten(self._settings).items()}
        settings["config"] = settings.pop("options_file")
        return settings | {
            **recording.layout,
            "n_channels": recording.layout.n_channels,
            "sample_time": recording.sample_time,
            "channel_width": recording.channel_width,
            "feeds": stage.feeds or "linear",
            "backend": stage.engine.backend,
            "fft_shape": getattr(stage.engine, "fft_shape", None),
            "recording": recording.paths,
            "version": importlib.metadata.version("gpubeam"),
        }

    def _write_all(self, stage: Stage, destination: Destination, output: Output | None) -> None:
        ranks, stop, recording = self._ranks, self._stop, stage.source.recording
        self._progress.start(recording.n_samples)
        results = stream(stage, stop, ranks.size, leaves_on_device=self._packs_there(destination))
        try:
            while True:
                with ranks.together():
                    result = next(results, None)
                has_reader = output is None or output.has_reader
                has_ended = result is None or not has_reader
                if any(ranks.exchange(has_ended)):
                    break
                assert result is not None
                # The ranks' live streams may end at different times.
                own = result.rows.take(slice(min(ranks.exchange(len(result.rows.times)))))
                rows = own if destination.is_in_parts else ranks.gather_rows(own)
                with ranks.together():
                    if output is not None and rows is not None:
                        output.append(rows)
                self._note_finished(destination, output)
                self._n_samples += result.n_samples
                for tally in ranks.exchange(result.tally):
                    self._tally.add(tally)
                self._progress.advance(result.n_samples, self._tally)
                if not recording.paths:  # A file's output must not depend on when it was read.
                    take_up_changes(*self._watched, stage, ranks, self._progress)
        except (Exception, KeyboardInterrupt) as error:
            if output is not None and (kept := output.salvage()):
                error.add_note(f"what came before is in {name_files(kept)}")
            with suppress(RuntimeError):  # A GPU that has failed says so again at every wait.
                results.close()
            raise
        results.close()
        stop.signal_number = max(ranks.exchange(stop.signal_number))
        self._is_stopped = any(ranks.exchange(stop.has_acted))
        with ranks.together():
            if output is not None:
                if output.n_rows == 0 and not self._is_stopped:
                    raise ValueError(
                        f"the recording has {self._n_samples:,} samples, too few for one average"
                    )
                output.publish(complete=not self._is_stopped)
        self._note_finished(destination, output)

    def _note_finished(self, destination: Destination, output: Output | None) -> None:
        while output is not None and output.finished:
            finished = output.finished.pop(0)
            files = finished.files
            if destination.is_in_parts:
                parts = self._ranks.gather(finished)
                with self._ranks.together():
                    files = destination.join(parts) if parts else []
            self._files = [*self._files[:1], *files[-1:]] if self._files else files


def _check_can_be_shared(recording: Path | Recording) -> None:
    """Each rank reads its own channels, which needs files or a stream from the network."""
    if recording == STANDARD_INPUT:
        raise ValueError("several ranks cannot share standard input; give a file")
    if isinstance(recording, Recording) and not recording.paths:
        raise ValueError(
            f"several ranks cannot share {recording._name} once it is open; give a file or an "
            "address, or for a job each give independent=True"
        )
