"""One process, or several under MPI that each take a share of the channels."""

import hashlib
import math
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.backends.cuda.probe import count_devices, keep_to_device
from gpubeam.dtypes import AnyArray
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.recording import Recording
from gpubeam.names import option
from gpubeam.pipeline import launcher
from gpubeam.pipeline.errors import USER_ERRORS, ReportedElsewhere, explain, full_traceback
from gpubeam.pipeline.settings import MachineSettings, RunSettings, flatten, names_a_file
from gpubeam.threads import allowed_cores, cpu_quota

MESSAGE_BYTES = 2**28
HASHED_BYTES = 2**20  # at each end of a file


class Ranks:
    """With `independent`, this process works alone whoever started it."""

    def __init__(self, *, independent: bool = False) -> None:
        self.rank, self.size = 0, 1
        self._world: Any = None
        if independent or not launcher.may_have_company():
            return
        way_out = f"if each process has a job of its own, give {option('independent', True)}"
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise RuntimeError(
                "started as one of several processes, which would all write one file, and mpi4py "
                f'does not load ({error}); in a clone of gpubeam run: pip install ".[mpi]"; '
                f"or {way_out}"
            ) from None
        world = self._world = MPI.COMM_WORLD
        if world.size == 1 and (stated := launcher.stated_size()) is not None:
            raise RuntimeError(
                f"started as one of {stated} processes, but MPI sees only this one; "
                f"use the launcher of the MPI library that mpi4py loads, or {way_out}"
            )
        self.rank, self.size = world.rank, world.size
        node = world.Split_type(MPI.COMM_TYPE_SHARED)
        self._rank_on_node = node.rank
        self._n_threads = fair_threads(node.allgather((allowed_cores(), cpu_quota())), node.rank)

    @contextmanager
    def warning_once(self) -> Iterator[None]:
        """Silences all ranks but 0: each reads the same headers, and would say the same of them."""
        if self.rank == 0:
            yield
            return
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield

    def share(self, n_channels: int, unit: int) -> slice:
        """This rank's channels: whole units, as evenly as they divide."""
        n_units = n_channels // unit
        if n_units < self.size:
            raise ValueError(
                f"{self.size} ranks cannot share {n_units} groups of channels; start fewer"
            )
        return slice(*(unit * (n_units * r // self.size) for r in (self.rank, self.rank + 1)))

    def share_machine(self, machine: MachineSettings) -> MachineSettings:
        """This rank's threads and GPU, where the user has not chosen them."""
        if self.size == 1:
            return machine
        device = machine.device
        if device is None and machine.backend in ("auto", "cuda"):
            device = self._rank_on_node % max(1, count_devices())
            keep_to_device(device)
        return replace(machine, threads=machine.threads or self._n_threads, device=device)

    def check_same_job(self, job: Mapping[str, object]) -> None:
        """Refuses, on every rank, if any was given other values for these options."""
        jobs = self.exchange(job)
        with self.together():
            for rank, other in enumerate(jobs):
                if differing := [name for name in jobs[0] if other[name] != jobs[0][name]]:
                    raise ValueError(
                        f"rank {rank} was given another {option(differing[0])} than rank 0, and "
                        f"ranks share one job; for a job each, give {option('independent', True)}"
                    )

    def exchange(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        return [value] if self._world is None else list(self._world.allgather(value))

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value on rank 0, and nothing on the others."""
        return [value] if self._world is None else list(self._world.gather(value) or [])

    def gather_rows(self, rows: OutputRows) -> OutputRows | None:
        """Every rank's channels, joined on rank 0. MPI counts a message's bytes in 32 bits."""
        if self._world is None:
            return rows
        values, counts = np.ascontiguousarray(rows.values), self.gather(rows.counts)
        if self.rank > 0:
            for piece in _pieces(values):
                self._world.Send(piece, dest=0)
            return None
        shares = [
            values,
            *(np.empty((*c.shape, *values.shape[2:]), values.dtype) for c in counts[1:]),
        ]
        for rank in range(1, self.size):
            for piece in _pieces(shares[rank]):
                self._world.Recv(piece, source=rank)
        return rows._replace(values=np.hstack(shares), counts=np.hstack(counts))

    @contextmanager
    def together(self) -> Iterator[None]:
        """If any rank fails in here, all of them leave, and rank 0 has the message."""
        if self._world is None:
            yield
            return
        failure = None  # its message and its traceback
        try:
            yield
        except USER_ERRORS as error:
            failure = explain(error), full_traceback(error)
        except BaseException:
            print(traceback.format_exc(), end="", file=sys.stderr, flush=True)
            time.sleep(0.2)  # An abort can overtake what the launcher has not yet passed on.
            self._world.Abort(1)
        failures = self.exchange(failure)
        failed = [rank for rank, failure in enumerate(failures) if failure]
        if not failed:
            return
        if self.rank > 0:
            raise ReportedElsewhere("the job has failed, and rank 0 says why")
        message, account = failures[failed[0]]
        if len(failed) < self.size:
            message = f"rank {failed[0]}: {message}"
        raise RuntimeError(message) from RuntimeError(f"on rank {failed[0]}:\n{account}")


def _pieces(values: AnyArray) -> Iterator[AnyArray]:
    content = values.reshape(-1).view(np.uint8)
    return (content[i : i + MESSAGE_BYTES] for i in range(0, len(content), MESSAGE_BYTES))


def describe_job(settings: RunSettings) -> dict[str, Any]:
    """What ranks must agree on. Each may have its own copy of an input, and its own machine."""
    inputs = flatten(settings.input) | flatten(settings.beams)
    job = {name: _by_content(value) for name, value in inputs.items()}
    return job | flatten(settings.output) | {"output": settings.output.output.resolve()}


def _by_content(value: Any) -> Any:
    """A small stand-in for a setting, which is equal if the files' or arrays' contents are."""
    if isinstance(value, tuple):
        return tuple(map(_by_content, value))
    if isinstance(value, Path) or names_a_file(value):
        return fingerprint(Path(value)) if Path(value).is_file() else value
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, AntennaArray):
        return _by_content(as_positions(value))
    if isinstance(value, Recording):
        return _by_content((value.paths, value.frequencies, value.layout, value.start_time))
    if is_dataclass(value):
        return _by_content(tuple(getattr(value, entry.name) for entry in fields(value)))
    return value


def fair_threads(limits: list[tuple[frozenset[int], tuple[float, str]]], own: int) -> int:
    """One rank's share of its cores and its quota, from the limits of all ranks on its node."""
    cores, quota = limits[own]
    by_cores = math.fsum(1 / sum(core in others for others, _ in limits) for core in cores)
    by_quota = quota[0] / sum(other == quota for _, other in limits)
    return max(1, int(min(by_cores, by_quota) + 1e-9))


def fingerprint(path: Path) -> bytes:
    """Hashes a file's size and its two ends.

    Ranks compare these to learn whether they have the same input, which may be too long to read.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(HASHED_BYTES)
        file.seek(max(0, size - HASHED_BYTES))
        end = file.read(HASHED_BYTES)
    return hashlib.sha256(b"%d" % size + start + end).digest()
