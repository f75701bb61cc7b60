"""Readers, against baseband's real files and against bytes that are spelled out here."""

import contextlib
import warnings

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recorders import dada, guppi, read

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import baseband.data

BAND = {"first_frequency": 400e6, "channel_width": 1e6}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", [baseband.data.SAMPLE_PUPPI, baseband.data.SAMPLE_DADA])
def test_real_files_agree_with_baseband(path):
    recording, values = read(path, most=1000)
    with baseband.open(path, "rs", squeeze=False) as file:
        np.testing.assert_array_equal(values[..., 0], file.read().swapaxes(1, 2))
        assert recording.start_mjd == pytest.approx(
            file.start_time.utc.mjd, abs=1e-6 / 86400 + 1e-11
        )
        assert 1 / recording.sample_time == pytest.approx(file.sample_rate.to_value("Hz"))
        centre = file.header0["OBSFREQ" if "OBSFREQ" in file.header0 else "FREQ"]
        assert recording.frequencies.mean() == pytest.approx(centre * 1e6)
        np.testing.assert_allclose(np.diff(recording.frequencies), file.sample_rate.to_value("Hz"))


DATA = bytes.fromhex("9e01 0203  0405 0607  1011 1213  1415 8f70")


@pytest.mark.parametrize("cards", [{}, {"DIRECTIO": "'1'", "NPOL": 2}])
def test_several_antennas_in_four_bits(tmp_path, cards):
    (tmp_path / "a.raw").write_bytes(guppi(DATA, **cards) + guppi(DATA[::-1], **cards))
    recording, values = read(tmp_path / "a.raw", n_antennas=2)
    assert values[0, 0, :, 0].tolist() == [-7 - 2j, 1j] and values[1, 0, :, 0].tolist() == [2j, 3j]
    assert values[0, 1, 0].tolist() == [4j, 1 + 4j] and values[1, 1, :, 1].tolist() == [-8 - 1j, 7]
    assert values[2, 0, 0, 0] == 7 and recording.frequencies.tolist() == [1400e6, 1401e6]
    assert (recording.sample_time, recording.layout.conjugate) == (1e-6, False)
    np.testing.assert_array_equal(
        read(tmp_path / "a.raw", slice(1, 2), 1, n_antennas=2)[1], values[:, 1:]
    )


@pytest.mark.parametrize(("n_bits", "data"), [(8, "01ff 8002"), (16, "0100ffff 80ff0200")])
def test_wider_samples(tmp_path, n_bits, data):
    (tmp_path / "a.raw").write_bytes(guppi(bytes.fromhex(data), NBITS=n_bits, OBSNCHAN=2, NPOL=1))
    assert read(tmp_path / "a.raw", n_antennas=2)[1].ravel().tolist() == [1 - 1j, -128 + 2j]


def test_a_falling_band_is_taken_as_conjugated_unless_overruled(tmp_path):
    (tmp_path / "a.raw").write_bytes(guppi(DATA, OBSBW=-2))
    with pytest.warns(UserWarning, match="taken as conjugated"):
        recording, _ = read(tmp_path / "a.raw", n_antennas=2)
    assert recording.layout.conjugate and recording.frequencies.tolist() == [1401e6, 1400e6]
    assert not read(tmp_path / "a.raw", n_antennas=2, conjugate=False)[0].layout.conjugate


@pytest.mark.parametrize(
    ("cards", "used"), [({"CHAN_BW": 3}, "OBSBW"), ({"OBSBW": 187.5, "CHAN_BW": 1}, "CHAN_BW")]
)
def test_of_two_bandwidths_the_one_that_fits_the_sample_time_holds(tmp_path, cards, used):
    (tmp_path / "a.raw").write_bytes(guppi(DATA, **cards))
    with pytest.warns(UserWarning, match=f"using {used}"):
        assert read(tmp_path / "a.raw", n_antennas=2)[0].channel_width == 1e6


@pytest.mark.parametrize(
    ("packets", "cards", "present"),
    [
        ([64, 96, 192], {}, [0, 1, 4]),
        ([0, 64, 128], {"PIPERBLK": 32}, [0, 2, 4]),
        ([0, 8, 20], {"PKTSIZE": 4}, [0, 2, 5]),
    ],
)
def test_a_sequence_with_lost_blocks(tmp_path, packets, cards, present):
    for number, packet in zip((0, 1, 3), packets, strict=True):
        (tmp_path / f"a[1].{number:04d}.raw").write_bytes(guppi(DATA, PKTIDX=packet, **cards))
    with pytest.warns(UserWarning, match="lost blocks are masked"):
        _, values = read(tmp_path / "a[1].0000.raw", n_antennas=2)
    assert np.flatnonzero(values[::2, 0, 0, 0] == -7 - 2j).tolist() == present
    assert np.isfinite(values).all(axis=(1, 2, 3)).sum() == 6


