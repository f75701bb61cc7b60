"""The files that `gpubeam run` writes, on rank 0."""

import importlib.metadata
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.cli import setup
from gpubeam.cli.job import Job
from gpubeam.cli.streaming import Result
from gpubeam.io.beam_file import BeamWriter, StoredBeams
from gpubeam.io.filterbank import FilterbankWriter, filterbank_paths
from gpubeam.io.staging import Staging


class Output:
    def __init__(self, job: Job, frequencies: Any, cleanup: ExitStack) -> None:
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
