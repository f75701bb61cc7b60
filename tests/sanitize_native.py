"""Runs the native back end's tests on the sanitized build in the folder that is given."""

import os
import subprocess
import sys

from support import ROOT, sanitizer_environment

# Loading the extension first keeps an editable install from putting its own in its place.
CODE = """
import glob, importlib.util, sys, pytest
(path,) = glob.glob(sys.argv[1] + "/gpubeam/_native*.so")
spec = importlib.util.spec_from_file_location("gpubeam._native", path)
native = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(native)
assert "wide" in native.instruction_sets(), "this is not the sanitized build"
sys.exit(pytest.main(["-q", "--capture=sys", "-k", "native", "tests/backends", "tests/engine"]))
"""

environment = {**os.environ, **sanitizer_environment("address")}
sys.exit(subprocess.call([sys.executable, "-c", CODE, sys.argv[1]], cwd=ROOT, env=environment))
