"""Takes a recording through a stage into files, in one process or in several."""

import importlib.metadata
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpubeam.dtypes import Shape
from gpubeam.io.outputs.formats import OutputFormat
from gpubeam.io.outputs.names import name_files
from gpubeam.io.recordings.formats import STANDARD_INPUT
from gpubeam.pipeline.destination import Destination
from gpubeam.pipeline.inputs import Input, open_input
from gpubeam.pipeline.output import Output
from gpubeam.pipeline.progress import Progress, Tally
from gpubeam.pipeline.ranks import Ranks, describe_job
from gpubeam.pipeline.settings import MachineSettings, RunSettings, flatten, input_files
from gpubeam.pipeline.stage import Stage, warn_of_other_machine
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream
from gpubeam.pipeline.updates import Watched, take_up_changes

MakeStage = Callable[[Input, MachineSettings, Ranks], Stage]


@dataclass(frozen=True, kw_only=True)
class Summary:
    files: list[Path]  # Of an output that rolls over, only the first and the last.
    shape: Shape  # (time, channel, ...)
    backend: str
    path: str | None
    regridding: str | None
    n_ranks: int
    wall_seconds: float
    tally: Tally
    n_left_over: int  # samples at the end, too few for another row
    n_clipped: int | None  # values that did not fit 8 bits; None for floats
    has_reader: bool  # false if a pipe's reader went away


class Job:
    """Takes a recording through any stage into any format of output."""

    def __init__(self, settings: RunSettings, progress: Progress | None, stop: Stop | None) -> None:
        self._settings, self._stop = settings, stop or Stop()
        self._ranks = Ranks(independent=settings.independent)
        self._progress = progress if progress is not None and self._ranks.rank == 0 else Progress()
        self._watched = (
            Watched(settings.input.corrections.gains),
            Watched(settings.beams.directions),
        )
        self._tally, self._n_samples, self._files = Tally(), 0, list[Path]()

    def run(
        self, make_stage: MakeStage, output_format: OutputFormat, *, wants_lattice: bool = True
    ) -> Summary | None:
        with ExitStack() as cleanup:
            ranks, stage = self._ranks, self._open_stage(make_stage, wants_lattice, cleanup)
            recording = stage.source.recording
            with ranks.together():
                inputs = [*(recording.paths or [Path("/dev/stdin")]), *input_files(self._settings)]
                destination = Destination(
                    self._settings.output,
                    output_format,
                    stage,
                    ranks,
                    self._recorded(stage),
                    inputs,
                )
            cleanup.enter_context(self._stop.catching())
            with ranks.together():
                output = destination.open()
                output = None if output is None else cleanup.enter_context(output)
            growth = (
                destination.bytes_per_row / stage.samples_per_row / recording.layout.sample_bytes
            )
            if growth > 1:
                n_bytes = (
                    recording.n_samples and recording.n_samples * recording.layout.sample_bytes
                )
                self._progress.expect_large_output(growth, n_bytes and growth * n_bytes)
            started = time.perf_counter()
            self._write_all(stage, destination, output)
        if output is None or ranks.rank > 0:
            return None
        used = output.n_rows and output.n_rows * stage.samples_per_row + stage.lead_in
        return Summary(
            files=self._files,
            shape=(output.n_rows, *stage.row_shape),
            backend=stage.engine.backend,
            path=getattr(stage.engine, "path", None),
            regridding=getattr(stage.engine, "regridding", None),
            n_ranks=ranks.size,
            wall_seconds=time.perf_counter() - started,
            tally=self._tally,
            n_left_over=self._n_samples - used,
            n_clipped=output.n_clipped if destination.bytes_per_row < stage.row_bytes else None,
            has_reader=output.has_reader,
        )

    def _open_stage(self, make_stage: MakeStage, wants_lattice: bool, cleanup: ExitStack) -> Stage:
        settings, ranks = self._settings, self._ranks
        with ranks.together():
            if ranks.size > 1 and settings.input.recording == STANDARD_INPUT:
                raise ValueError("several ranks cannot share standard input; give a file")
            has_table = settings.beams.directions is not None
            source = open_input(
                settings.input, has_other_tables=has_table, wants_lattice=wants_lattice
            )
            job = describe_job(settings) if ranks.size > 1 else {}
        ranks.check_same_job(job)
        with ranks.together():
            stage = make_stage(source, ranks.share_machine(settings.machine), ranks)
            warn_of_other_machine(settings.machine, stage.engine.backend)
            needed, n_samples = stage.samples_per_row + stage.lead_in, source.recording.n_samples
            if n_samples is not None and n_samples < needed:
                raise ValueError(
                    f"{settings.input.recording} has {n_samples:,} samples, "
                    f"and one average needs {needed:,}"
                )
            recording = cleanup.enter_context(source.recording)
            first = recording._first_timestamp(stage.channels, ranks.rank, self._progress.tell)
        firsts = ranks.all_of(first)
        with ranks.together():
            recording._start_at(firsts)
            stage.begin()
        return stage

    def _recorded(self, stage: Stage) -> dict[str, Any]:
        recording = stage.source.recording
        return flatten(self._settings) | {
            **recording.layout,
            "n_channels": recording.layout.n_channels,
            "sample_time": recording.sample_time,
            "channel_width": recording.channel_width,
            "backend": stage.engine.backend,
            "fft_shape": getattr(stage.engine, "fft_shape", None),
            "recording": recording.paths,
            "version": importlib.metadata.version("gpubeam"),
        }

    def _write_all(self, stage: Stage, destination: Destination, output: Output | None) -> None:
        ranks, stop, recording = self._ranks, self._stop, stage.source.recording
        self._progress.start(recording.n_samples)
        results = stream(stage, stop, ranks.size)
        try:
            while True:
                with ranks.together():
                    result = next(results, None)
                has_reader = output is None or output.has_reader
                states = ranks.all_of(
                    (result is None or not has_reader, stop.signal_number, result and result.tally)
                )
                if result is None or any(has_ended for has_ended, _, _ in states):
                    break
                # The ranks' live streams may end at different times.
                own = result.rows.take(slice(min(ranks.all_of(len(result.rows.times)))))
                rows = own if destination.is_in_parts else ranks.gather_rows(own)
                with ranks.together():
                    if output is not None and rows is not None:
                        output.append(rows)
                self._note_finished(destination, output)
                self._n_samples += result.n_samples
                for _, _, tally in states:
                    self._tally.add(tally)
                self._progress.advance(result.n_samples, self._tally)
                if not recording.paths:  # A file's output must not depend on when it was read.
                    take_up_changes(*self._watched, stage, ranks, self._progress)
        except (Exception, KeyboardInterrupt) as error:
            if output is not None and (kept := output.salvage()):
                error.add_note(f"what came before is in {name_files(kept)}")
            raise
        stop.signal_number = max(number for _, number, _ in states)
        with ranks.together():
            if output is not None:
                if output.n_rows == 0 and not stop.signal_number:
                    raise ValueError(
                        f"the recording has {self._n_samples:,} samples, too few for one average"
                    )
                output.publish(complete=not stop.signal_number)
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
