"""Streams in and out, and runs that go on: new files, new gains and several ranks."""

import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from recorders import batches_of, pcap, send_and_wait
from reference import assert_close, phasors
from support import free_ports, mpiexec

import gpubeam as gb

BEAMS = "--antennas antennas.csv --directions beams.csv --time-average 64"
BARE = "--sample-format complex --channels 1 --n-pol 1 --first-frequency 4e8 --channel-width 1e6"
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def start(line, **options):
    return subprocess.Popen([sys.executable, "-m", "gpubeam", *line.split()], **PIPES | options)


def parse(header):
    return dict(line.split(None, 1) for line in header.rstrip(b"\0").decode().splitlines())


@pytest.fixture
def whole(gpubeam):
    gpubeam(f"run obs.0000.raw {BEAMS} -o whole.h5")
    return gb.read_beams("whole.h5")


def test_a_recording_through_pipes_gives_the_beams_of_the_file(whole):
    with start(f"run - {BEAMS} -o -") as process:
        out, err = process.communicate(Path("obs.0000.raw").read_bytes(), timeout=60)
    keys = parse(out[:4096])
    shape = -1, int(keys["NCHAN"]), int(keys["NBEAM"])
    assert_close(np.frombuffer(out[4096:], "<f4").reshape(shape), whole.power, 1e-6)
    assert (keys["UTC_START"], keys["NBIT"]) == ("2025-01-01-00:00:00", "32")
    assert [float(keys[k]) for k in ("FREQ", "BW", "TSAMP")] == pytest.approx(
        [410.78125, 1.953125, 163.84]
    )
    assert process.returncode == 0 and b"standard output, 36" in err


def test_a_reader_that_goes_away_ends_the_run_quietly(folder):
    with start(f"run obs.0000.raw {BEAMS} --time-average 1 --bits 8 -o -") as process:
        assert parse(process.stdout.read(4096))["NBIT"] == "8"
        process.stdout.close()
        said = process.stderr.read()
    assert process.returncode == 0 and b"error" not in said.lower() and b"speed" not in said


def test_a_terminal_is_refused(folder):
    ends = pty.openpty()
    with start(f"run obs.0000.raw {BEAMS} -o -", stdout=ends[1]) as process:
        assert b"is a terminal" in process.communicate(timeout=60)[1]
    for end in ends:
        os.close(end)


def test_rows_come_at_once_and_changed_files_are_taken_up(folder):
    def replace(name, write):
        with open("new", "wb") as file:
            write(file)
        os.replace("new", name)

    def rows():
        """A change is seen after a block, and so holds for the one after that."""
        for _ in range(2):
            process.stdin.write(np.ones((64, 12), np.complex64).tobytes())
            process.stdin.flush()
            row = np.frombuffer(process.stdout.read(4), "<f4").item()
        return row

    np.save("g.npy", np.ones(12))
    Path("beams.csv").write_text("east,north\n0,0")
    with start(f"run - {BEAMS} {BARE} --gains g.npy -o -") as process:
        process.stdout.read(4096)
        found = [rows()]
        for gains in (np.full(12, 2.0), np.ones(5), np.full(12, np.nan)):
            replace("g.npy", lambda file, gains=gains: np.save(file, gains))
            found.append(rows())
        for table in (b"east,north\n0,0\n0.1,0", b"east,north\n0.2,0.1"):
            replace("beams.csv", lambda file, table=table: file.write(table))
            found.append(rows())
        said = process.communicate(timeout=60)[1].decode()
    positions = np.loadtxt("antennas.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    moved = abs(phasors(positions, 4e8, gb.direction_grid([0.2], [0.1])).sum()) ** 2 / 3
    assert found == pytest.approx([12, 48, 48, 48, 48, moved], rel=1e-5)
    assert said.count("is taken up") == 2 and said.count("the old values stay") == 3


def test_an_output_rolls_over_with_no_row_lost_or_repeated(gpubeam, whole):
    for suffix in ("h5", "fil"):
        gpubeam(f"run obs.0000.raw {BEAMS} --rollover 0.0016 -o a.{suffix}")
    parts = [gb.read_beams(path) for path in sorted(Path().glob("a.*.h5"))]
    assert [len(part.times) for part in parts] == [10, 10, 10, 6] and all(p.complete for p in parts)
    for name in ("power", "times", "counts"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name)
        )
    assert "00:00:00.00327" in gpubeam("info a.0002.h5").out
    content = Path("a.0002-0000.fil").read_bytes()
    first_time = np.frombuffer(content, "<f8", 1, content.index(b"tstart") + 6).item()
    assert (first_time - 60676) * 86400 == pytest.approx(20 * whole.time_step, abs=1e-6)
    assert content.endswith(whole.power[20:30, ::-1, 0].tobytes())
    Path("a.0000.h5").unlink()
    assert "a.0001.h5 exists" in gpubeam(f"run obs.0000.raw {BEAMS} --rollover 1 -o a.h5", 1).err


