"""`gpubeam run`: from a recording to a file of beams."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np

from gpubeam.cli import options as shared
from gpubeam.cli.job import Job
from gpubeam.cli.messages import USER_ERRORS, explain, format_shape, print_facts, say
from gpubeam.cli.output import Output
from gpubeam.cli.ranks import Ranks
from gpubeam.cli.streaming import Stop, piece_length, progress_bar, stream


@click.command("run", short_help="Form beams from a recording.")
@click.argument("recording", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option(
    "--output",
    "-o",
    type=shared.FILE,
    required=True,
    help="An HDF5 file, or NAME.fil for a filterbank NAME-0000.fil of each beam.",
)
@shared.overwrite_option
@shared.config_option
@shared.array_options
@shared.beam_options
@shared.recording_options
@shared.machine_options
def command(recording: Path, **options: Any) -> int:
    """Form beams from RECORDING, or from standard input if that is -.

    Under mpiexec each rank takes a share of the channels.
    """
    ranks, stop = Ranks(), Stop()
    with ExitStack() as cleanup:
        with ranks.together():
            job = Job(recording, options, ranks)
        frequencies = ranks.gather(job.engine.output_frequencies)
        cleanup.enter_context(stop.catching())
        with ranks.together():
            output = Output(job, np.concatenate(frequencies), cleanup) if ranks.rank == 0 else None
        started = time.perf_counter()
        try:
            signal_number = _process(job, ranks, output, stop)
        except USER_ERRORS as error:
            if output is None or not (kept := output.salvage()):
                raise
            raise RuntimeError(f"{explain(error)}; what came before is in {kept}") from None
        with ranks.together():
            if output is not None:
                written = output.publish(complete=not signal_number)
                print_facts(_summary(job, ranks, output, written, time.perf_counter() - started))
                if signal_number:
                    say("error", f"interrupted; what was computed is in {written}")
    return 128 + signal_number if signal_number else 0


def _process(job: Job, ranks: Ranks, output: Output | None, stop: Stop) -> int:
    """Runs to the end and returns 0, or to a signal on any rank and returns its number."""
    length = piece_length(
        job.recording, job.samples_per_row, 4 * math.prod(job.row_shape), ranks.size
    )
    results = stream(job.recording, job.engine, job.channels, length, job.mask, stop)
    with progress_bar(job.recording.n_samples, shown=output is not None) as advance:
        while True:
            with ranks.together():
                result = next(results, None)
            states = ranks.all_of((result is None, stop.signal_number))
            if any(ended for ended, _ in states):
                return max(int(number) for _, number in states)
            shares = ranks.gather(result)
            with ranks.together():
                if output is not None:
                    output.append(shares)
                    advance(shares[0].n_samples)


def _summary(
    job: Job, ranks: Ranks, output: Output, written: str, seconds: float
) -> dict[str, str]:
    engine, recording = job.engine, job.recording
    duration = output.n_samples * recording.sample_time
    used = output.n_rows and output.n_rows * job.samples_per_row + job.lead_in
    total = max(1, output.n_samples * recording.layout.n_channels)
    return {
        "output": f"{written}, {format_shape((output.n_rows, *job.row_shape))}",
        "back end": f"{engine.backend}, {engine.path} path"
        + f", {ranks.size} ranks" * (ranks.size > 1),
        "regridding": engine.regridding,
        "speed": f"{duration:.3g} s of data in {seconds:.3g} s, "
        f"{duration / seconds:.3g} times real time",
        "masked": f"{output.n_masked:,} samples over all channels ({output.n_masked / total:.2%})",
        "left over": f"{output.n_samples - used:,} samples, too few for another average",
    }
