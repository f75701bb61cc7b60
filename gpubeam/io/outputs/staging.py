"""Output files that get their names only once they are whole."""

import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from gpubeam.io.containers import stamp
from gpubeam.io.outputs.names import free_names
from gpubeam.names import option


class Staging:
    """Temporary files beside their destinations. Whatever is not published is removed on exit.

    A destination that is a symbolic link stays one: the file is written where the link leads.
    `leftovers` belong to an earlier output of the same name, and go when the new one is whole.
    """

    def __init__(
        self,
        destinations: Sequence[Path],
        inputs: Sequence[Path],
        overwrite: bool,
        leftovers: Sequence[Path] = (),
    ) -> None:
        for path in (*destinations, *leftovers):
            _check_replaceable(path, inputs, overwrite)
        if len({_target(path) for path in destinations}) < len(destinations):
            raise ValueError(f"two of the outputs from {destinations[0]} on are links to one file")
        self._destinations = destinations
        self._overwrite = overwrite
        self._leftovers = {path: stamp(path) for path in leftovers}
        token = secrets.token_hex(4)
        self.paths = [Path(f"{_target(path)}.{token}.tmp") for path in destinations]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for path in self.paths:
            path.unlink(missing_ok=True)

    def publish(self, *, complete: bool = True) -> list[Path]:
        """Names the files. If they are incomplete, or another program has taken one of their
        names, all get new names, so that neither they nor an earlier output is lost."""
        for path in self.paths:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        targets = [_target(path) for path in self._destinations]
        if not complete or (not self._overwrite and any(map(os.path.lexists, targets))):
            targets = free_names(targets, "new" if complete else "partial")
            return [path.replace(name) for path, name in zip(self.paths, targets, strict=True)]
        for path, as_found in self._leftovers.items():
            if stamp(path) == as_found:  # Otherwise it is a new file, which has only that name.
                path.unlink(missing_ok=True)  # Of a link, only the link goes.
        # An old set goes first, so that a kill here cannot leave a mixture of old and new.
        for target in targets[1:]:
            target.unlink(missing_ok=True)
        for path, target in zip(self.paths, targets, strict=True):
            path.replace(target)
        return list(self._destinations)


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def _check_replaceable(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    target = _target(path)
    if not target.parent.is_dir():
        link = f", where {path} leads," if target != path else ""
        raise ValueError(f"the folder {target.parent}{link} does not exist")
    if not os.path.lexists(target):
        return
    if not target.is_file():
        raise ValueError(f"{path} is not a regular file; choose another output")
    if any(other.exists() and target.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input; choose another output")
    if not overwrite:
        raise ValueError(f"{path} exists; give {option('overwrite', True)} to replace it")
