"""`gpubeam run`: from a recording to a file of beams."""

import importlib.metadata
import math
import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from gpubeam.backends.cuda.probe import count_devices
from gpubeam.backends.threads import usable_cores
from gpubeam.cli import options as shared
from gpubeam.cli import setup
from gpubeam.cli.messages import USER_ERRORS, explain, format_shape, print_facts, say
from gpubeam.cli.ranks import Ranks
from gpubeam.cli.streaming import Result, Stop, piece_length, progress_bar, stream
from gpubeam.io.beam_file import BeamWriter, StoredBeams
from gpubeam.io.filterbank import FilterbankWriter, filterbank_paths
from gpubeam.io.layout_tables import read_directions
from gpubeam.io.staging import Staging


@click.command("run")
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
            job = _Job(recording, options, ranks)
        frequencies = ranks.gather(job.engine.output_frequencies)
        cleanup.enter_context(stop.catching())
        with ranks.together():
            output = _Output(job, np.concatenate(frequencies), cleanup) if ranks.rank == 0 else None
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


class _Job:
    """One rank's part."""

    def __init__(self, path: Path, options: setup.Options, ranks: Ranks) -> None:
        if ranks.size > 1 and str(path) == "-":
            raise ValueError("several ranks cannot share standard input; give a file")
        self.options = options
        self.array, self.antenna_names = setup.load_antennas(options)
        self.recording = setup.load_recording(path, self.array, options)
        self.mask = setup.load_mask(self.recording, options)
        self.beam_names = self.directions = None
        if options["directions"] is not None:
            self.beam_names, self.directions = read_directions(
                options["directions"], options["encoding"]
            )

        n_channels, n_fine = self.recording.layout.n_channels, options["upchannelize"]
        unit = math.lcm(options["channel_average"], n_fine) // n_fine
        # If the averages do not divide the band, the engine says so.
        self.channels = slice(0, n_channels) if n_channels % unit else ranks.share(n_channels, unit)
        own = dict(options)
        if ranks.size > 1:
            cores = usable_cores()
            # A launcher that pinned this rank has already shared the cores out.
            fair = min(cores, max(1, (os.cpu_count() or 1) // ranks.local_size))
            own["threads"] = options["threads"] or fair
            if options["device"] is None and options["backend"] in ("auto", "cuda"):
                own["device"] = ranks.local_rank % max(1, count_devices())
        self.engine = setup.make_engine(
            self.array, self.recording, own, self.directions, self.channels
        )

        self.samples_per_row = options["time_average"] * n_fine
        self.lead_in = (options["pfb_taps"] - 1) * n_fine
        self.row_shape = (
            n_channels * n_fine // options["channel_average"],
            *self.engine.output_shape(0)[2:],
        )
        needed, n_samples = self.samples_per_row + self.lead_in, self.recording.n_samples
        if n_samples is not None and n_samples < needed:
            raise ValueError(f"{path} has {n_samples:,} samples, and one average needs {needed:,}")


class _Output:
    """The files, on rank 0."""

    def __init__(self, job: _Job, frequencies: Any, cleanup: ExitStack) -> None:
        recording, layout, path = job.recording, job.recording.layout, job.options["output"]
        self._job, self.n_rows, self.n_samples, self.n_masked = job, 0, 0, 0
        used = {"sample_format": layout.sample_format, "axes": layout.axes, "n_pol": layout.n_pol}
        used |= {"n_channels": layout.n_channels, "conjugate": layout.conjugate}
        used |= {"sample_time": recording.sample_time, "channel_width": recording.channel_width}
        used |= {"backend": job.engine.backend, "fft_shape": job.engine.fft_shape}
        used |= {"recording": recording.paths, "version": importlib.metadata.version("gpubeam")}
        empty = StoredBeams(
            power=np.empty((0, *job.row_shape), np.float32),
            counts=np.empty((0, len(frequencies)), np.int64),
            times=np.empty(0),
            frequencies=frequencies,
            directions=job.directions,
            beam_names=job.beam_names,
            products=job.engine.products,
            array=job.array,
            antenna_names=job.antenna_names,
            time_step=job.samples_per_row * recording.sample_time,
            start_mjd=recording.start_mjd,
            settings=job.options | used,
        )
        is_filterbank = path.suffix.lower() == ".fil"
        inputs = [*recording.paths, *setup.input_paths(job.options)]
        if not recording.paths:
            inputs.append(Path("/dev/stdin"))
        paths = filterbank_paths(path, empty) if is_filterbank else [path]
        self._staging = cleanup.enter_context(Staging(paths, inputs, job.options["overwrite"]))
        self._writer: BeamWriter | FilterbankWriter
        if is_filterbank:
            self._writer = FilterbankWriter(self._staging.paths, empty)
        else:
            self._writer = BeamWriter(self._staging.paths[0], empty)
        cleanup.callback(self._abandon)
        self._is_sound = True

    def append(self, shares: list[Result]) -> None:
        job, n_rows = self._job, len(shares[0].power)
        self.n_samples += shares[0].n_samples
        self.n_masked += sum(share.n_masked for share in shares)
        if n_rows:
            centres = (
                self.n_rows + np.arange(n_rows) + 0.5
            ) * job.samples_per_row + job.lead_in / 2
            power = shares[0].power if len(shares) == 1 else np.hstack([s.power for s in shares])
            self._is_sound = False
            self._writer.append(
                power, np.hstack([s.counts for s in shares]), centres * job.recording.sample_time
            )
            self._is_sound, self.n_rows = True, self.n_rows + n_rows

    def publish(self, *, complete: bool) -> str:
        if complete and self.n_rows == 0:
            raise ValueError(
                f"the recording has {self.n_samples:,} samples, too few for one average"
            )
        self._writer.close(complete=complete)
        first, *others = self._staging.publish(complete=complete)
        return f"{first} to {others[-1].name}" if others else str(first)

    def salvage(self) -> str | None:
        """Keeps the rows from before a failure, unless it was the writing that failed."""
        with suppress(OSError):
            if self._is_sound and self.n_rows:
                return self.publish(complete=False)
        return None

    def _abandon(self) -> None:
        with suppress(OSError):
            self._writer.close(complete=False)


def _process(job: _Job, ranks: Ranks, output: _Output | None, stop: Stop) -> int:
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
    job: _Job, ranks: Ranks, output: _Output, written: str, seconds: float
) -> dict[str, str]:
    engine, recording = job.engine, job.recording
    duration = output.n_samples * recording.sample_time
    used = output.n_rows and output.n_rows * job.samples_per_row + job.lead_in
    total = max(1, output.n_samples * recording.layout.n_channels)
    return {
        "output": f"{written}, {format_shape((output.n_rows, *job.row_shape))}",
        "back end": f"{engine.backend}, {engine.path} path"
        + f", {ranks.size} ranks" * (ranks.size > 1),
        "speed": f"{duration:.3g} s of data in {seconds:.3g} s, "
        f"{duration / seconds:.3g} times real time",
        "masked": f"{output.n_masked:,} samples over all channels ({output.n_masked / total:.2%})",
        "left over": f"{output.n_samples - used:,} samples, too few for another average",
    }
