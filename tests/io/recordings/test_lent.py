"""Blocks from a program's own ring buffer."""

import numpy as np
import pytest
from reference import noise

import gpubeam as gb

BAND = {"frequencies": [6e8, 6.1e8, 6.2e8], "sample_time": 1e-7}


def test_blocks_are_cut_by_time_and_channel_without_a_copy(rng):
    voltages, mask = noise(rng, 5, 3, 10), rng.random((10, 3)) < 0.5
    axes = ("antenna", "channel", "time")
    recording = gb.Recording.from_blocks([(voltages, mask), voltages], axes=axes, **BAND)
    assert recording.layout.n_antennas == 5 and recording.n_samples is None
    blocks = list(recording.blocks(6, channels=slice(1, 3)))
    assert [block.shape for block, _ in blocks] == [(5, 2, 6), (5, 2, 4)] * 2
    assert all(np.shares_memory(block, voltages) for block, _ in blocks)
    assert np.array_equal(blocks[1][0], voltages[:, 1:, 6:])
    assert np.array_equal(blocks[1][1], mask[6:, 1:]) and blocks[2][1] is None
    assert recording.losses().n_masked == (~mask[:, 1:]).sum()


@pytest.mark.parametrize(("n_antennas", "n_at_first"), [(None, 1), (4, 0)])
def test_no_block_is_asked_for_before_it_is_needed(n_antennas, n_at_first):
    asked = []

    def ring():
        while True:
            asked.append(None)
            yield np.zeros((8, 3, 1, 4), np.complex64), None

    recording = gb.Recording.from_blocks(ring(), n_antennas=n_antennas, **BAND)
    assert len(asked) == n_at_first
    blocks = recording.blocks(4)
    assert [(next(blocks), len(asked))[1] for _ in range(4)] == [1, 1, 2, 2]


def test_a_list_can_be_read_again_and_an_iterator_says_that_it_cannot():
    blocks = [np.zeros((8, 3, 1, 4), np.complex64)] * 2
    recording = gb.Recording.from_blocks(blocks, **BAND)
    assert len(list(recording.blocks())) == len(list(recording.blocks())) == 2
    recording = gb.Recording.from_blocks(iter(blocks), **BAND)
    assert len(list(recording.blocks())) == 2
    with pytest.raises(ValueError, match="have been read"):
        list(recording.blocks())


def test_the_start_is_exact():
    start = "2025-01-01T00:00:00.000000007"
    recording = gb.Recording.from_blocks([], n_antennas=4, start_time=start, **BAND)
    assert recording.start_time.isoformat() == start


GOOD = np.zeros((8, 3, 1, 4), np.complex64)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (GOOD, r"give \[\(voltages, None\)\]"),
        (5, "must yield"),
        ([], "yielded nothing"),
        ([(GOOD, None, None)], "got 3 items"),
        ([GOOD[0]], "first block has shape"),
        ([GOOD, GOOD[..., :3]], "block 1: voltages must have shape"),
        ([GOOD.real.astype(np.uint8)], "block 0: .*name the format"),
        ([(GOOD, np.ones((8, 3), int))], "block 0: mask must be boolean"),
        ([(GOOD, np.ones((7, 3), bool))], "block 0: mask must have shape"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises((ValueError, TypeError), match=message):
        list(gb.Recording.from_blocks(blocks, **BAND).blocks())
