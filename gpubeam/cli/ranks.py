"""One process, or several under MPI that each take a share of the channels."""

import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from gpubeam.cli.messages import USER_ERRORS, explain

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def _launched() -> int:
    """How many processes a launcher says that it started; at least 2 if it does not say."""
    sizes = [int(os.environ[name]) for name in _SIZES if os.environ.get(name, "").isdigit()]
    return sizes[0] if sizes else 1 + ("PMIX_RANK" in os.environ)


class Ranks:
    def __init__(self) -> None:
        self.rank, self.size, self.local_rank, self.local_size = 0, 1, 0, 1
        self._world: Any = None
        if _launched() == 1:
            return
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise RuntimeError(
                "started as one of several processes, which would all write one file, and mpi4py "
                f'does not load ({error}); in a clone of gpubeam run: pip install ".[mpi]"'
            ) from None
        world = self._world = MPI.COMM_WORLD
        if world.size == 1 and any(name in os.environ for name in _SIZES):
            raise RuntimeError(
                f"started as one of {_launched()} processes, but MPI sees only this one; "
                "use the launcher of the MPI library that mpi4py loads"
            )
        node = world.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank, self.size, self.local_rank, self.local_size = (
            world.rank,
            world.size,
            node.rank,
            node.size,
        )
        if self.rank > 0:
            # Every rank reads the same headers, and would say the same of them.
            warnings.simplefilter("ignore", UserWarning)

    def share(self, n_channels: int, unit: int) -> slice:
        """This rank's channels: whole units, as evenly as they divide."""
        n_units = n_channels // unit
        if n_units < self.size:
            raise ValueError(
                f"{self.size} ranks cannot share {n_units} groups of channels; start fewer"
            )
        return slice(*(unit * (n_units * r // self.size) for r in (self.rank, self.rank + 1)))

    def all_of(self, value: Any) -> list[Any]:
        return [value] if self._world is None else list(self._world.allgather(value))

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value on rank 0, and nothing on the others."""
        return [value] if self._world is None else list(self._world.gather(value) or [])

    @contextmanager
    def together(self) -> Iterator[None]:
        """If any rank fails in here, all of them leave, and rank 0 has the message."""
        if self._world is None:
            yield
            return
        failure = None
        try:
            yield
        except USER_ERRORS as error:
            failure = explain(error)
        except BaseException:
            traceback.print_exc()
            self._world.Abort(1)
        failures = self.all_of(failure)
        first = next((rank for rank, message in enumerate(failures) if message), None)
        if first is not None and self.rank > 0:
            raise click.exceptions.Exit(1)
        if first is not None:
            raise RuntimeError(
                failures[first] if all(failures) else f"rank {first}: {failures[first]}"
            )
