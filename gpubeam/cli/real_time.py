"""Times the CUDA back end on one GPU's share of a telescope, against that telescope's clock."""

import importlib
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from gpubeam.engine.telescopes import Share

N_BLOCKS = 16


@dataclass(frozen=True)
class RealTime:
    """Times are over the time in which the telescope delivers the data: below 1 keeps up."""

    path: str
    error: float  # of the first channel against numpy, as a share of the peak
    host_time: float  # to queue the work
    total_time: float  # until the current GPU has done it


def time_share(share: Share) -> RealTime:
    """With the input and the output on the current GPU, so no copies are timed."""
    cupy = importlib.import_module("cupy")
    engine, block = share.make_engine(backend="cuda", self_check=False), share.make_block()
    voltages, stream = cupy.asarray(block), cupy.cuda.get_current_stream()
    expected = replace(share, n_channels=1).make_engine(backend="numpy").process(block[:, :1])
    found = engine.process(voltages).get()[:, : expected.shape[1]]
    error = np.abs(found - expected).max() / np.abs(expected).max()

    # From the second block on, a filter bank is full and every block gives as many rows.
    out = engine.process(voltages)
    host_seconds = total_seconds = math.inf
    for _ in range(3):
        stream.synchronize()
        started = time.perf_counter()
        for _ in range(N_BLOCKS):
            engine.process(voltages, out=out)
        host_seconds = min(host_seconds, time.perf_counter() - started)
        stream.synchronize()
        total_seconds = min(total_seconds, time.perf_counter() - started)
    delivered = N_BLOCKS * share.seconds
    return RealTime(engine.path, float(error), host_seconds / delivered, total_seconds / delivered)
