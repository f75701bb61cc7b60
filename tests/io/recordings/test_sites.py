"""Files built to the descriptions of sites' own formats."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from recorders import dada, guppi, read

import gpubeam as gb

BAND = {"first_frequency": 400e6, "channel_width": 1e6}


@pytest.fixture
def parts(rng):
    """(time, channel, pol, antenna, 2)"""
    return rng.integers(-7, 8, (8, 3, 2, 4, 2))


def as_complex(parts):
    return parts[..., 0] + 1j * parts[..., 1]


@pytest.mark.parametrize(
    ("dtype", "offset", "keys"),
    [
        ("u1", 128, {"NBIT": 8, "ENCODING": "OFFSETBINARY"}),
        (">u2", 32768, {"NBIT": 16, "ENCODING": "OffsetBinary", "ENDIAN": "BIG"}),
        (">i2", 0, {"NBIT": 16, "ENDIAN": "BIG"}),
        ("<i4", 0, {"NBIT": 32, "ENCODING": "TWOSCOMPLEMENT"}),
        (">f4", 0, {"NBIT": 32, "ENDIAN": "BIG"}),
        ("<f2", 0, {"NBIT": -16}),
    ],
)
def test_dada_encodings(tmp_path, parts, dtype, offset, keys):
    content = (parts + offset).astype(dtype).tobytes()
    (tmp_path / "a.dada").write_bytes(dada(content, NCHAN=3, NANT=4, ORDER="TFPA", **keys))
    np.testing.assert_array_equal(read(tmp_path / "a.dada")[1], as_complex(parts))


def test_guppi_floats(tmp_path, parts):
    content = parts.transpose(3, 1, 0, 2, 4).astype("<f2").tobytes()
    (tmp_path / "a.raw").write_bytes(
        guppi(content, NANTS=4, OBSNCHAN=12, NBITS=16, DATATYPE="'FLOAT'")
    )
    np.testing.assert_array_equal(read(tmp_path / "a.raw")[1], as_complex(parts))


@pytest.mark.parametrize(
    "keys",
    [
        {"FREQ": 856e6 + 101 * 208984.375, "BW": 3 * 208984.375, "UTC_START": "1708082229.5"},
        {"FREQ": 1284e6, "BW": 856e6, "CHAN0_IDX": 100, "UTC_START": "unset"},
        {"OBS_FREQ": 1284e6, "OBS_BW": 856e6, "OBS_NCHAN": 4096, "CHAN0_IDX": 100},
    ],
)
def test_meerkat(tmp_path, parts, keys):
    stored = parts.reshape(2, 4, 3, 2, 4, 2).transpose(0, 4, 2, 1, 3, 5).astype(np.int8)
    keys |= {"NCHAN": 3, "NANTS": 4, "ORDER": "TAFTP", "INNER_T": 4, "TSAMP": 4.785046729}
    (tmp_path / "a.dada").write_bytes(
        dada(stored.tobytes(), MJD_START="60356.470248842593", **keys)
    )
    recording, values = read(tmp_path / "a.dada", slice(1, 3))
    np.testing.assert_array_equal(values, as_complex(parts)[:, 1:])
    np.testing.assert_allclose(recording.frequencies, 856e6 + np.arange(100, 103) * 208984.375)
    assert (recording.start_mjd - 60356) * 86400 == pytest.approx(40629.5, abs=1e-6)


def test_casm(tmp_path, parts):
    by_board = as_complex(parts).reshape(8, 3, 2, 2, 2).transpose(0, 3, 1, 4, 2)
    content = gb.encode_samples(by_board, "int4-real-low").tobytes()
    keys = {"NBIT": 4, "NCHAN": 3, "UDP_NANT": 2, "NANT": 99, "RESOLUTION": 24}
    (tmp_path / "a.dada").write_bytes(dada(content, ENCODING="TWOSCOMPLEMENT", **keys))
    with pytest.raises(ValueError, match="give sample_format int4-real-high or int4-real-low$"):
        read(tmp_path / "a.dada")
    _, values = read(tmp_path / "a.dada", slice(1, 3), sample_format="int4-real-low")
    np.testing.assert_array_equal(values, as_complex(parts)[:, 1:])


def test_mwax(tmp_path, parts):
    """One sample every second, so that two blocks fill a subfile's 8 seconds."""
    blocks = parts[:, 0].reshape(2, 4, 2, 4, 2).transpose(0, 3, 2, 1, 4).astype(np.int8)
    keys = {"NINPUTS": 8, "NTIMESAMPLES": 4, "SAMPLE_RATE": 1, "COARSE_CHANNEL": 123}
    for seconds in (8, 24):
        content = dada(
            b"\x4d" * 64 + blocks.tobytes(),
            OBS_OFFSET=seconds,
            UTC_START="2023-02-25-00:00:00",
            **keys,
        )
        (tmp_path / f"1000_{1000 + seconds}_123.sub").write_bytes(content)
    with pytest.warns(UserWarning, match="8 lost seconds"):
        recording, values = read(tmp_path / "1000_1008_123.sub")
    once = as_complex(parts)[:, :1]
    np.testing.assert_array_equal(values, np.concatenate([once, once * np.nan, once]))
    assert recording.frequencies.tolist() == [157.44e6]
    assert (recording.start_mjd - 60000) * 86400 == pytest.approx(8, abs=1e-6)


