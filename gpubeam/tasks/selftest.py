"""Each back end and path against a float64 direct sum, and a GPU against real time."""

import importlib
import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.choice import describe
from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.array import AntennaArray, steering_vectors
from gpubeam.geometry.directions import as_directions
from gpubeam.pipeline.errors import explain
from gpubeam.samples import decode_samples
from gpubeam.simulation import Source, simulate
from gpubeam.tasks import telescopes
from gpubeam.tasks.real_time import time_share

Row = dict[str, Any]  # of a table, and of the JSON
SHARES = (*telescopes.SHARES, *telescopes.OTHER_SHARES)
PATHS = {"cuda": ("fused", "general"), "native": ("fused",), "numpy": ("general",)}
ARRAYS = ((1, 256), (4, 256), (24, 24))
FREQUENCIES = np.array([450e6, 700e6])
SAMPLE_FORMAT, N_ROWS, TOLERANCE = "offset4-real-high", 2, 1e-5


def _judge(measure: Callable[[], Row]) -> Row:
    """The measured row with its result, or a row that says why there is none."""
    try:
        row = measure()
    except Exception as error:  # Whatever goes wrong is what the table is there to show.
        return {"result": "FAIL", "reason": explain(error).splitlines()[0]}
    if not math.isfinite(row["error"]):
        return {"result": "FAIL", "reason": "the beams are not finite"}
    is_close = row["error"] <= row.get("tolerance", TOLERANCE)
    return {"result": "pass" if is_close else "FAIL", **row}


def check_paths(device: int | None, time_average: int) -> Iterator[Row]:
    cases = {shape: _Case(shape, time_average) for shape in ARRAYS}
    for backend, paths in PATHS.items():
        try:
            describe(backend, device)
        except BackendUnavailable as error:
            yield {"backend": backend, "result": "skip", "reason": str(error)}
            continue
        for path, (shape, case) in itertools.product(paths, cases.items()):
            row = _judge(partial(case.run, backend, path))
            yield {"backend": backend, "path": path, "array": "×".join(map(str, shape)), **row}


def time_shares() -> Iterator[Row]:
    for share in SHARES:
        row = _judge(partial(lambda timed: asdict(time_share(timed)), share))
        yield {"setting": share.name, "n_channels": share.n_channels, **row}


class _Case:
    def __init__(self, shape: tuple[int, int], length: int) -> None:
        generator, self.length = np.random.default_rng(0), length
        array = self.array = AntennaArray.grid(shape, (6.3, 0.3))
        self.directions = as_directions(generator.uniform(-0.6, 0.6, (64, 2)))
        self.gains = np.exp(0.3j * generator.normal(size=(len(FREQUENCIES), 2, array.n_antennas)))
        options: dict[str, Any] = {"n_pol": 2, "sample_format": SAMPLE_FORMAT, "seed": generator}
        self.voltages = simulate(
            array,
            FREQUENCIES,
            N_ROWS * length,
            sources=[Source(self.directions[0], 0.01)],
            **options,
        )
        values = decode_samples(self.voltages, SAMPLE_FORMAT) * self.gains
        steering = steering_vectors(array.positions, FREQUENCIES, self.directions).conj()
        power = np.abs(np.einsum("tcpa,cba->tcpb", values, steering, optimize=True)) ** 2
        self.expected = (
            power.reshape(N_ROWS, length, *power.shape[1:]).mean(axis=(1, 3)) / array.n_antennas
        )

    def run(self, backend: str, path: str) -> Row:
        """The error as a share of the peak, and the seconds for one snapshot."""
        engine = Beamformer(
            *(self.array, FREQUENCIES),
            directions=self.directions,
            gains=self.gains,
            n_pol=2,
            time_average=self.length,
            sample_format=SAMPLE_FORMAT,
            backend=backend,
            fused=path == "fused",
            self_check=False,
        )
        results, block = [engine.process(self.voltages)], self.voltages
        if backend == "cuda":
            block = importlib.import_module("cupy").asarray(block)
        seconds = np.inf
        for _ in range(3):
            started = time.perf_counter()
            power = engine.process(block)
            results.append(power.get() if backend == "cuda" else power)
            seconds = min(seconds, time.perf_counter() - started)
        error = np.abs(np.array(results) - self.expected).max() / self.expected.max()
        n_snapshots = N_ROWS * self.length * len(FREQUENCIES)
        return {"error": float(error), "snapshot_seconds": seconds / n_snapshots}
