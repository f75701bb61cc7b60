"""Works out an engine's next pointing and its weights on a thread, while the present one serves."""

import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from gpubeam.io.outputs.stored import Pointing
from gpubeam.pipeline.pointing import Pointer, above_horizon


class _Prepared(NamedTuple):
    pointing: Pointing
    take_up: Callable[[], None]


class Aimer:
    """Rows are the engine's own. Only the thread that feeds the engine calls it."""

    def __init__(self, pointer: Pointer, engine: Any) -> None:
        self._pointer = pointer
        self._engine = engine
        self._worker: ThreadPoolExecutor | None = None
        self._coming: dict[int, Future[_Prepared]] = {}  # by its first row; at most one

    def prepare(self, row: int) -> None:
        """Starts on the pointing that begins with this row, unless it has done so."""
        if row in self._coming:
            return
        if self._worker is None:
            self._worker = ThreadPoolExecutor(1, "gpubeam-aiming")
        # With this thread's context, its messages spell options in the same way.
        context = contextvars.copy_context()
        self._coming = {row: self._worker.submit(context.run, self._work_out, row)}

    def _work_out(self, row: int) -> _Prepared:
        pointing = self._pointer.at(row)
        directions = above_horizon(pointing.directions)
        take_up = self._engine._prepare_directions(directions, pointing.phase_centre)
        return _Prepared(pointing, take_up)

    def aim(self, row: int) -> Pointing:
        """Points the engine for this row and those after it. It waits for what is not ready."""
        self.prepare(row)
        pointing, take_up = self._coming.pop(row).result()
        self._pointer.warn_of_setting(pointing)
        take_up()
        return pointing

    def rest(self) -> None:
        """Ends the thread, and forgets what it has prepared."""
        if self._worker is not None:
            self._worker.shutdown(cancel_futures=True)
        self._worker = None
        self._coming = {}
