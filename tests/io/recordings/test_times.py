"""Whatever befalls a recording, each sample that comes out has its true time."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from recorders import as_standard_input, dada, guppi, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SYNC = (60000 - 40587) * 86400


def counting(first, n_samples):
    """int16 samples of one input, whose real part is their own time."""
    return (
        np.column_stack([first + np.arange(n_samples), np.ones(n_samples)]).astype("<i2").tobytes()
    )


def block(packet, first=None, **cards):
    """Eight samples of a millisecond, in four packets."""
    usual = {"NANTS": 1, "OBSNCHAN": 1, "NPOL": 1, "NBITS": 16, "TBIN": 1e-3, "OBSBW": 1e-3}
    usual |= {"PIPERBLK": 4, "SYNCTIME": SYNC, "PKTIDX": packet}
    return guppi(counting(2 * packet if first is None else first, 8), **usual | cards)


def true_times(path, **stated):
    """The times of the samples that are kept, once it is checked that each is its own."""
    recording, values = read(path, most=5, n_antennas=1, **stated)
    times = (recording.start_mjd - 60000) * 86400e3 + np.arange(len(values))
    kept = np.isfinite(values.ravel())
    np.testing.assert_allclose(values.ravel()[kept], times[kept] + 1j, atol=1e-3)
    return set(np.rint(times[kept]).astype(int).tolist())


FATES = ["kept"] * 4 + ["lost", "repeated", "late", "cut", "junk", "wild", "new file"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(FATES), max_size=12), st.booleans(), st.randoms())
def test_guppi_blocks_cost_only_themselves(fates, direct_io, random):
    files, expected, delayed = [b""], set(), b""
    for index, fate in enumerate(["kept", *fates, "kept", "kept"], 100):
        whole = block(4 * index, DIRECTIO=int(direct_io))
        # The stump of a header could fill out an earlier cut block, and nothing would show it.
        fate = "lost" if fate == "cut" and "cut" in fates[: index - 101] else fate
        if fate not in ("lost", "cut", "wild"):
            expected |= set(range(8 * index, 8 * index + 8))
        if fate == "new file":
            files.append(b"")
        files[-1] += {
            "lost": b"",
            "late": b"",
            "repeated": whole * 2,
            "cut": whole[: random.randrange(1, whole.index(counting(8 * index, 8)) + 32)],
            "junk": whole + random.randbytes(random.randrange(1, 200)),
            "wild": block(2**40 * index, first=0, DIRECTIO=int(direct_io)),
        }.get(fate, whole) + delayed
        delayed = whole if fate == "late" else b""
    with tempfile.TemporaryDirectory() as folder:
        for number, content in enumerate(files):
            Path(folder, f"a.{number:04d}.raw").write_bytes(content)
        assert true_times(Path(folder, "a.0000.raw")) == expected
        Path(folder, "all").write_bytes(b"".join(files))
        with as_standard_input(Path(folder, "all")) as pipe:
            assert true_times(pipe) == expected


def test_a_block_that_is_cut_in_its_header_s_padding(tmp_path):
    blocks = [block(4 * index, DIRECTIO=1) for index in range(4)]
    blocks[1] = blocks[1][: blocks[1].index(b"END ") + 100]
    (tmp_path / "a.raw").write_bytes(b"".join(blocks))
    assert true_times(tmp_path / "a.raw") == {*range(8), *range(16, 32)}
    with as_standard_input(tmp_path / "a.raw") as pipe:
        assert true_times(pipe) == {*range(8), *range(16, 32)}


@pytest.mark.parametrize(
    ("packets", "kept"),
    [
        ([0, 4, 8, 13, 17], [0, 4, 8, 13, 17]),
        ([0, 4, 9, 12], [0, 4, 12]),
        ([0, 4, 7, 12], [0, 4, 12]),
    ],
)
def test_guppi_blocks_off_the_grid(tmp_path, packets, kept):
    (tmp_path / "a.raw").write_bytes(b"".join(block(400 + packet) for packet in packets))
    expected = {800 + 2 * p + i for p in kept for i in range(8)}
    assert true_times(tmp_path / "a.raw") == expected
    with as_standard_input(tmp_path / "a.raw") as pipe:
        assert true_times(pipe) == expected


@pytest.mark.parametrize(
    "cards",
    [
        {"STT_IMJD": 60000, "STT_SMJD": 7, "PKTSTART": 12},
        {"SYNCTIME": None, "STT_IMJD": 60000, "STT_SMJD": 0, "STT_OFFS": 0.024, "PKTSTART": 12},
    ],
)
def test_guppi_start_times(tmp_path, cards):
    (tmp_path / "a.raw").write_bytes(block(400, **cards))
    assert min(true_times(tmp_path / "a.raw")) == 800


def test_a_count_that_starts_again_is_refused(tmp_path):
    blocks = [block(packet, first) for first in (None, 999) for packet in (0, 4, 8)]
    (tmp_path / "a.raw").write_bytes(b"".join(blocks))
    with pytest.raises(ValueError, match="PKTIDX has started again"):
        read(tmp_path / "a.raw")


def whole_samples(byte_positions):
    return {t for t in range(200) if byte_positions >= set(range(4 * t, 4 * t + 4))}


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(1, 30), st.sampled_from(FATES[2:8])), max_size=8))
def test_dada_files_split_at_any_byte(files):
    stream, position, present, piped = counting(0, 200), 40, set(), b""
    starts, can_be_piped = set(), set()
    keys = {"NBIT": 16, "NPOL": 1, "NCHAN": 1, "BW": 1e-3, "UTC_START": "2023-02-25-00:00:00"}
    with tempfile.TemporaryDirectory() as folder:
        for n_bytes, fate in [(9, "kept"), *files]:
            start = position - 3 * (fate == "repeated")
            end = position + n_bytes - (fate == "cut")
            if fate != "lost":
                assume(start not in starts)  # Of two files with one OBS_OFFSET, one is read.
                starts.add(start)
                content = dada(stream[start:end], OBS_OFFSET=start, **keys)
                Path(folder, f"obs_{position:016d}.000000.dada").write_bytes(content)
                present |= set(range(start, end))
                # A pipe cannot go back to fill a gap.
                can_be_piped |= set(range(max(start, max(can_be_piped, default=0)), end))
                piped += content
            position += n_bytes
        other_night = keys | {"UTC_START": "2023-02-26-00:00:00", "OBS_OFFSET": 400}
        Path(folder, f"obs_{400:016d}.000000.dada").write_bytes(dada(stream, **other_night))
        assert true_times(Path(folder, f"obs_{40:016d}.000000.dada")) == whole_samples(present)
        Path(folder, "all").write_bytes(piped)
        with as_standard_input(Path(folder, "all")) as pipe:
            assert true_times(pipe) == whole_samples(can_be_piped)
