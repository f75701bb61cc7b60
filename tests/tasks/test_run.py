"""The pipeline as a Python program uses it, and what it makes of odd bands and long files."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import assert_close

import gpubeam as gb

RUN = "run a.h5 --antennas antennas.csv --directions beams.csv --time-average 8"


def test_run_gives_the_beams_of_a_loop_over_blocks(folder):
    summary = gb.run("obs.0000.raw", "a.h5", antennas="antennas.csv", time_average=500)
    assert summary.shape == (4, 5, 6, 8) and summary.n_left_over == 304
    stored, recording = gb.read_beams("a.h5"), gb.open_recording("obs.0000.raw")
    engine = gb.Beamformer(
        stored.array, recording.frequencies, time_average=500, **recording.layout
    )
    power = [engine.process(voltages, mask=mask) for voltages, mask in recording.blocks(100)]
    assert_close(np.concatenate(power), stored.power)
    with pytest.raises(ValueError, match="a.h5 exists; give overwrite=True"):
        gb.run("obs.0000.raw", "a.h5", antennas="antennas.csv")


def test_info_and_plan_take_a_recording(gpubeam):
    printed = gpubeam("info obs.0000.raw").out
    assert "5, from 410 to 411.5625 MHz" in printed and "2025-01-01 00:00:00.000000" in printed
    assert "at 411.562 MHz" in gpubeam("plan obs.0000.raw --antennas antennas.csv").out
    line = "run obs.0000.raw --antennas antennas.csv --overwrite -o a.h5"
    assert "larger than the input: 8 times its size, 2.21 MB" in gpubeam(line).out
    assert "larger" not in gpubeam(f"{line} --time-average 8").out
    assert "288×5×6×8" in gpubeam("info a.h5").out


def save(frequencies, **attributes):
    with h5py.File("a.h5", "w") as file:
        file["voltages"] = np.ones((16, len(frequencies), 1, 12), np.complex64)
        file["frequencies"] = frequencies
        file.attrs.update(attributes)


def test_an_average_across_a_gap_is_named(gpubeam):
    band = np.array([150.0, 150.1, 150.2, 220.0, 220.1, 220.2]) * 1e6
    save(band, channel_width=1e5)
    assert gpubeam(f"{RUN} --channel-average 3 -o three.h5").err == ""
    (warning,) = gpubeam(f"{RUN} --channel-average 2 -o two.h5").err.splitlines()
    assert "gap from 150.2 to 220 MHz" in warning
    assert "only how far apart" in gpubeam(f"{RUN} --channel-average 3 -o three.fil").err
    with pytest.warns(UserWarning, match="channel_average=2 averages across the gap"):
        gb.Beamformer(gb.AntennaArray.line(2, 1), band, channel_average=2)


def test_frequencies_in_float32_are_even_to_their_precision(gpubeam):
    band = (1400e6 + 12207.03125 * np.arange(8)).astype(np.float32)
    assert np.ptp(np.diff(band)) > 0.01 * 12207
    save(band, sample_time=1 / 12207.03125)
    gpubeam(f"{RUN} --upchannelize 2 -o out.fil")
    save(np.delete(band, 3), sample_time=1 / 12207.03125)
    assert "evenly spaced" in gpubeam(f"{RUN} -o other.fil", 1).err


def test_a_long_file_is_drawn_in_pieces_and_keeps_a_burst(gpubeam, monkeypatch):
    save(400e6 + 1e5 * np.arange(64), channel_width=1e5)
    Path("beams.csv").write_text("east,north\n0,0\n")
    gpubeam(f"{RUN} -o out.h5")
    with h5py.File("out.h5", "r+") as file:
        for name in ("power", "counts", "times"):
            file[name].resize(400_000, axis=0)
        file["times"][:] = np.arange(400_000.0)
        file["power"][123_456, 7], file["counts"][123_456] = 1000, 1
    drawn = []
    monkeypatch.setattr("gpubeam.tasks.plot.plot_waterfall", lambda *a, **_: drawn.extend(a))
    tracemalloc.start()
    gpubeam("plot out.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times, frequencies, power = drawn
    row, channel = np.unravel_index(np.nanargmax(power), power.shape)
    assert abs(times[row] - 123_456) < 200 and frequencies[channel] == 400.7e6
    assert power[row, channel] == 1000 and peak < 400_000 * 64 * 12 / 2