def test_a_line_of_status_comes_without_a_terminal(gpubeam, monkeypatch):
    monkeypatch.setattr("gpubeam.cli.messages.STATUS_SECONDS", 0)
    np.save("mask.npy", np.broadcast_to(np.arange(5) > 0, (2304, 5)))
    said = gpubeam(f"run obs.0000.raw {BEAMS} --mask mask.npy -o a.h5").err
    assert "times real time; 20.00% masked, 0.00% dropped" in said


def test_three_ranks_parts_equal_one_process_s_output(gpubeam):
    line = "run obs.0000.raw --antennas antennas.csv --time-average 48"
    gpubeam(f"{line} -o one.h5")
    Path("set").mkdir()
    result = mpiexec(3, f"{line} --parts -o set/many.h5")
    assert result.returncode == 0, result.stderr
    shutil.move("set", "moved")
    one, many = gb.read_beams("one.h5"), gb.read_beams("moved/many.h5")
    assert_close(many.power, one.power, 1e-6)
    for name in ("frequencies", "times", "counts"):
        np.testing.assert_array_equal(getattr(many, name), getattr(one, name))
    with h5py.File("moved/many.h5") as file:
        assert file["power"].is_virtual
    burst = "--on 0.002,0.003 --dm 2"
    assert gpubeam(f"localize moved/many.h5 {burst}").out == gpubeam(f"localize one.h5 {burst}").out
    gpubeam("plot moved/many.h5")
    Path("moved/many.part0001.h5").unlink()
    with pytest.raises(ValueError, match="lacks its part many.part0001.h5"):
        gb.read_beams("moved/many.h5")


def test_rows_are_gathered_in_pieces(whole):
    prelude = "import gpubeam.pipeline.ranks as ranks; ranks.MESSAGE_BYTES = 1001"
    assert mpiexec(2, f"run obs.0000.raw {BEAMS} -o many.h5", prelude).returncode == 0
    assert_close(gb.read_beams("many.h5").power, whole.power, 1e-6)


def test_beams_of_a_lossy_capture_are_the_direct_sum_over_what_arrived(gpubeam, rng):
    voltages = rng.integers(-50, 50, (2048, 5, 2, 12, 2), np.int8)
    has_come = rng.random((8, 12)) < 0.8
    has_come[3], batches = False, batches_of(voltages)
    order = sorted(np.argwhere(has_come), key=lambda place: place[0] + rng.uniform(0, 3))
    Path("a.pcap").write_bytes(pcap(packet for t, a in order for packet in batches[t][a]))
    band = "--channels 5 --first-frequency 410e6 --channel-width 390625"
    printed = gpubeam(f"run a.pcap {BEAMS} {band} -o a.h5").out
    stored = gb.read_beams("a.h5")
    weights = np.conj(
        [phasors(stored.array.positions, f, stored.directions) for f in stored.frequencies]
    )
    arrived = (voltages @ [1, 1j]) * has_come.repeat(256, axis=0)[:, None, None]
    power = np.abs(np.einsum("tcpa,cba->tcpb", arrived, weights)) ** 2 / 12
    assert_close(stored.power, power.reshape(32, 64, 5, 2, -1).mean(axis=(1, 3)))
    assert stored.counts[:, 0].tolist() == [64] * 12 + [0] * 4 + [64] * 16
    assert f"{(~has_come).sum() / 96 - 1 / 8:.2%} of the antennas' samples" in printed


