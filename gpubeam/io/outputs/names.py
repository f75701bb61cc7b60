"""The names of an output's files, and which old files belong to an earlier output of that name.

For the output `night.h5` or `night.fil` they are:

    night.0003.h5           the fourth stretch of time, if the output rolls over
    night.part0001.h5       the channels of rank 1
    night-0002.fil          the third beam
    night-0002-Q.fil        one polarization product of it

These two are named here as well, but are never taken for old files, and so never deleted:

    night.partial.h5        what was computed before a failure
    night.new.h5            the result, if another program took its name meanwhile
"""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

# A "member" is one file of those that are written side by side: a beam's, or a rank's.
_STRETCH = r"\.(?P<stretch>\d{4,})"
_BEAM = r"-(?P<member>\d{4,})(-[A-Z]+)?"
_RANK = r"(\.part(?P<member>\d{4,}))?"


def stretch_name(output: Path, number: int) -> Path:
    return output.with_stem(f"{output.stem}.{number:04d}")


def part_name(output: Path, rank: int) -> Path:
    return output.with_stem(f"{output.stem}.part{rank:04d}")


def beam_names(output: Path, n_beams: int, products: Sequence[str] = ()) -> list[Path]:
    """A file for each beam, or for each of its `products`.

    They are told apart by number, so that no name from a table can steer a path.
    """
    endings = [f"-{product}" for product in products] or [""]
    return [
        output.with_stem(f"{output.stem}-{beam:04d}{ending}")
        for beam in range(n_beams)
        for ending in endings
    ]


def place_among_beams(path: Path, output: Path) -> tuple[int, Path]:
    """The number in the name of one beam's file, and the name that the first beam's then has."""
    found = re.search(_BEAM + re.escape(output.suffix) + "$", path.name)
    assert found is not None
    first = path.name[: found.start("member")] + "0000" + path.name[found.end("member") :]
    return int(found["member"]), path.with_name(first)


def free_names(paths: Sequence[Path], label: str) -> list[Path]:
    """`NAME.label.SUFFIX` for each path. If any is taken, the label gets a number."""
    for number in itertools.count(1):
        text = label if number == 1 else f"{label}{number}"
        names = [path.with_name(f"{path.stem}.{text}{path.suffix}") for path in paths]
        if not any(map(os.path.lexists, names)):
            break
    return names


class OldFiles(NamedTuple):
    """The files that lie where an output is to be written."""

    own: list[Path]  # written by gpubeam as an output of this very name
    alike: list[Path]  # others, which a reader or a search could take for this output's
    in_the_way: list[Path]  # of either kind, with a name that a later stretch may need


def find_old_files(
    output: Path,
    *,
    rolls_over: bool,
    per_beam: bool,
    is_own: Callable[[Path, Path, int | None], bool],
) -> OldFiles:
    """Sorts the files beside an output. Only its `own` ones may ever be deleted.

    A file is the output's own if its name is exactly one of those above, `is_own` recognizes its
    content, and no lower number is missing. So `night.2024.h5` is not stretch 2024.
    """
    stem = re.escape(output.stem) + (_STRETCH if rolls_over else "")
    suffix = re.escape(output.suffix)
    exact = re.compile(stem + (_BEAM if per_beam else _RANK) + suffix)
    # A search that takes `night-*.fil` would take these too.
    similar = re.compile(rf"{stem}{_BEAM}(\..+)?(?i:{suffix})")

    numbered: dict[Path, tuple[int, int]] = {}
    members_of: dict[int, set[int]] = defaultdict(set)
    old = OldFiles([], [], [])
    for path in sorted(output.parent.iterdir()):
        if found := exact.fullmatch(path.name):
            stretch = int(found["stretch"]) if rolls_over else 0
            member = int(found["member"] or 0)
            numbered[path] = stretch, member
            members_of[stretch].add(member)
        elif per_beam and similar.fullmatch(path.name):
            old.alike.append(path)

    n_stretches = _count_unbroken(members_of)
    n_members = {stretch: _count_unbroken(members) for stretch, members in members_of.items()}
    for path, (stretch, member) in numbered.items():
        is_in_sequence = stretch < n_stretches and member < n_members[stretch]
        if (
            is_in_sequence
            and path.is_file()
            and is_own(path, output, stretch if rolls_over else None)
        ):
            old.own.append(path)
        else:
            old.alike.append(path)
        if stretch > 0:
            old.in_the_way.append(path)
    return old


def _count_unbroken(numbers: Collection[int]) -> int:
    """How many of 0, 1, 2 and so on are there before the first that is missing."""
    return next(number for number in itertools.count() if number not in numbers)


def name_files(paths: Sequence[Path]) -> str:
    """A set of files, for a message."""
    if not paths:
        return "standard output"
    return f"{paths[0]} to {paths[-1].name}" if len(paths) > 1 else str(paths[0])
