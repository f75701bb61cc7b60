"""Counts what the CUDA back end asks of a GPU for a telescope's block. Nothing is run or timed.

python benchmarks/traffic.py
"""

import sys
from pathlib import Path

import numpy as np
from cases import markdown

from gpubeam.backends.cuda.samples import Offset, Samples
from gpubeam.samples import ENCODINGS
from gpubeam.tasks.telescopes import SHARES

SAMPLE_BYTES = {"complex64": 8, "complex128": 16, "int8": 2, "int16": 4, "complex32": 4}
A40 = {"dry": True, "total memory": 48 * 10**9, "multiprocessors": 84}


def sample_bytes(samples):
    n_inputs = samples.n_channels * samples.n_fine * samples.n_pol * samples.n_antennas
    return (
        samples.n_times
        * n_inputs
        * SAMPLE_BYTES.get((*ENCODINGS, "complex32")[samples.encoding], 1)
    )


def bytes_moved(step):
    """Each array that a step is given counts once, as if the cache served every second reading."""
    name, arguments = getattr(step, "name", ""), getattr(step, "arguments", vars(step))
    if name == "hold":
        return 2 * sample_bytes(arguments["source"])
    total = 0
    for key, value in arguments.items():
        if isinstance(value, Samples):
            total += sample_bytes(value) * (name not in ("keep_spectra", "count_kept"))
        elif key == "pieces" and (
            arguments.get("n_rows") == 1 or (name == "chain" and arguments["out"])
        ):
            total += value.nbytes * min(1, 2 / arguments["rows"].n_rows)  # the first and the last
        elif key == "carry":
            rows = arguments["rows"]
            total += value.nbytes * (rows.resumes + (rows.n_complete < rows.n_rows))
        elif not isinstance(value, Offset):
            total += getattr(value, "nbytes", 0) * (2 if key in ("values", "lags") else 1)
    return total


def count(double, share, **options):
    """For a block in the steady state, with the double of CuPy in place."""
    double.faults.update(A40)
    engine = share.make_engine(backend="cuda", self_check=False, **options)
    shape = share.n_samples, share.n_channels + share.is_strided, 2, engine._plan.layout.n_antennas
    whole = double.empty(shape, np.uint8)
    block = whole[:, : share.n_channels]
    out = engine.process(block)
    memory = double.events["bytes"] - whole.nbytes - out.nbytes
    out = engine.process(block)
    double.events.clear()
    engine.process(block, out=out)
    *_, steps = engine._backend._replay._steps.values()
    return {
        "launches": double.events["launches"],
        "bytes": (sum(map(bytes_moved, steps)) + out.nbytes) / block.nbytes,
        "memory": memory,
        "allocations": double.events["allocate"],
    }


def table():
    """It puts the double in the place of CuPy, so it needs a process of its own."""
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "cuda"))
    import fake_cupy

    sys.modules.update(fake_cupy.MODULES)
    rows = []
    for share in SHARES:
        fake_cupy.events.clear()
        found = count(fake_cupy, share)
        name = f"{share.name}, {share.n_channels} channels"
        rows.append(
            [name, found["launches"], f"{found['bytes']:.1f}", round(found["memory"] / 1e6)]
        )
    return markdown(["One GPU's share", "Launches", "Bytes moved for an input byte", "MB"], rows)


if __name__ == "__main__":
    print(table())