@pytest.mark.parametrize("n_ranks", [1, 2])
@pytest.mark.slow
def test_a_simulated_stream_gives_the_beams_of_the_file(gpubeam, n_ranks):
    scene = "simulate --grid 3,4 --channels 4 --blocks 8 --sample-format int8 --overwrite"
    gpubeam(scene)
    gpubeam(f"run obs.0000.raw {BEAMS} -o file.h5")
    address = f"127.0.0.1:{free_ports(n_ranks)}"
    with start(f"{scene} --send {address} --streams {n_ranks} --rate 5e5") as sender:
        assert b"waiting for a listener" in sender.stderr.readline()
        result = mpiexec(n_ranks, f"run udp://{address} --config stream.toml {BEAMS} -o live.h5")
    assert result.returncode == sender.returncode == 0, result.stderr
    file, live = gb.read_beams("file.h5"), gb.read_beams("live.h5")
    assert_close(live.power, file.power, 1e-6)
    assert live.start_mjd == file.start_mjd and live.complete


@pytest.mark.slow
def test_a_stream_is_calibrated_and_searched_as_its_file_is(gpubeam):
    site = "--site -30.7,21.4,1000"
    scene = "simulate --grid 3,4 --channels 2 --blocks 4 --sample-format int8 --overwrite"
    scene += f" --source 8:30:00,-50:00:00 {site} --on 0.001,0.003 --dm 0 --power 1"
    gpubeam(scene)

    def from_stream(line):
        address = f"127.0.0.1:{free_ports(1)}"
        with start(f"{scene} --send {address} --rate 5e5") as sender:
            assert b"waiting for a listener" in sender.stderr.readline()
            printed = gpubeam(f"{line} udp://{address} --config stream.toml")
            sender.kill()
        return printed

    line = f"calibrate --antennas antennas.csv {site} --sources target.csv"
    gpubeam(f"{line} -o file.h5 obs.0000.raw")
    from_stream(f"{line} -o live.h5")
    with h5py.File("file.h5") as file, h5py.File("live.h5") as live:
        assert_close(live["gains"][()], file["gains"][()], 1e-4)

    line = f"localize --antennas antennas.csv {site} --on 0.001,0.003 --off 0,0.001 --json"
    file, live = json.loads(gpubeam(f"{line} obs.0000.raw").out), json.loads(from_stream(line).out)
    assert live["direction"] == pytest.approx(file["direction"], abs=1e-5)


def test_a_signal_ends_a_silent_stream_and_keeps_its_rows(folder, rng):
    batches = batches_of(rng.integers(-9, 9, (2048, 1, 2, 12, 2), np.int8))
    line = f"run udp://127.0.0.1:0 {BEAMS} --channels 1 --first-frequency 4e8 --channel-width 1e4"
    with (
        start(f"{line} --rollover 0.2048 -o a.h5") as process,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        sender.connect(("127.0.0.1", int(process.stderr.readline().rpartition(b":")[2])))
        for packet in (packet for batch in batches for heap in batch for packet in heap):
            send_and_wait(sender, packet)
        deadline = time.monotonic() + 30
        while not Path("a.0000.h5").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        said = process.communicate(timeout=30)[1]
    assert process.returncode == 143 and b"interrupted; what was computed is in a.0000.h5" in said
    assert gb.read_beams("a.0000.h5").counts.tolist() == [[64]] * 32
