"""Installs a wheel, an sdist and a git URL outside the checkout, and runs the demo from each.
From the URL and the wheel it follows the manual, and from the wheel it tests the portable kernel.
Last, it tries the lowest version that pyproject.toml allows of each package."""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHIPPED = (
    "import gpubeam, importlib.resources as r; from gpubeam.backends.cuda.sources import source; "
    "assert (r.files('gpubeam') / 'py.typed').is_file() and 'butterfly' in source('fused')"
)
SEES_BLAS = "import gpubeam.threads as threads; assert threads._blas().lib_controllers"

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)

    def run(*command, **environment):
        options = {"cwd": folder, "env": {**os.environ, **environment}, "text": True}
        return subprocess.check_output(command, **options)

    # This builds the wheel from the sdist, so the sdist must hold all that a compiler needs.
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    run(sys.executable, "-m", "venv", "venv")
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    for source, compiler, backend in (
        (wheel, {}, "native"),
        (sdist, {"CXX": "no-such-compiler"}, "numpy"),
        (f"git+{ROOT.as_uri()}", {}, "native"),
    ):
        run("venv/bin/pip", "uninstall", "-qqy", "gpubeam")
        run("venv/bin/pip", "install", "-q", source, **compiler)
        run("venv/bin/python", "-c", SHIPPED)
        printed = run("venv/bin/gpubeam", "demo")
        assert f"{backend}, " in printed and "found at         east +0.012" in printed, printed
        print(f"{source}: the demo ran on {backend}")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = "plot", "sky", "spead", "hdf5-filters"
    extras = [line for name in names for line in project["optional-dependencies"][name]]
    examples = f"{ROOT / 'tests' / 'test_docs.py'}::test_examples"
    run("venv/bin/pip", "install", "-q", *extras, "pytest", "hypothesis")
    subprocess.run(["venv/bin/pytest", "-q", examples], cwd=folder, check=True)
    run("venv/bin/pip", "uninstall", "-qqy", "gpubeam")
    run("venv/bin/pip", "install", "-q", f"{wheel}[{','.join(names)}]")
    subprocess.run(["venv/bin/pytest", "-q", examples], cwd=folder, check=True)

    # The make targets build only this machine's best instruction set, and the wheel has all.
    engine_tests = "-k", "native-portable or native-neon", ROOT / "tests" / "engine"
    subprocess.run(["venv/bin/pytest", "-q", *engine_tests], cwd=folder, check=True)

    lowest = [line.replace(">=", "==") for line in (*project["dependencies"], *extras)]
    run("venv/bin/pip", "install", "-q", "--only-binary", ":all:", *lowest)
    run("venv/bin/python", "-c", SEES_BLAS)
    files = [
        "cli/test_config.py",
        "io/tables",
        "io/recordings/test_sites.py",
        "io/recordings/test_spead.py",
        "tasks/test_run.py",
    ]
    # Old packages warn of one another, which is no fault of gpubeam's.
    tests = "-W", "ignore::DeprecationWarning", examples, *(ROOT / "tests" / name for name in files)
    subprocess.run(["venv/bin/pytest", "-q", *tests], cwd=folder, check=True)
