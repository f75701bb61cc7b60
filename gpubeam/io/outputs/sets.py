"""What the formats share that have a numbered file for each beam."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path


def numbered(output: Path, n_beams: int, labels: Sequence[str] = ("",)) -> list[Path]:
    """Files are told apart by number, so that no name from a table can steer a path."""
    return [
        output.with_stem(f"{output.stem}-{i:04d}{label}")
        for i in range(n_beams)
        for label in labels
    ]


def leftovers(output: Path, files: Sequence[Path], is_own: Callable[[Path], bool]) -> list[Path]:
    """An earlier set's other files. Those that a search might take for new ones are only named."""
    pattern = re.compile(
        rf"{re.escape(output.stem)}-\d{{4,}}(-[A-Z]+)?(\..+)?(?i:{re.escape(output.suffix)})"
    )
    own, others, new = [], [], set(files)
    for path in sorted(output.parent.iterdir()):
        if (found := pattern.fullmatch(path.name)) is None or path in new or not path.is_file():
            continue
        if found[2] is None and is_own(path):
            own.append(path)
        else:
            others.append(path.name)
    if others:
        listed = ", ".join(others[:5]) + ", ..." * (len(others) > 5)
        warnings.warn(f"beside the new files lie older ones: {listed}", stacklevel=2)
    return own


def sexagesimal(degrees: float, decimals: int) -> tuple[str, int, int, float]:
    """The sign, and whole units, minutes and seconds, rounded so that no 60 appears."""
    scale = 10**decimals
    minutes, seconds = divmod(round(abs(degrees) * 3600 * scale), 60 * scale)
    return "-" if degrees < 0 else "+", minutes // 60, minutes % 60, seconds / scale
