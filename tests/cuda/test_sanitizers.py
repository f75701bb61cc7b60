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
    kernels = re.findall(r"__global__ void (\w+)\(", source("general"))
    assert set(result.stdout.split()) >= {"fused", "upchannelize", "nufft", *kernels}


@pytest.mark.parametrize("barrier", range(source("fused").count("__syncthreads();")))
def test_each_barrier_is_needed(double, barrier):
    result = run_python(
        SCRIPT, "__syncthreads();", "", str(barrier), **sanitizer_environment("thread")
    )
    # Without the first of them, threads follow a pointer that has not been written yet.
    assert re.search("ThreadSanitizer: (data race|SEGV)", result.stderr)


def test_an_overrun_of_shared_memory_is_caught(double):
    edit = "tile[BATCH * SNAPSHOT]", "tile[BATCH * SNAPSHOT - 2]", "0"
    result = run_python(SCRIPT, *edit, **sanitizer_environment("address"))
    assert re.search("global-buffer-overflow|out of bounds", result.stderr)
