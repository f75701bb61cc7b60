"""Recordings on standard input, which are told by their content."""

import numpy as np
import pytest
from recorders import as_standard_input, dada, guppi, read

KEYS = {"NCHAN": 1, "NPOL": 1, "NANT": 1, "TSAMP": 1, "BW": 1, "UTC_START": "2025-01-01-00:00:00"}
CONTENT = bytes(range(1, 121))
VALUES = np.arange(1, 121).reshape(-1, 2) @ [1, 1j]


@pytest.fixture
def piped(tmp_path):
    def pipe(content, **stated):
        (tmp_path / "in").write_bytes(content)
        with as_standard_input(tmp_path / "in") as name:
            return read(name, **stated)

    return pipe


def files(*spans):
    return b"".join(dada(CONTENT[a:b], OBS_OFFSET=a, FILE_SIZE=b - a, **KEYS) for a, b in spans)


def test_dada_files_one_after_another_are_one_recording(piped):
    recording, values = piped(files((20, 51), (51, 80), (80, 120)))
    np.testing.assert_array_equal(values.ravel(), VALUES[10:])
    assert recording.file_format == "dada"
    assert (recording.start_mjd - 60676) * 86400 == pytest.approx(10e-6, abs=1e-6)


def test_a_lost_or_repeated_dada_file_costs_only_itself(piped):
    with pytest.warns(UserWarning, match="lost bytes are masked|repeated bytes"):
        _, values = piped(files((0, 41), (0, 41), (61, 120)))
    np.testing.assert_array_equal(values.ravel(), [*VALUES[:20], *[np.nan] * 11, *VALUES[31:]])


def test_another_recording_is_not_joined_on(piped):
    with pytest.raises(ValueError, match="FREQ changes"):
        piped(files((0, 40)) + dada(CONTENT, OBS_OFFSET=40, FREQ=200, **KEYS))


def test_guppi_without_counts_is_read_in_order_and_damage_is_refused(piped):
    blocks = [guppi(bytes([0x10 * number] * 16)) for number in range(1, 7)]
    recording, values = piped(b"".join(blocks))
    assert recording.file_format == "guppi"
    assert values[:, 0, 0, 0].tolist() == np.arange(1, 7).repeat(2).tolist()
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="no PKTIDX says"):
        piped(b"".join([*blocks[:2], blocks[2][:-5], *blocks[3:]]))


BARE = {"sample_format": "int8", "n_channels": 1, "n_pol": 1, "n_antennas": 1}
BARE |= {"first_frequency": 1e8, "channel_width": 1e6}


def test_a_header_is_found_even_if_the_samples_are_described(piped):
    assert len(piped(files((0, 120)), **BARE)[1]) == 60
    assert len(piped(files((0, 120)), **BARE, file_format="binary")[1]) == 60 + 2048
    np.testing.assert_array_equal(
        piped(files((0, 120)), **BARE, header_bytes=4096)[1].ravel(), VALUES
    )
    np.testing.assert_array_equal(piped(CONTENT[64:], **BARE)[1].ravel(), VALUES[32:])


def test_an_array_file_is_not_taken_for_samples(piped):
    with pytest.raises(ValueError, match="not npy"):
        piped(b"\x93NUMPY" + CONTENT, **BARE)
