"""The kernels that correlate integers, through NVRTC and under the sanitizers."""

import importlib.util
import re

import pytest
from support import ROOT, lacks, run_python, sanitizer_environment

from gpubeam.backends.cuda.sources import compile_for, source
from gpubeam.samples import ENCODINGS, NIBBLE_FORMATS

pytestmark = [pytest.mark.cuda, pytest.mark.slow]
ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
KERNELS = {"spread_parts", "weigh_sums"}
SCRIPT = ROOT / "tests" / "cuda" / "exercise_integer_pairs.py"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("sample_format", ["int8", NIBBLE_FORMATS[0], NIBBLE_FORMATS[-1]])
def test_they_compile_without_spills(sample_format, architecture):
    if not all(importlib.util.find_spec(name) for name in ("cuda", "cupy")):
        lacks('the CUDA wheels are not installed: pip install ".[test-cuda]"')
    import sass

    code = f"#define ENCODING {ENCODINGS.index(sample_format)}\n{source('integer_pairs')}"
    compiled = compile_for(code, architecture)
    spills = {name: spilled for name, (_, spilled, _) in sass.resources(compiled.log).items()}
    assert spills == dict.fromkeys(KERNELS, 0)
    assert "warning" not in compiled.log
    assert not re.search(r"\b(atom|red)\.", compiled.ptx)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_they_are_clean(double, sanitizer):
    result = run_python(SCRIPT, **sanitizer_environment(sanitizer))
    assert result.returncode == 0 and "Sanitizer" not in result.stderr, result.stderr
    assert set(result.stdout.split()) >= KERNELS


def test_a_read_past_the_block_is_caught(double):
    """What is read there counts for nothing, so only a sanitizer can see it."""
    edit = ": length - 1);", ": length);"
    result = run_python(SCRIPT, *edit, **sanitizer_environment("address"))
    assert "heap-buffer-overflow" in result.stderr
