"""How many cores there are to use, and threads for work that calls NumPy."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Piece = TypeVar("Piece")

_lock = threading.Lock()
_users = 0
_limit: Any = None


def allowed_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


@cache
def cpu_quota(root: Path = Path("/")) -> tuple[float, str]:
    """The tightest limit that a control group sets, in cores, and that group's folder."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    limits = [(math.inf, "")]
    for _, controllers, name in (line.split(":", 2) for line in lines):
        # Version 2 has one tree, with no controller named. Version 1 has a tree for each.
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        for group in (Path(name), *Path(name).parents):
            folder = root / "sys/fs/cgroup" / controllers / str(group).lstrip("/")
            with suppress(OSError, ValueError):  # No limit is "max", -1, or no such file.
                quota, period = " ".join((folder / file).read_text() for file in files).split()
                limits += [(int(quota) / int(period), str(folder))] * (int(quota) > 0)
    return min(limits)


def usable_cores() -> int:
    return math.ceil(min(len(allowed_cores()), cpu_quota()[0]))


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keeps BLAS to the calling thread: its own would spin after each product, on our cores.

    The setting belongs to the whole process, so the last of several engines to leave restores it.
    """
    global _users, _limit
    with _lock:
        if _users == 0:
            _limit = _blas().limit(limits=1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()


def share_work(work: Callable[[Piece], None], pieces: Sequence[Piece], threads: int) -> None:
    """Calls `work` on every piece. NaNs in a user's samples pass through without a warning."""
    n_threads = max(1, min(threads, len(pieces)))
    failures: list[BaseException] = []

    def work_on_share(share: int) -> None:
        try:
            with np.errstate(all="ignore"):
                for piece in pieces[share::n_threads]:
                    work(piece)
        except BaseException as error:
            failures.append(error)

    # Plain threads, since an executor refuses new work once the main thread has ended.
    with serial_blas():
        helpers = []
        for share in range(1, n_threads):
            helper = threading.Thread(target=work_on_share, args=(share,))
            try:
                helper.start()
                helpers.append(helper)
            except RuntimeError:  # No more threads can be had.
                work_on_share(share)
        work_on_share(0)
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]
