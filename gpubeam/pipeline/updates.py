"""Takes up a file of gains or of directions that changes while a stream is being processed."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpubeam.engine.base import as_gains
from gpubeam.io.containers import stamp
from gpubeam.pipeline.errors import USER_ERRORS, explain
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.ranks import Ranks
from gpubeam.pipeline.stage import Stage


class Watched:
    """A setting that may be a file. Make it before that is read, so that no change is missed."""

    def __init__(self, setting: object) -> None:
        self.path = setting if isinstance(setting, Path) else None
        self._stamp = None if self.path is None else stamp(self.path)

    def has_changed(self) -> bool:
        before, self._stamp = self._stamp, None if self.path is None else stamp(self.path)
        return self._stamp != before and self._stamp is not None


def take_up_changes(
    gains: Watched, directions: Watched, stage: Stage, ranks: Ranks, progress: Progress
) -> None:
    """All ranks take a file up between the same two blocks, or none does."""

    def read_gains(path: Path) -> Any:
        new = stage.source.with_gains(path)
        as_gains(new.gains, stage.source.recording.layout)
        return new

    readers: list[tuple[Watched, Callable[[Path], Any], Callable[[Any], None]]] = [
        (gains, read_gains, stage.set_gains),
        (directions, lambda _: stage.pointer and stage.pointer.read_again(), stage.set_targets),
    ]
    for watched, read, apply in readers:
        if watched.path is None or not ranks.exchange(watched.has_changed())[0]:
            continue
        new, failure = None, None
        try:
            new = read(watched.path)
        except USER_ERRORS as error:
            failure = explain(error)
        if failures := list(filter(None, ranks.exchange(failure))):
            warnings.warn(
                f"{watched.path} has changed, but the old values stay: {failures[0]}", stacklevel=2
            )
        else:
            apply(new)
            progress.tell(f"{watched.path} has changed, and is taken up")