def test_a_stated_width_moves_the_channels_about_the_centre(tmp_path):
    (tmp_path / "a.raw").write_bytes(guppi(bytes(16), OBSBW=8))
    recording = gb.open_recording(tmp_path / "a.raw", channel_width=1e6)
    assert recording.frequencies.tolist() == [1400e6, 1401e6]


@pytest.mark.parametrize("keys", [{"OS_FACTOR": "4/3"}, {"TSAMP": 0.75}])
def test_fine_channels_follow_the_sample_rate(gpubeam, folder, keys):
    offset = 5.5 / (16 * 0.75e-6)
    voltages = np.zeros((32, 2, 12), np.complex64)
    voltages[:, 1] = np.exp(2j * np.pi * offset * 0.75e-6 * np.arange(32))[:, None]
    (folder / "a.dada").write_bytes(dada(voltages.tobytes(), NBIT=32, NPOL=1, ORDER="TFA", **keys))
    gpubeam("run a.dada --antennas antennas.csv --upchannelize 16 -o out.h5")
    stored = gb.read_beams("out.h5")
    assert stored.frequencies[stored.power[0, :, 0, 0].argmax()] == pytest.approx(100.5e6 + offset)


@pytest.mark.parametrize("dtype", [[("r", "i1"), ("i", "i1")], [("Imag", ">f4"), ("Real", ">f4")]])
def test_hdf5_compounds_in_an_untidy_file(tmp_path, parts, dtype):
    samples = np.zeros(parts.shape[:-1], dtype)
    for name in samples.dtype.names:
        samples[name] = parts[..., int(name[0].lower() == "i")]
    with h5py.File(tmp_path / "a.dat", "w", userblock_size=1024) as file:
        file["voltages"], file["frequencies"] = samples, [400.0, 401, 402]
        file["frequencies"].attrs["units"] = np.array([b"MHz"])
        file.attrs.update(sample_time=[1e-6], nothing=h5py.Empty("f"), format=np.bytes_(b"\xff"))
        h5py.h5a.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create(h5py.h5s.SCALAR))
    recording, values = read(tmp_path / "a.dat")
    np.testing.assert_array_equal(values, as_complex(parts))
    assert (recording.frequencies[1], recording.sample_time) == (401e6, 1e-6)


def test_hdf5_data_that_are_not_there_are_masked(tmp_path, parts):
    whole = as_complex(parts).astype(np.complex64)
    with h5py.File(tmp_path / "holes.h5", "w") as file:
        dataset = file.create_dataset("voltages", whole.shape, whole.dtype, chunks=(3, 2, 2, 2))
        dataset[:3], dataset[3:6, :2], dataset[6:, :, :, :2] = whole[:3], whole[3:6, :2], 1
    layout = h5py.VirtualLayout((26, 3, 2, 4), whole.dtype)
    for start, name in ((0, "gone.h5"), (8, "holes.h5"), (18, "whole.h5")):
        layout[start : start + 8] = h5py.VirtualSource(name, "voltages", whole.shape)
    with (
        h5py.File(tmp_path / "whole.h5", "w") as file,
        h5py.File(tmp_path / "all.h5", "w") as joined,
    ):
        file["voltages"] = whole
        joined.create_virtual_dataset("voltages", layout)
    holes = whole.copy()
    holes[3:6, 2], holes[6:] = np.nan, np.nan
    with pytest.warns(UserWarning, match="holds no data"):
        np.testing.assert_array_equal(
            read(tmp_path / "holes.h5", slice(1, 3), **BAND)[1], holes[:, 1:]
        )
    with pytest.warns(UserWarning, match="there is no gone.h5"):
        recording, values = read(tmp_path / "all.h5", **BAND)
    np.testing.assert_array_equal(
        values, np.concatenate([whole * np.nan, holes, whole[:2] * np.nan, whole])
    )
    assert [path.name for path in recording.paths] == ["all.h5", "holes.h5", "whole.h5"]


def test_hdf5_compressed_and_still_being_written(tmp_path):
    writer = (
        "import h5py, hdf5plugin, numpy\n"
        "file = h5py.File('a.h5', 'w', libver='latest')\n"
        "ones = numpy.ones((64, 1, 1, 4), 'c8')\n"
        "file.create_dataset('voltages', data=ones, **hdf5plugin.Bitshuffle())\n"
        "file.swmr_mode = True\nprint(flush=True)\ninput()"
    )
    reader = (
        "import gpubeam\nr = gpubeam.open_recording('a.h5', first_frequency=4e8, sample_time=1)"
    )
    reader += "\nprint(next(r.blocks())[0].sum())"
    without = "import sys; sys.modules['hdf5plugin'] = None\n"
    pipes = {"cwd": tmp_path, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", writer], **pipes) as process:
        process.stdout.readline()
        found, refused = (
            subprocess.run([sys.executable, "-c", code], stderr=subprocess.STDOUT, **pipes).stdout
            for code in (reader, without + reader)
        )
        process.communicate("\n")
    assert found == "(256+0j)\n" and "a.h5 needs the HDF5 filter 32008" in refused
