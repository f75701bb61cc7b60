"""The second layer under sanitizers, and proof that it catches faults."""

import re

import pytest
from support import ROOT, run_python, sanitizer_environment

from gpubeam.backends.cuda.sources import source

pytestmark = [pytest.mark.cuda, pytest.mark.slow]
SCRIPT = ROOT / "tests" / "cuda" / "exercise.py"


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_every_kernel_is_clean(double, sanitizer):
    result = run_python(SCRIPT, **sanitizer_environment(sanitizer))
    assert result.returncode == 0 and "Sanitizer" not in result.stderr, result.stderr
    code = source("general") + source("counting") + source("flagging")
    kernels = re.findall(r"__global__ void (?:__launch_bounds__\(TEAM\)\s+)?(\w+)\(", code)
    assert set(result.stdout.split()) >= {
        "fused",
        "chain",
        "upchannelize",
        "nufft",
        "tie",
        *kernels,
    }


BARRIERS = [
    (file, number)
    for file in ("fused", "nufft", "counting", "tied", "flagging")
    for number in range(source(file).count("__syncthreads();"))
]


@pytest.mark.parametrize(("file", "number"), BARRIERS)
def test_each_barrier_is_needed(double, file, number):
    edit = file, "__syncthreads();", "", str(number)
    result = run_python(SCRIPT, *edit, **sanitizer_environment("thread"))
    # Without the first of them, threads follow a pointer that has not been written yet.
    assert re.search("ThreadSanitizer: (data race|SEGV)", result.stderr)


@pytest.mark.parametrize(
    ("old", "new", "number"),
    [
        ("wait_at<CELLS_ARE_READ, CONSUMERS>();", "", 0),
        ("wait_at<ROWS_ARE_DONE, CONSUMERS>();", "", 0),
        # These two keep every barrier's count, and only take away the wait.
        ("wait_at<TILE_IS_FULL", "signal_at<TILE_IS_FULL", 0),
        ("wait_at<TILE_IS_FREE", "signal_at<TILE_IS_FREE", 0),
    ],
)
def test_each_wait_of_the_chain_is_needed(double, old, new, number):
    result = run_python(SCRIPT, "chain", old, new, str(number), **sanitizer_environment("thread"))
    assert "ThreadSanitizer: data race" in result.stderr


@pytest.mark.parametrize(
    "missing", ["signal_at<TILE_IS_FREE, THREADS>();", "signal_at<TILE_IS_FULL, THREADS>();"]
)
def test_a_barrier_that_never_opens_is_caught(double, missing):
    assert "threads diverged at a barrier" in run_python(SCRIPT, "chain", missing, "", "0").stderr


def test_an_overrun_of_shared_memory_is_caught(double):
    edit = "fused", "tile[BATCH * SNAPSHOT]", "tile[BATCH * SNAPSHOT - 2]", "0"
    result = run_python(SCRIPT, *edit, **sanitizer_environment("address"))
    assert re.search("global-buffer-overflow|out of bounds", result.stderr)
