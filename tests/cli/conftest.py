import shutil

import pytest

from gpubeam.cli.main import main


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Five channels of a 3×4 array, with a burst from 2 to 3 ms."""
    folder = tmp_path_factory.mktemp("simulated")
    flags = "--grid 3,4 --channels 5 --blocks 6 --on 0.002,0.003 --dm 2 --power 0.3"
    assert main(["simulate", "--output", str(folder), *flags.split()]) == 0
    return folder


@pytest.fixture
def folder(simulated, tmp_path, monkeypatch):
    shutil.copytree(simulated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def gpubeam(folder, capsys):
    """Runs a command line in the folder, checks its status, and gives what it printed."""

    def call(line, status=0):
        capsys.readouterr()
        found = main(line.split())
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return call
