import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close
from support import lacks, run_python

import gpubeam as gb

RUN = "run obs.0000.raw --antennas antennas.csv --directions beams.csv --time-average 50"
RUN += " --upchannelize 4"


def mpiexec(n_ranks, line, prelude="pass"):
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
    )
    if launcher is None:
        lacks("mpiexec is not installed: pip install mpich")
    code = f"import os, sys\n{prelude}\nfrom gpubeam.cli.main import main\nsys.exit(main())"
    command = [
        launcher,
        "-launcher",
        "fork",
        "-hosts",
        "localhost",
        "-n",
        str(n_ranks),
        sys.executable,
        "-c",
        code,
        *line.split(),
    ]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL
    )


@pytest.mark.parametrize(("n_ranks", "width"), [(2, 390625), (3, -390625)])
def test_ranks_match_one_process(gpubeam, rng, n_ranks, width):
    np.save("gains.npy", rng.random((5, 2, 12)))
    line = f"{RUN} --gains gains.npy --first-frequency 410e6 --channel-width {width}"
    gpubeam(f"{line} -o one.h5")
    result = mpiexec(n_ranks, f"{line} -o many.h5")
    assert result.returncode == 0 and result.stdout.count(f"{n_ranks} ranks") == 1, result.stderr
    one, many = gb.read_beams("one.h5"), gb.read_beams("many.h5")
    assert_close(many.power, one.power, 1e-6)
    for name in ("frequencies", "times", "counts"):
        np.testing.assert_array_equal(getattr(many, name), getattr(one, name))


@pytest.mark.parametrize("error", ["OSError", "ZeroDivisionError"])
def test_a_failing_rank_ends_the_job_with_its_message(folder, error):
    prelude = (
        f"import gpubeam\ndef fail(*_, **__): raise {error}('the disk is on fire')\n"
        "if os.environ['PMI_RANK'] == '1': gpubeam.Beamformer.process = fail"
    )
    result = mpiexec(2, f"{RUN} -o out.h5", prelude)
    assert result.returncode != 0 and "the disk is on fire" in result.stderr
    assert not (folder / "out.h5").exists()


def test_a_mistake_is_reported_once(folder):
    result = mpiexec(2, f"{RUN} --channel-average 20 -o out.h5")
    assert result.returncode != 0 and result.stderr.count("cannot share") == 1


def test_without_mpi4py_it_refuses(folder):
    result = mpiexec(2, f"{RUN} -o out.h5", "sys.modules['mpi4py'] = None")
    assert result.returncode != 0 and 'pip install ".[mpi]"' in result.stderr
    assert not list(folder.glob("out*"))


def test_a_launcher_of_another_mpi_is_refused(folder):
    result = run_python("-m", "gpubeam", *RUN.split(), "-o", "out.h5", OMPI_COMM_WORLD_SIZE="2")
    assert result.returncode == 1 and "MPI sees only this one" in result.stderr