def test_overlap_is_read_once_and_fills_part_of_a_gap(tmp_path):
    blocks = [
        guppi(bytes(range(t, t + 3)), NANTS=None, OBSNCHAN=1, NPOL=1, OVERLAP=1, PKTIDX=t // 2)
        for t in (0, 2)
    ]
    (tmp_path / "a.raw").write_bytes(
        b"".join(blocks) + guppi(b"\0\1\2", NANTS=None, OBSNCHAN=1, NPOL=1, OVERLAP=1, PKTIDX=3)
    )
    with pytest.warns(UserWarning, match="1 lost"):
        np.testing.assert_array_equal(
            read(tmp_path / "a.raw")[1].ravel(), np.array([0, 1, 2, 3, 4, np.nan, 0, 1, 2]) * 1j
        )


@pytest.mark.parametrize("tail", [guppi(DATA)[:n] for n in (1, 160, -1)] + [bytes(4000)])
def test_a_recording_cut_short_gives_its_whole_blocks(tmp_path, tail):
    (tmp_path / "a.raw").write_bytes(guppi(DATA) * 2 + tail)
    with pytest.warns(UserWarning, match=f"cut short: its last {len(tail):,} bytes"):
        assert len(read(tmp_path / "a.raw", n_antennas=2)[1]) == 4


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.raw", guppi(DATA, BLOCSIZE=-16), "byte 0: BLOCSIZE must be a whole number"),
        ("a.raw", guppi(DATA, BLOCSIZE=10**12), "byte 0: BLOCSIZE must be a whole number"),
        ("a.raw", guppi(DATA, BLOCSIZE=2**30), "byte 0: BLOCSIZE is 1,073,741,824, and the whole"),
        ("a.raw", guppi(DATA, BLOCSIZE=None), "byte 0: BLOCSIZE is missing"),
        ("a.raw", guppi(DATA, OBSNCHAN=3), "not a multiple of NANTS"),
        ("a.raw", guppi(DATA, NBITS=2), "NBITS 4, 8 or 16"),
        ("a.raw", guppi(DATA, OBSFREQ="'high'"), "OBSFREQ must be a number"),
        ("a.raw", guppi(DATA, OBSFREQ=None), "give first_frequency"),
        ("a.raw", guppi(DATA, NANTS=1, OBSNCHAN=2), "has 1 antennas, and the array has 2"),
        ("a.raw", guppi(DATA).replace(b"END", b"   ") * 2, "no END card comes before byte 800"),
        ("a.raw", b"A       = 1".ljust(80) * 5000, "no END among its first 4096 cards"),
        ("a.raw", b"", "ends before an END card"),
        ("a.raw", guppi(DATA) + guppi(DATA, NBITS=8), "byte 816: NBITS changes"),
        ("a.raw", guppi(DATA) + b"junk" + guppi(DATA), "no PKTIDX says how much was lost"),
        ("a.raw", guppi(DATA, DATATYPE="'BCD'"), "DATATYPE must be"),
        ("a.raw", guppi(DATA, NBEAMS=1), "holds beams"),
        ("a.raw", guppi(DATA, PKTFMT="'VDIF'"), "PKTFMT = 'VDIF'"),
        ("a.dada", dada(DATA, ORDER="TAFP", ENCODING="GRAY"), "ENCODING must be"),
        ("a.dada", dada(DATA, ORDER="TAFP", ENDIAN="MIDDLE"), "ENDIAN must be"),
        ("a.dada", dada(DATA, ORDER="TAFP", OS_FACTOR="4/0"), "OS_FACTOR must be"),
        ("a.dada", dada(DATA, STATE="PPQQ"), "STATE must be"),
        ("a.dada", dada(DATA, NBEAM=4), "holds beams"),
        ("a.raw", guppi(DATA, PKTIDX=0, PIPERBLK=1) + guppi(DATA, PKTIDX=10**15), "PKTIDX jumps"),
        ("a.dada", dada(DATA, -5), "HDR_SIZE must be a whole number"),
        ("a.dada", dada(DATA, 2**20), "the header has 1,048,576 bytes"),
        ("a.dada", dada(DATA, NDIM=1), "NDIM must be 2"),
        ("a.dada", dada(DATA, NBIT=4, ORDER="TAFP"), "give sample_format"),
        ("a.dada", dada(DATA), "give axes"),
        ("a.dada", dada(DATA, ORDER="TAFP", UTC_START="2020-13-45-00:00:00"), "UTC_START must be"),
        ("a.dada", dada(DATA, ORDER="AFTP"), "give block_samples"),
        ("a.npy", b"\x93NUMPY\x01\x00\x04\x00{'''", "not a .npy header"),
        ("a.h5", b"\x89HDF\r\n\x1a\n" + bytes(99), "not a readable HDF5"),
        ("a.bin", DATA, "describe it with sample_format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:.*no whole block")
def test_damage_is_refused_with_its_place_and_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(tmp_path / name, n_antennas=2)


def test_dada_with_several_antennas(tmp_path):
    keys = {
        "NBIT": 4,
        "TSAMP": 1,
        "UTC_START": "2000-01-01-12:00:00",
        "OBS_OFFSET": 8 * 10**6,
        "ORDER": "TAFP",
    }
    (tmp_path / "a.dada").write_bytes(dada(DATA + b"\1", 8192, **keys))
    with pytest.warns(UserWarning, match="last 1 bytes"):
        recording, values = read(tmp_path / "a.dada", n_antennas=2, sample_format="int4-real-low")
    assert values[0, 0, 0].tolist() == [-2 - 7j, 4] and values[1, 1, 1].tolist() == [3 + 1j, 7j]
    assert recording.frequencies.tolist() == [99.5e6, 100.5e6]
    assert recording.start_mjd == pytest.approx(51544.5 + 1 / 86400, abs=1e-10)


def test_npy_hdf5_and_headerless_files(tmp_path, rng):
    packed = rng.integers(-128, 128, (8, 3, 2, 4, 2), np.int8)
    expected = packed[:, 1:, ..., 0] + 1j * packed[:, 1:, ..., 1]
    axes = ("antenna", "channel", "time", "pol")
    turned = packed.transpose(3, 1, 0, 2, 4)
    np.save(tmp_path / "c.npy", packed)
    np.save(tmp_path / "f.npy", np.asfortranarray(turned.astype(">i2")))
    (tmp_path / "a.bin").write_bytes(
        b"head" + turned[:, :, :4].tobytes() + turned[:, :, 4:].tobytes()
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["voltages"], file["frequencies"] = turned, [400e6, 401e6, 402e6]
        file["voltages"].attrs.update(axes=",".join(axes), sample_time=1e-6)
    binary = {
        "sample_format": "int8",
        "n_channels": 3,
        "n_pol": 2,
        "block_samples": 4,
        "header_bytes": 4,
    }
    for name, stated in {
        "c.npy": BAND,
        "f.npy": {"axes": axes, **BAND},
        "a.bin": {"axes": axes, **binary, **BAND},
        "a.h5": {},
    }.items():
        recording, values = read(tmp_path / name, slice(1, 3), n_antennas=4, **stated)
        np.testing.assert_array_equal(values, expected)
        assert (recording.frequencies[2], recording.sample_time) == (402e6, 1e-6)
    (tmp_path / "c.npy").write_bytes((tmp_path / "c.npy").read_bytes()[:-48])
    with pytest.warns(UserWarning, match="holds 7 of 8 samples"):
        np.testing.assert_array_equal(
            read(tmp_path / "c.npy", slice(1, 3), n_antennas=4, **BAND)[1], expected[:7]
        )


ODD_VALUES = st.one_of(
    st.none(),
    st.integers(-3, 70),
    st.integers(-(2**70), 2**70),
    st.floats(),
    st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=12),
)
GUPPI_KEYS = "NANTS OBSNCHAN NPOL NBITS BLOCSIZE OBSFREQ OBSBW CHAN_BW TBIN"
GUPPI_KEYS += " OVERLAP DIRECTIO PKTIDX PKTSIZE PIPERBLK STT_IMJD SYNCTIME PKTSTART"
DADA_KEYS = "HDR_SIZE NBIT NDIM NPOL NCHAN NANT FREQ BW TSAMP ORDER UTC_START OBS_OFFSET FILE_SIZE"
DADA_KEYS += " MJD_START OS_FACTOR UDP_NANT RESOLUTION INNER_T CHAN0_IDX ENCODING PICOSECONDS"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["a.raw", "a.dada", "a.npy"])
@settings(max_examples=250)
@given(data=st.data())
def test_any_header_is_read_or_refused_by_name(tmp_path, name, data):
    keys = (GUPPI_KEYS if name == "a.raw" else DADA_KEYS).split()
    changes = data.draw(st.dictionaries(st.sampled_from(keys), ODD_VALUES, max_size=3))
    path = tmp_path / name
    np.save(tmp_path / "a.npy", np.zeros((2, 2, 2, 2), np.complex64))
    content = bytearray((tmp_path / "a.npy").read_bytes())
    if name == "a.raw":
        content = bytearray(guppi(DATA, **changes) + guppi(DATA, **{**changes, "PKTIDX": 9}))
    elif name == "a.dada":
        content = bytearray(dada(DATA * 8, **{"ORDER": "TAFP", **changes}))
    for place, byte in data.draw(
        st.lists(st.tuples(st.integers(0, 900), st.integers(0, 255)), max_size=2)
    ):
        content[place % len(content)] = byte
    path.write_bytes(content[: data.draw(st.sampled_from([None, None, 100, -3]))])
    with contextlib.suppress(DeprecationWarning, SyntaxWarning):
        try:
            recording, _ = read(path, most=10**6, n_antennas=2, **(BAND if name == "a.npy" else {}))
        except ValueError as error:
            assert name in str(error)
        else:
            assert recording.sample_time > 0 and np.isfinite(recording.frequencies).all()
