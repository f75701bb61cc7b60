"""`gpubeam selftest`: each back end and path against a float64 direct sum."""

import importlib
import itertools
import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import click
import numpy as np

from gpubeam.analysis.simulation import Source, simulate
from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.choice import describe
from gpubeam.backends.cuda.probe import keep_to_device
from gpubeam.cli.messages import explain, format_shape
from gpubeam.cli.real_time import time_share
from gpubeam.engine.beamformer import Beamformer
from gpubeam.engine.telescopes import SHARES, Share
from gpubeam.formats import decode_samples
from gpubeam.geometry.array import AntennaArray, steering_vectors
from gpubeam.geometry.directions import as_directions

Row = dict[str, Any]  # of a table, and of the JSON
PATHS = {"cuda": ("fused", "general"), "native": ("fused",), "numpy": ("general",)}
ARRAYS = ((1, 256), (4, 256), (24, 24))
FREQUENCIES = np.array([450e6, 700e6])
SAMPLE_FORMAT, N_ROWS, TOLERANCE = "offset4-real-high", 2, 1e-5


@click.command("selftest")
@click.option("--device", type=click.IntRange(0), help="The GPU's number.")
@click.option(
    "--time-average", type=click.IntRange(1, 4096), default=384, help="Samples in one average."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(device: int | None, time_average: int, as_json: bool) -> int:
    """Check every back end and path against a direct sum, and time it.

    On a GPU it then times that GPU's share of CHIME and CHORD against real time. The time of a
    dual-polarization snapshot is from a small block; benchmarks/ has larger ones.
    """
    if device is not None:
        keep_to_device(device)
    show = (lambda line: None) if as_json else click.echo
    show(f"{'back end':<9}{'path':<9}{'array':<7}{'result':<8}{'error':<9}µs a snapshot")
    checks = []
    for check in _check_paths(device, time_average):
        checks.append(check)
        show(_describe_check(check))
    gpu = None if checks[0]["result"] == "skip" else describe("cuda", device)
    timings = []
    if gpu is not None:
        show(f"\nTime over real time on {gpu}; below 1 keeps up")
        show(f"{'share of one GPU':<35}{'result':<8}{'error':<9}{'host':<8}in all")
        for share in SHARES:
            timings.append(_time_share(share))
            show(_describe_timing(timings[-1]))
    if as_json:
        click.echo(json.dumps({"gpu": gpu, "checks": checks, "real_time": timings}, indent=2))
    return int(any(row["result"] == "FAIL" for row in checks + timings))


def _judge(measure: Callable[[], Row]) -> Row:
    """The measured row with its result, or a row that says why there is none."""
    try:
        row = measure()
    except Exception as error:  # Whatever goes wrong is what the table is there to show.
        return {"result": "FAIL", "reason": explain(error).splitlines()[0]}
    if not math.isfinite(row["error"]):
        return {"result": "FAIL", "reason": "the beams are not finite"}
    return {"result": "pass" if row["error"] <= TOLERANCE else "FAIL", **row}


def _check_paths(device: int | None, time_average: int) -> Iterator[Row]:
    cases = {shape: _Case(shape, time_average) for shape in ARRAYS}
    for backend, paths in PATHS.items():
        try:
            describe(backend, device)
        except BackendUnavailable as error:
            yield {"backend": backend, "result": "skip", "reason": str(error)}
            continue
        for path, (shape, case) in itertools.product(paths, cases.items()):
            row = _judge(partial(case.run, backend, path))
            yield {"backend": backend, "path": path, "array": format_shape(shape), **row}


def _time_share(share: Share) -> Row:
    row = _judge(lambda: asdict(time_share(share)))
    return {"setting": share.name, "n_channels": share.n_channels, **row}


def _describe_check(row: Row) -> str:
    detail = row.get("reason") or f"{row['error']:<9.1e}{row['snapshot_seconds'] * 1e6:.3g}"
    path, array = row.get("path", ""), row.get("array", "")
    return f"{row['backend']:<9}{path:<9}{array:<7}{row['result']:<8}{detail}"


def _describe_timing(row: Row) -> str:
    name = f"{row['setting']}, {row['n_channels']} channels"
    detail = row.get("reason") or (
        f"{row['error']:<9.1e}{row['host_time']:<8.2g}{row['total_time']:.2g}"
    )
    return f"{name:<35}{row['result']:<8}{detail}"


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
