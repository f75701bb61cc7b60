"""The kernels of quantize.cu under real NVRTC and under the sanitizers."""

import pytest
from support import ROOT, run_python, sanitizer_environment
from test_compile import ARCHITECTURES, check_compiled, sass  # noqa: F401

from gpubeam.backends.cuda.sources import source

pytestmark = [pytest.mark.cuda, pytest.mark.slow]
SCRIPT = ROOT / "tests" / "cuda" / "exercise_quantizer.py"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_they_compile_without_spills(sass, architecture):  # noqa: F811
    check_compiled(sass, source("quantize"), architecture)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_they_are_clean(double, sanitizer):
    result = run_python(SCRIPT, **sanitizer_environment(sanitizer))
    assert result.returncode == 0 and "Sanitizer" not in result.stderr, result.stderr
    assert {"quantize_by_range", "quantize_by_scale"} <= set(result.stdout.split())


@pytest.mark.parametrize("number", range(source("quantize").count("__syncthreads();")))
def test_each_of_their_barriers_is_needed(double, number):
    result = run_python(SCRIPT, str(number), **sanitizer_environment("thread"))
    assert "ThreadSanitizer: data race" in result.stderr
