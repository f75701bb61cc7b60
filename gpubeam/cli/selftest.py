"""`gpubeam selftest`: each back end and path against a float64 direct sum."""

import importlib
import time
from typing import Any

import click
import numpy as np

from gpubeam.analysis.simulation import Source, simulate
from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.choice import describe
from gpubeam.cli.messages import explain, format_shape
from gpubeam.engine.beamformer import Beamformer
from gpubeam.formats import decode_samples
from gpubeam.geometry.array import AntennaArray, steering_vectors
from gpubeam.geometry.directions import as_directions

PATHS = (("cuda", "fused"), ("cuda", "general"), ("native", "fused"), ("numpy", "general"))
ARRAYS = ((1, 256), (4, 256), (24, 24))
FREQUENCIES = np.array([450e6, 700e6])
SAMPLE_FORMAT, N_ROWS, TOLERANCE = "offset4-real-high", 2, 1e-5


@click.command("selftest")
@click.option("--device", type=click.IntRange(0), help="The GPU's number.")
@click.option(
    "--time-average", type=click.IntRange(1, 4096), default=384, help="Samples in one average."
)
def command(device: int | None, time_average: int) -> int:
    """Check every back end and path against a direct sum, and time it.

    The time is for one dual-polarization snapshot, in a small block; benchmarks/ has larger ones.
    """
    click.echo(f"{'back end':<9}{'path':<9}{'array':<7}{'result':<8}{'error':<9}µs a snapshot")
    cases = {shape: _Case(shape, time_average) for shape in ARRAYS}
    n_failed = 0
    for backend, path in PATHS:
        try:
            describe(backend, device)
        except BackendUnavailable as error:
            click.echo(f"{backend:<9}{path:<9}{'':<7}{'skip':<8}{error}")
            continue
        for shape, case in cases.items():
            try:
                difference, seconds = case.run(backend, path, device)
                passed, detail = difference <= TOLERANCE, f"{difference:<9.1e}{seconds * 1e6:.3g}"
            except Exception as error:  # Whatever goes wrong is what the table is there to show.
                passed, detail = False, explain(error).splitlines()[0]
            n_failed += not passed
            click.echo(
                f"{backend:<9}{path:<9}{format_shape(shape):<7}"
                f"{'pass' if passed else 'FAIL':<8}{detail}"
            )
    return int(n_failed > 0)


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

    def run(self, backend: str, path: str, device: int | None) -> tuple[float, float]:
        """The error as a share of the peak, and the seconds for one snapshot."""
        engine = Beamformer(
            *(self.array, FREQUENCIES),
            directions=self.directions,
            gains=self.gains,
            n_pol=2,
            time_average=self.length,
            sample_format=SAMPLE_FORMAT,
            backend=backend,
            device=device,
            fused=path == "fused",
            self_check=False,
        )
        results, block = [engine.process(self.voltages)], self.voltages
        if backend == "cuda":
            cupy = importlib.import_module("cupy")
            with cupy.cuda.Device(device):
                block = cupy.asarray(block)
        seconds = np.inf
        for _ in range(3):
            started = time.perf_counter()
            power = engine.process(block)
            results.append(power.get() if backend == "cuda" else power)
            seconds = min(seconds, time.perf_counter() - started)
        error = np.abs(np.array(results) - self.expected).max() / self.expected.max()
        return float(error), seconds / (N_ROWS * self.length * len(FREQUENCIES))
