import os
import shutil

import numpy as np
import pytest
from reference import assert_close
from support import mpiexec, run_python

import gpubeam as gb
from gpubeam.pipeline import launcher
from gpubeam.pipeline.ranks import fair_threads
from gpubeam.threads import cpu_quota

RUN = "run obs.0000.raw --antennas antennas.csv --directions beams.csv --time-average 50"
RUN += " --upchannelize 4"


@pytest.mark.parametrize(("n_ranks", "width"), [(2, 390625), (3, -390625)])
@pytest.mark.slow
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


OWN_FILES = "sys.argv = [word.replace('RANK', os.environ['PMI_RANK']) for word in sys.argv]"


@pytest.mark.slow
def test_ranks_with_other_jobs_are_refused_unless_independent(folder):
    for rank in (0, 1):
        np.save(f"in{rank}.npy", np.full((8, 2, 1, 12), rank + 1, np.complex64))
        shutil.copy("in0.npy", f"copy{rank}.npy")
    line = "--antennas antennas.csv --first-frequency 4e8 --channel-width 1e6 --time-average 8"
    for files, other in (("inRANK.npy -o out.h5", "recording"), ("in0.npy -o RANK.h5", "--output")):
        result = mpiexec(2, f"run {files} {line}", OWN_FILES)
        assert result.returncode != 0 and f"rank 1 was given another {other}" in result.stderr
    assert mpiexec(2, f"run copyRANK.npy -o out.h5 {line}", OWN_FILES).returncode == 0
    assert mpiexec(2, f"run inRANK.npy -o RANK.h5 {line} --independent", OWN_FILES).returncode == 0
    for rank in (0, 1):
        zenith = gb.read_beams(f"{rank}.h5").power[0, :, 0, 0]
        np.testing.assert_allclose(zenith, [12 * (rank + 1) ** 2] * 2, rtol=1e-5)


def test_a_launcher_that_gives_only_a_port(folder):
    result = mpiexec(2, f"{RUN} -o out.h5", flags=["-pmi-port"])
    assert result.returncode == 0 and "2 ranks" in result.stdout, result.stderr


@pytest.mark.parametrize(
    ("variables", "on_terminal", "has_company"),
    [
        ({}, True, False),
        ({}, False, False),
        ({"PMI_SIZE": "4", "PMI_RANK": "0"}, True, False),
        ({"PMI_SIZE": "4", "PMI_RANK": "0"}, False, True),
        ({"SLURM_PROCID": "1"}, False, True),
        ({"SLURM_TASK_PID": "own"}, False, True),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, True, True),
    ],
)
def test_in_a_shell_from_srun(monkeypatch, variables, on_terminal, has_company):
    shell = {"SLURM_PTY_PORT": "1", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    for name, value in (shell | variables).items():
        monkeypatch.setenv(name, value.replace("own", str(os.getpid())))
    monkeypatch.setattr(os, "isatty", lambda _: on_terminal)
    assert launcher.may_have_company() == has_company


def test_threads_follow_cpusets_and_quotas(tmp_path):
    free, eight = (np.inf, ""), frozenset(range(8))
    assert fair_threads([(eight, free)] * 4, 0) == 2
    assert fair_threads([(eight, free), (frozenset(range(8, 16)), free)], 1) == 8
    assert fair_threads([(eight, (4.0, "job"))] * 2, 0) == 2
    assert fair_threads([(eight, (3.0, "one")), (eight, (3.0, "other"))], 0) == 3
    versions = {
        "0::/job/step": {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"},
        "3:cpu,cpuacct:/job": {
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "250",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100",
        },
    }
    for line, limits in versions.items():
        files = {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
        for name, text in files.items():
            (path := tmp_path / line[0] / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text + "\n")
        assert cpu_quota(tmp_path / line[0])[0] == 2.5
