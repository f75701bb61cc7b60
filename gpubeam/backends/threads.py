"""Threads for the parts of the CPU back ends that call NumPy."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Piece = TypeVar("Piece")

_lock = threading.Lock()
_users = 0
_limit: Any = None


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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

    def work_on_share(thread: int) -> None:
        with np.errstate(all="ignore"):
            for piece in pieces[thread::n_threads]:
                work(piece)

    with serial_blas():
        if n_threads == 1:
            return work_on_share(0)
        with ThreadPoolExecutor(n_threads - 1) as pool:
            others = pool.map(work_on_share, range(1, n_threads))
            work_on_share(0)
            list(others)
