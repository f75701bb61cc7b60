"""From a recording to a file of beams, in one process or in several."""

import importlib.metadata
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpubeam.dtypes import Shape
from gpubeam.io.outputs.formats import format_for
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.recordings.formats import STANDARD_INPUT
from gpubeam.pipeline.beams import BeamStage, smallest_share, warn_of_other_machine
from gpubeam.pipeline.errors import USER_ERRORS, explain
from gpubeam.pipeline.inputs import Input, open_input
from gpubeam.pipeline.output import Output, name_files
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.ranks import Ranks, fingerprint
from gpubeam.pipeline.settings import RunSettings, flatten, input_files
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import Stage, stream


@dataclass(frozen=True, kw_only=True)
class Summary:
    files: list[Path]
    shape: Shape  # (time, channel, ...)
    backend: str
    path: str
    regridding: str
    n_ranks: int
    data_seconds: float
    wall_seconds: float
    n_masked: int  # samples, over all channels
    masked_share: float
    n_left_over: int  # samples at the end, too few for another row


def run(
    settings: RunSettings, progress: Progress | None = None, stop: Stop | None = None
) -> Summary | None:
    """Writes the output, and gives its summary on rank 0.

    After a signal, or if another thread sets `stop`, the output is kept as incomplete.
    """
    ranks, stop = Ranks(independent=settings.independent), stop or Stop()
    progress = progress if progress is not None and ranks.rank == 0 else Progress()
    with ranks.together():
        if ranks.size > 1 and settings.input.recording == STANDARD_INPUT:
            raise ValueError("several ranks cannot share standard input; give a file")
        source = open_input(settings.input, has_other_tables=settings.beams.directions is not None)
        job = _describe_job(settings) if ranks.size > 1 else {}
    ranks.check_same_job(job)
    with ranks.together():
        stage = _make_stage(settings, source, ranks)
    with ExitStack() as cleanup:
        cleanup.enter_context(stop.catching())
        output = None
        with ranks.together():
            if ranks.rank == 0:
                output = cleanup.enter_context(_make_output(settings, source, stage))
        started = time.perf_counter()
        files = write_all(source, stage, output, ranks, stop, progress)
    if output is None:
        return None
    used = output.n_rows and output.n_rows * stage.samples_per_row + stage.lead_in
    return Summary(
        files=files,
        shape=(output.n_rows, *stage.row_shape),
        backend=stage.engine.backend,
        path=stage.engine.path,
        regridding=stage.engine.regridding,
        n_ranks=ranks.size,
        data_seconds=output.n_samples * source.recording.sample_time,
        wall_seconds=time.perf_counter() - started,
        n_masked=output.n_masked,
        masked_share=output.n_masked
        / max(1, output.n_samples * source.recording.layout.n_channels),
        n_left_over=output.n_samples - used,
    )


def write_all(
    source: Input, stage: Stage, output: Output | None, ranks: Ranks, stop: Stop, progress: Progress
) -> list[Path]:
    """Takes a recording through any stage into any output, which only rank 0 has."""
    n_samples, sample_bytes = source.recording.n_samples, source.recording.layout.sample_bytes
    if (growth := stage.row_bytes / stage.samples_per_row / sample_bytes) > 1:
        progress.expect_large_output(growth, n_samples and growth * n_samples * sample_bytes)
    progress.start(n_samples)
    results = stream(source, stage, stop, ranks.size)
    try:
        while True:
            with ranks.together():
                result = next(results, None)
            states = ranks.all_of((result is None, stop.signal_number))
            if any(has_ended for has_ended, _ in states):
                break
            shares = ranks.gather(result)
            with ranks.together():
                if output is not None:
                    output.append(shares)
                    progress.advance(shares[0].n_samples)
    except USER_ERRORS as error:
        if output is None or not (kept := output.salvage()):
            raise
        raise RuntimeError(f"{explain(error)}; what came before is in {name_files(kept)}") from None
    signal_number = max(number for _, number in states)
    with ranks.together():
        files = [] if output is None else output.publish(complete=not signal_number)
    stop.signal_number = signal_number
    return files


def _describe_job(settings: RunSettings) -> dict[str, Any]:
    """What ranks must agree on. Each may have its own copy of an input, and its own machine."""
    job = flatten(settings.input) | flatten(settings.beams)
    job = {
        name: fingerprint(value) if isinstance(value, Path) and value.is_file() else value
        for name, value in job.items()
    }
    for name in ("window", "taper"):
        items = map(Path, job[name] or ())
        job[name] = [fingerprint(item) if item.is_file() else item for item in items]
    return job | {"output": settings.output.output.resolve()}


def _make_stage(settings: RunSettings, source: Input, ranks: Ranks) -> BeamStage:
    n_channels, n_samples = source.recording.layout.n_channels, source.recording.n_samples
    channels = ranks.share(n_channels, smallest_share(n_channels, settings.beams))
    stage = BeamStage(source, settings.beams, ranks.share_machine(settings.machine), channels)
    warn_of_other_machine(settings.machine, stage.engine.backend)
    needed = stage.samples_per_row + stage.lead_in
    if n_samples is not None and n_samples < needed:
        raise ValueError(
            f"{settings.input.recording} has {n_samples:,} samples, "
            f"and one average needs {needed:,}"
        )
    return stage


def _make_output(settings: RunSettings, source: Input, stage: BeamStage) -> Output:
    recording, path = source.recording, settings.output.output
    used = {
        **recording.layout,
        "n_channels": recording.layout.n_channels,
        "sample_time": recording.sample_time,
        "channel_width": recording.channel_width,
        "backend": stage.engine.backend,
        "recording": recording.paths,
        "version": importlib.metadata.version("gpubeam"),
    }
    heading, output_format = stage.heading(flatten(settings) | used), format_for(path)
    files = output_format.file_names(path, heading)
    inputs = [*(recording.paths or [Path("/dev/stdin")]), *input_files(settings)]
    leftovers = output_format.leftovers(path, len(files)) if path.parent.is_dir() else []
    if leftovers and not settings.output.overwrite:
        message = f"{name_files(leftovers)} of an earlier run will lie among the new files"
        warnings.warn(message, stacklevel=2)
        leftovers = []
    staging = Staging(files, inputs, settings.output.overwrite, leftovers)
    return Output(staging, lambda paths: output_format.open_writer(paths, heading))
