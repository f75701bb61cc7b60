"""An output while it is written: its staged files, their writer, and what has gone into them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np

from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import Rows, Writer
from gpubeam.pipeline.stream import Result


class Output:
    """A context manager. What is not published or salvaged within it is removed."""

    def __init__(self, staging: Staging, open_writer: Callable[[Sequence[Path]], Writer]) -> None:
        self._staging, self._open_writer = staging, open_writer
        self.n_rows = self.n_samples = self.n_masked = 0
        self._is_sound = True  # false while a write is under way, and after one has failed

    def __enter__(self) -> Self:
        try:
            self._writer = self._open_writer(self._staging.paths)
        except BaseException:
            self._staging.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._staging, suppress(OSError):
            self._writer.close(complete=False)

    def append(self, shares: Sequence[Result]) -> None:
        """One block's results from every rank, in the order of their channels."""
        self.n_samples += shares[0].n_samples
        self.n_masked += sum(share.n_masked for share in shares)
        rows = shares[0].rows
        if len(shares) > 1:
            values = np.hstack([share.rows.values for share in shares])
            rows = Rows(values, np.hstack([share.rows.counts for share in shares]), rows.times)
        if len(rows.times):
            self._is_sound = False
            self._writer.append(rows)
            self._is_sound = True
            self.n_rows += len(rows.times)

    def publish(self, *, complete: bool) -> list[Path]:
        if complete and self.n_rows == 0:
            raise ValueError(
                f"the recording has {self.n_samples:,} samples, too few for one average"
            )
        self._writer.close(complete=complete)
        return self._staging.publish(complete=complete)

    def salvage(self) -> list[Path]:
        """Keeps the rows from before a failure, unless it was the writing that failed."""
        with suppress(OSError):
            if self._is_sound and self.n_rows:
                return self.publish(complete=False)
        return []


def name_files(paths: Sequence[Path]) -> str:
    return f"{paths[0]} to {paths[-1].name}" if len(paths) > 1 else str(paths[0])
