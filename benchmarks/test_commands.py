"""What calibrating, flagging and tracking cost on the command line."""

import sys
from pathlib import Path
from statistics import median

import pytest
from cases import AXIS_ORDERS, SKY
from test_workloads import workload

import gpubeam as gb
from gpubeam.geometry.directions import with_up
from gpubeam.geometry.sky import to_equatorial
from gpubeam.io.recordings.guppi.header import format_cards
from gpubeam.io.tables.vectors import COSINES, EQUATORIAL, format_table

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")
RUN = "run obs.0000.raw --instrument chime --time-average 384 --backend native -o x.h5 --overwrite"


def command(line):
    return workload("command", *line.split())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for path in Path().iterdir():
        path.unlink()


def test_calibrate(record):
    def job():
        band = "--channels 1024 --channel-width 1e5"
        command(f"simulate --grid 16,16 {band} --blocks 2 --calibrator 0.2,-0.1,0.1 --faults")
        return command(
            "calibrate obs.0000.raw --antennas antennas.csv --sources sources.csv -o g.h5"
        )

    record("calibrate", job)


def write_chime(n_channels, seconds):
    """Each file of the sequence is a link to one block."""
    chime, sample_format = gb.instrument("chime"), "int4-real-high"
    layout = {"n_pol": 2, "sample_format": sample_format, "axes": AXIS_ORDERS["GUPPI"]}
    voltages = gb.simulate(chime.array, chime.frequencies[:n_channels], 3072, seed=0, **layout)
    cards = {"NANTS": 1024, "OBSNCHAN": 1024 * n_channels, "NBITS": 4, "STT_IMJD": 60676}
    cards |= {"OBSFREQ": 600.0, "OBSBW": 0.390625 * n_channels, "BLOCSIZE": voltages.nbytes}
    Path("block").write_bytes(format_cards(cards) + voltages.tobytes())
    for number in range(round(seconds / chime.sample_time / 3072)):
        Path(f"obs.{number:04d}.raw").unlink(missing_ok=True)
        Path(f"obs.{number:04d}.raw").hardlink_to("block")
    directions = with_up(SKY)
    Path("fixed.csv").write_bytes(format_table("beam", COSINES, SKY))
    Path("sky.csv").write_bytes(
        format_table("beam", EQUATORIAL, to_equatorial(chime.site, directions, 60676.0))
    )


def test_flagging_and_tracking(record):
    """One GPU's 16 channels of CHIME for a second, to 1024 beams, from the page cache."""

    def job():
        write_chime(16, 1.0)
        flags = {"plain": "fixed.csv", "flag": "fixed.csv --flag", "tracked": "sky.csv"}
        rounds = [
            {name: command(f"{RUN} --directions {more}")["seconds"] for name, more in flags.items()}
            for _ in range(6)
        ]
        extra = {
            name: median(times[name] / times["plain"] - 1 for times in rounds)
            for name in ("flag", "tracked")
        }
        return {"plain": median(times["plain"] for times in rounds), **extra}

    record("overheads", job)


def test_memory_while_tracking(record):
    """Samples that are said to be far apart, so that hours go by."""

    def job():
        sizes = []
        for seconds in (0.05, 0.5):
            write_chime(1, seconds)
            sizes.append(command(f"{RUN} --directions sky.csv --sample-time 0.05")["megabytes"])
        return {"short": sizes[0], "long": sizes[1], "hours": 0.5 / 2.56e-6 * 0.05 / 3600}

    record("tracking memory", job)
