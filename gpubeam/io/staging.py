"""Output files that get their names only once they are whole."""

import itertools
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Self


class Staging:
    """Temporary files beside their destinations. Whatever is not published is removed on exit."""

    def __init__(
        self, destinations: Sequence[Path], inputs: Sequence[Path], overwrite: bool
    ) -> None:
        for path in destinations:
            if not path.parent.is_dir():
                raise ValueError(f"the folder {path.parent} does not exist")
            if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
                raise ValueError(f"{path} is an input; choose another output")
            if path.exists() and not path.is_file():
                raise ValueError(f"{path} is not a regular file; choose another output")
            if os.path.lexists(path) and not overwrite:
                raise ValueError(f"{path} exists; give --overwrite to replace it")
        self._destinations, self._overwrite = destinations, overwrite
        token = secrets.token_hex(4)
        self.paths = [path.with_name(f"{path.name}.{token}.tmp") for path in destinations]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for path in self.paths:
            path.unlink(missing_ok=True)

    def publish(self, *, complete: bool = True) -> list[Path]:
        """Names the files. Incomplete ones, like any whose name has been taken since, get a new
        name, so that neither they nor an earlier output is lost."""
        for path in self.paths:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        published = []
        for path, wanted in zip(self.paths, self._destinations, strict=True):
            label = "new" if complete else "partial"
            others = (
                f"{wanted.stem}.{label}{n if n > 1 else ''}{wanted.suffix}"
                for n in itertools.count(1)
            )
            if not complete or (os.path.lexists(wanted) and not self._overwrite):
                wanted = next(p for p in map(wanted.with_name, others) if not os.path.lexists(p))
            published.append(path.replace(wanted))
        return published
