"""Memory, and the command line's speed."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cases import AXIS_ORDERS, Case

from gpubeam.io.recordings.guppi.header import format_cards
from gpubeam.io.tables.vectors import COSINES, format_table

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


def workload(*arguments):
    script = Path(__file__).with_name("workloads.py")
    return json.loads(subprocess.check_output([sys.executable, script, *map(str, arguments)]))


@pytest.mark.parametrize("name", ["plan", "localization", "soak"])
def test_workload(record, name):
    record(f"{name} workload", lambda: workload(name))


def test_run_from_a_file(record, tmp_path):
    """CHIME's array from GUPPI RAW to 256 beams, at two lengths; the file is in the page cache."""
    case = Case((4, 256), "int4-real-high", AXIS_ORDERS["GUPPI"], n_channels=4, n_rows=8)
    sky = np.random.default_rng(0).uniform(-0.7, 0.7, (256, 2))
    (tmp_path / "beams.csv").write_bytes(format_table("beam", COSINES, sky))
    cards = {"NANTS": 1024, "OBSNCHAN": 4096, "NBITS": 4, "OBSFREQ": 600.0, "OBSBW": 1.5625}
    block = format_cards({**cards, "BLOCSIZE": case.voltages.nbytes}) + case.voltages.tobytes()
    engine, path = case.engine("native", None, directions=sky, gains=None), tmp_path / "obs.raw"
    flags = ["--instrument", "chime", "--directions", tmp_path / "beams.csv", "--time-average", 384]
    flags += ["--backend", "native", "--output", tmp_path / "beams.h5", "--overwrite"]

    def engine_alone(n_blocks):
        started = time.perf_counter()
        for _ in range(n_blocks):
            engine.process(case.voltages)
        return time.perf_counter() - started

    def job():
        results = []
        for n_blocks in (8, 80):
            with path.open("wb") as file:
                file.writelines([block] * n_blocks)
            results.append(workload("command", "run", path, *flags))
        rounds = []
        for _ in range(25):
            run = workload("command", "run", path, *flags)
            rounds.append((engine_alone(80), run["seconds"], run["seconds"] - run["importing"]))
        alone, whole, working = np.min(rounds, axis=0)
        size = path.stat().st_size / 1e9
        path.unlink()
        return {
            "short": results[0]["megabytes"],
            "long": results[1]["megabytes"],
            "share": alone / working,
            "share with imports": alone / whole,
            "gigabytes": size,
        }

    record("run", job)
