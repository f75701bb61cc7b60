"""Gains as a Python program saves them, reads them and carries them to other data."""

from dataclasses import fields, replace

import numpy as np
import pytest
from support import ROOT

import gpubeam as gb

STORED = ROOT / "tests" / "data" / "gains-v1.h5"


def test_what_is_saved_is_read_back_whole(tmp_path):
    first = gb.read_gains(STORED)
    second = gb.read_gains(first.save(str(tmp_path / "gains.h5")))
    for entry in fields(first):
        np.testing.assert_equal(getattr(second, entry.name), getattr(first, entry.name))
    with pytest.raises(ValueError, match="gains.h5 exists; give overwrite=True"):
        first.save(tmp_path / "gains.h5")
    replace(first, message="again").save(tmp_path / "gains.h5", overwrite=True)
    assert gb.read_gains(tmp_path / "gains.h5").message == "again"


def test_gains_follow_their_antennas_and_channels():
    found = gb.read_gains(STORED)
    gains = found.gains_for([3.2e8, 3e8], ["D", "A", "C"])
    assert np.array_equal(gains, found.gains[[2, 0]][..., [3, 0, 2]])


def test_a_solution_knows_its_frequencies_and_the_names_of_a_table(tmp_path):
    (tmp_path / "a.csv").write_text("name,east,north,up\nP,0,0,0\nQ,1,0,0\nR,0,2,0\nS,3,1,0")
    table, visibilities = gb.read_antennas(tmp_path / "a.csv"), np.ones((1, 1, 4, 4)) + np.eye(4)
    gb.calibrate(table, [3e8], visibilities, n_samples=1e4, sources=[0, 0]).save(tmp_path / "g.h5")
    found = gb.read_gains(tmp_path / "g.h5")
    assert found.antenna_names == list("PQRS") and found.frequencies.tolist() == [3e8]


def test_a_plain_array_is_copied_and_cannot_be_saved_without_frequencies(tmp_path):
    np.save(tmp_path / "plain.npy", [1j, 0, 2])
    found = gb.read_gains(tmp_path / "plain.npy")
    np.save(tmp_path / "plain.npy", [5j, 5, 5])
    assert found.gains_for([3e8, 4e8]).tolist() == [[[1j, 0, 2]]] * 2
    assert found.dead.tolist() == [[False, True, False]]
    with pytest.raises(ValueError, match="do not know their frequencies"):
        found.save(tmp_path / "gains.h5")
    with pytest.raises(ValueError, match="has 2 frequencies, and gains of shape"):
        replace(found, frequencies=[3e8, 4e8]).save(tmp_path / "gains.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["plain.npy"]


def test_stored_gains_keep_their_phase_centre_and_whole_delays():
    """The cables span nearly three samples of 2 µs."""
    found = gb.read_gains(STORED.with_name("gains-v2-phased.h5"))
    assert found.phase_centre == (83.633, 22.0145) and found.has_whole_delays
    np.testing.assert_allclose(found.delays * 1e6, [[-3, -1, 0, 1.5, 2.5]], atol=0.01)
    older = gb.read_gains(STORED)
    assert older.phase_centre is None and not older.has_whole_delays
