"""A start is good to a nanosecond, from each format that is read to each that is written."""

import dataclasses
from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pytest
from recorders import batches_of, dada, guppi, pcap
from support import ROOT

import gpubeam as gb

SECOND = 1677295545  # 2023-02-25T03:25:45
BAND = "--first-frequency 1e8 --channel-width 1e6"
GIVEN = "--antennas two.csv --directions one.csv --overwrite"


def write_guppi_of_the_day():
    Path("in").write_bytes(guppi(b"\x17" * 512, STT_IMJD=60000, STT_SMJD=12345, STT_OFFS=7e-9))
    return "", 7


def write_guppi_a_year_after_its_sync():
    """A float would round this product of packets and seconds by some nanoseconds."""
    packet = 365 * 86400 * 10**6 + 1
    cards = {"SYNCTIME": SECOND - 365 * 86400, "PKTIDX": packet, "PIPERBLK": 64}
    Path("in").write_bytes(guppi(b"\x17" * 512, **cards))
    return "", 1000


def write_dada():
    keys = {"UTC_START": "2023-02-25-03:25:45.000000002", "PICOSECONDS": 5000, "TSAMP": "1.0"}
    Path("in").write_bytes(dada(b"\x17" * 1024, NANT=2, ORDER="TAFP", OBS_OFFSET=48, **keys))
    return "", 3007


def write_hdf5():
    with h5py.File("in", "w") as file:
        file["voltages"] = np.ones((64, 2, 2, 2), np.complex64)
        file.attrs["start_utc"] = "2023-02-25T03:25:45.000000011"
    return BAND, 11


def write_spead():
    batches = batches_of(np.ones((256, 2, 2, 2, 2), np.int8), first=4 * 10**12 + 1)
    Path("in").write_bytes(pcap(p for batch in batches for heap in batch for p in heap))
    return f"{BAND} --channels 2 --sync-time {SECOND - 10**6}.000000003", 253


def write_bare_samples():
    np.save("in.npy", np.ones((64, 2, 2, 2), np.complex64))
    Path("in.npy").rename("in")
    return f"{BAND} --start-mjd 60000.14288194444450231481", 5


def write_config():
    write_bare_samples()
    Path("time.toml").write_text("start-mjd = 60_000.14288194444450231481")
    return f"{BAND} --config time.toml", 5


@pytest.fixture(autouse=True)
def tables(folder):
    Path("two.csv").write_text("east,north,up\n0,0,0\n1,0,0")
    Path("one.csv").write_text("east,north\n0.2,0.1")


def dada_keys(name):
    text = Path(name).read_bytes()[:4096].rstrip(b"\0").decode()
    return dict(line.split() for line in text.splitlines())


@pytest.mark.parametrize(
    "write",
    [
        write_guppi_of_the_day,
        write_guppi_a_year_after_its_sync,
        write_dada,
        write_hdf5,
        write_spead,
        write_bare_samples,
        write_config,
    ],
)
def test_a_start_reaches_every_output(gpubeam, write):
    flags, nanoseconds = write()
    gpubeam(f"tie in {flags} {GIVEN} -o out.dada")
    keys = dada_keys("out-0000.dada")
    assert keys["UTC_START"] == "2023-02-25-03:25:45"
    assert int(keys["PICOSECONDS"]) == 1000 * nanoseconds
    seconds = (Fraction(keys["MJD_START"]) - 60000) * 86400
    assert abs(seconds - 12345 - Fraction(nanoseconds, 10**9)) < 1e-12

    gpubeam(f"run in {flags} {GIVEN} -o out.h5")
    stored = gb.read_beams("out.h5")
    assert stored.start_time.unix == SECOND + Fraction(nanoseconds, 10**9)
    assert stored.start_mjd == pytest.approx(stored.start_time.mjd, abs=1e-11)
    assert f"03:25:45.{nanoseconds:09d} UTC" in gpubeam("info out.h5").out


def test_each_voltage_file_of_a_rollover_has_its_own_start(gpubeam):
    write_guppi_of_the_day()
    gpubeam(f"tie in {GIVEN} --rollover 25e-6 -o out.dada")
    starts = [dada_keys(f"out.000{n}-0000.dada")["PICOSECONDS"] for n in range(3)]
    assert starts == ["7000", "25007000", "50007000"]


def test_a_simulation_starts_when_it_is_told_to(gpubeam):
    gpubeam("simulate --blocks 1 --start-mjd 60000.14288194444450231481 --overwrite")
    assert str(gb.open_recording("obs.0000.raw").start_time) == "2023-02-25T03:25:45.000000005"


def test_a_program_may_still_replace_the_date():
    recording = gb.open_recording("obs.0000.raw", start_time="2023-02-25T03:25:45.000000005")
    assert recording.start_mjd == pytest.approx(60000 + 12345 / 86400, abs=1e-11)
    moved = dataclasses.replace(recording, start_mjd=60001.5)
    assert str(moved.start_time) == "2023-02-26T12:00:00.000000000"
    with pytest.raises(ValueError, match="give start_time or start_mjd, not both"):
        gb.open_recording("obs.0000.raw", start_time=recording.start_time, start_mjd=60000)


def test_a_stored_file_with_an_exact_start_opens_whole():
    """Two antennas 0.5 m apart saw (1, 1j) at a wavelength of 1 m."""
    stored = gb.read_beams(ROOT / "tests" / "data" / "beams-v1-exact-start.h5")
    assert stored.start_time.isoformat() == "2025-01-01T06:00:00.000000007"
    assert stored.start_mjd == 60676.25 and stored.times.tolist() == [0.25, 0.75]
    np.testing.assert_allclose(stored.power, [[[2, 1]]] * 2, rtol=1e-6)
