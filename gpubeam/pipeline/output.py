"""An output while it is written: its staged files, their writer, and what has gone into them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import OutputRows, Writer


class Opened(NamedTuple):
    staging: Staging
    open_writer: Callable[[Sequence[Path]], Writer]


class Finished(NamedTuple):
    """Files that have their names."""

    number: int
    first_row: int
    files: list[Path]
    complete: bool


class Output:
    """A context manager. What is not published or salvaged within it is removed.

    `prepare` takes the number and the first row of a file, or of a set of files. With
    `rows_per_file`, a new one begins after that many rows.
    """

    def __init__(self, prepare: Callable[[int, int], Opened], rows_per_file: int | None) -> None:
        self._prepare, self._rows_per_file = prepare, rows_per_file
        self._current: tuple[Staging, Writer] | None = None
        self.n_rows = self.n_clipped = self._number = self._first_row = 0
        self.finished: list[Finished] = []  # since the caller last emptied it
        self.has_reader = True  # false once a pipe's reader has gone
        self._is_sound = True  # false while a write is under way, and after one has failed

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, *_: object) -> None:
        if self._current is not None:
            with self._current[0], suppress(OSError):
                self._current[1].close(complete=False)

    def _open(self) -> tuple[Staging, Writer]:
        if self._current is None:
            staging, open_writer = self._prepare(self._number, self.n_rows)
            try:
                self._current, self._first_row = (staging, open_writer(staging.paths)), self.n_rows
            except BaseException:
                staging.__exit__()
                raise
        return self._current

    def append(self, rows: OutputRows) -> None:
        start = 0
        while start < len(rows.times) and self.has_reader:
            writer, most = self._open()[1], self._rows_per_file
            room = len(rows.times) if most is None else self._first_row + most - self.n_rows
            some = writer.prepare(rows.take(slice(start, start + room)))
            self._is_sound = False
            try:
                writer.append(some)
            except BrokenPipeError:
                self.has_reader = False
            self._is_sound = True
            self.n_rows, start = self.n_rows + len(some.times), start + len(some.times)
            if self.n_rows - self._first_row == most:
                self.publish(complete=True)

    def publish(self, *, complete: bool) -> None:
        if self._current is None:
            return
        staging, writer = self._current
        with suppress(BrokenPipeError):
            writer.close(complete=complete)
        files = staging.publish(complete=complete)
        self.finished.append(Finished(self._number, self._first_row, files, complete))
        self._current, self._number = None, self._number + 1
        self.n_clipped += writer.n_clipped

    def salvage(self) -> list[Path]:
        """Keeps the rows from before a failure, unless it was the writing that failed."""
        with suppress(OSError):
            if self._is_sound and self._current is not None and self.n_rows > self._first_row:
                self.publish(complete=False)
                return self.finished[-1].files
        return []
