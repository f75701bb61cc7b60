"""A user's mistake and a fault of our own are told apart, and either can be traced."""

from pathlib import Path

import numpy as np
import pytest
from support import mpiexec

import gpubeam as gb

RUN = "run obs.0000.raw --antennas antennas.csv --time-average 8 -o out.h5"
FAULT = "this looks like a fault in gpubeam"


def test_a_mistake_is_one_line_and_no_fault(gpubeam):
    (line,) = gpubeam(f"{RUN} --channel-average 2", 1).err.splitlines()
    assert "--channel-average" in line and FAULT not in line


@pytest.mark.parametrize(
    ("broken", "kind"),
    [(lambda *_: np.zeros(3) + np.zeros(4), "ValueError"), (lambda *_: len(5), "TypeError")],
)
def test_an_unforeseen_error_is_named_as_our_fault(gpubeam, monkeypatch, broken, kind):
    monkeypatch.setattr("gpubeam.pipeline.beams.fine_frequencies", broken)
    (line,) = gpubeam(RUN, 1, is_our_fault=True).err.splitlines()
    assert f"{FAULT}: {kind} at gpubeam/pipeline/beams.py:" in line
    assert line.endswith("with what --traceback prints")


def test_a_wrong_call_in_our_own_code_is_named_as_our_fault(gpubeam, monkeypatch):
    """The error then arises in a line of gpubeam, but not in a `raise`."""
    monkeypatch.setattr("gpubeam.pipeline.beams.fine_frequencies", lambda: None)
    assert FAULT in gpubeam(RUN, 1, is_our_fault=True).err


@pytest.mark.parametrize(
    ("line", "variable"), [(f"{RUN} --traceback", "0"), (f"--traceback {RUN}", ""), (RUN, "1")]
)
def test_a_traceback_shows_even_the_error_that_was_reworded(gpubeam, monkeypatch, line, variable):
    monkeypatch.setenv("GPUBEAM_TRACEBACK", variable)
    Path("antennas.csv").write_text("x,y,z\n6378137,0,0\n6378137,0,1\n")
    printed = gpubeam(line, 1).err
    assert printed.count("Traceback (most recent call last)") == 2 and "in as_positions" in printed
    assert printed.splitlines()[-1].startswith("error: antennas.csv: ")


def test_a_fault_halfway_keeps_what_came_before(gpubeam, monkeypatch):
    process, calls = gb.Beamformer.process, []

    def fail_at_last(engine, *arguments, **options):
        calls.append(None)
        return process(engine, *arguments, **options) if len(calls) < 3 else int("bug")

    monkeypatch.setattr(gb.Beamformer, "process", fail_at_last)
    printed = gpubeam(RUN, 1, is_our_fault=True).err
    assert FAULT in printed and "what came before is in out.partial.h5" in printed
    with pytest.warns(UserWarning, match="incomplete"):
        assert len(gb.read_beams("out.partial.h5").times) == 2 * 384 // 8


def test_a_picture_of_no_known_format_is_refused_before_the_work(gpubeam):
    line = "localize missing.raw --antennas antennas.csv --on 0,1 --plot page.docx"
    assert "page.docx must be named as a picture" in gpubeam(line, 1).err


def test_the_traceback_of_another_rank_reaches_the_user(folder):
    prelude = (
        "import gpubeam.pipeline.beams as beams\n"
        "if os.environ['PMI_RANK'] == '1': beams.fine_frequencies = lambda *_: int('bug')"
    )
    printed = mpiexec(2, f"{RUN} --traceback", prelude).stderr
    assert "in _find_frequencies" in printed and f"error: rank 1: {FAULT}" in printed


def test_a_traceback_is_shown_for_an_error_that_comes_before_its_flag(gpubeam):
    Path("bad.toml").write_text("bogus = 1")
    assert "Traceback" in gpubeam(f"{RUN} --config bad.toml --traceback", 1).err


def test_a_unix_time_given_as_a_date_is_the_users_mistake(gpubeam):
    Path("sky.csv").write_text("ra,dec\n110,45")
    flags = "--directions sky.csv --site 40,0,0 --start-mjd 1700000000"
    assert "has no date" in gpubeam(f"{RUN} {flags}", 1).err
