"""SPEAD on 127.0.0.1: 64 antennas of 64 channels, in heaps of 64 kB, to 64 beams.

`run` has one core, for a stream as for a file. This process sends from another.
"""

import os
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from cases import SKY

import gpubeam as gb
from gpubeam.io.tables.vectors import COSINES, POSITION, format_table

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores of Linux"
)
N_ANTENNAS, N_CHANNELS, N_SPECTRA, N_BEAMS, PAYLOAD = 64, 64, 256, 64, 8192
HEAP_BYTES = 4 * N_CHANNELS * N_SPECTRA
BATCH_BYTES = N_ANTENNAS * HEAP_BYTES
CONTENT = np.random.default_rng(0).integers(-30, 30, HEAP_BYTES, np.int8).tobytes()
SOAK_SECONDS = 300


@pytest.fixture(autouse=True)
def telescope(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    positions = gb.AntennaArray.grid((8, 8), (6.3, 8.5)).positions
    Path("antennas.csv").write_bytes(format_table("antenna", POSITION, positions))
    Path("beams.csv").write_bytes(format_table("beam", COSINES, SKY[:N_BEAMS]))
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    monkeypatch.setenv("RUN_CORE", str(min(cores)))
    yield
    os.sched_setaffinity(0, cores)


def start(source, rate, flags):
    """The channels are as wide as makes this rate, in bytes a second, real time."""
    line = f"run {source} --antennas antennas.csv --directions beams.csv --channels {N_CHANNELS} "
    line += f"--first-frequency 6e8 --channel-width {rate / BATCH_BYTES * N_SPECTRA} "
    line += f"--time-average {N_SPECTRA} --overwrite {flags}"
    command = ["taskset", "-c", os.environ["RUN_CORE"], sys.executable, "-m", "gpubeam"]
    return subprocess.Popen(
        [*command, *line.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def header(items):
    pointers = [1 << 63 | key << 48 | value for key, value in items.items()]
    pointers += [0x4300 << 48] * (0x1600 in items)
    return struct.pack(f">4BHH{len(pointers)}Q", 0x53, 4, 2, 6, 0, len(pointers), *pointers)


@contextmanager
def receiver(rate, flags):
    """Gives the process, and a function that sends the next batch at this rate."""
    with (
        start("udp://127.0.0.1:0", rate, flags) as process,
        socket.socket(type=socket.SOCK_DGRAM) as out,
    ):
        out.connect(("127.0.0.1", int(process.stderr.readline().rpartition(b":")[2])))
        rng, began, n_heaps = np.random.default_rng(0), time.perf_counter(), 0
        payloads = {i: memoryview(CONTENT)[i : i + PAYLOAD] for i in range(0, HEAP_BYTES, PAYLOAD)}

        def send(loss=0.0):
            nonlocal n_heaps
            timestamp = n_heaps // N_ANTENNAS * 2 * N_CHANNELS * N_SPECTRA
            for antenna in range(N_ANTENNAS):
                n_heaps += 1
                if (early := began + n_heaps * HEAP_BYTES / rate - time.perf_counter()) > 0.001:
                    time.sleep(early)
                items = {1: n_heaps, 2: HEAP_BYTES, 4: PAYLOAD, 0x1600: timestamp, 0x4101: antenna}
                first = header({**items, 0x4103: 0, 3: 0})  # The offset is the last but one.
                for offset, payload in payloads.items() if rng.random() >= loss else ():
                    out.sendmsg([first[:-14] + offset.to_bytes(6) + first[-8:], payload])

        yield process, send
        out.send(header({1: n_heaps + 1, 2: 0, 3: 0, 4: 0, 6: 2}))
        process.said = b"".join(process.communicate(timeout=60)).decode()


def file_rate():
    """By the summary, which leaves out the start of the program."""
    with open("x.bin", "wb") as file:
        file.writelines([CONTENT] * N_ANTENNAS * 400)
    flags = "--sample-format int8 --n-pol 2 --axes antenna,channel,time,pol --block-samples 256"
    printed = [start("x.bin", 1e8, f"{flags} -o x.h5").communicate()[0] for _ in range(3)]
    os.remove("x.bin")
    return 1e8 * max(float(re.search(rb"(\S+) times real time", text)[1]) for text in printed)


def holds(rate, seconds=20):
    """Whether nothing is lost, over twenty times the data that can wait for the engine."""
    with receiver(rate, "-o x.h5") as (process, send):
        began, n_batches = time.perf_counter(), round(seconds * rate / BATCH_BYTES)
        for _ in range(n_batches):
            send()
        was_on_time = time.perf_counter() - began < 1.02 * seconds
    counts = gb.read_beams("x.h5").counts
    return (
        was_on_time
        and "\nmissing" not in process.said
        and counts.sum() == n_batches * N_CHANNELS * N_SPECTRA
    )


def test_highest_rate(record):
    def job():
        on_file = file_rate()
        shares = (share for share in np.arange(0.8, 0.05, -0.05) if holds(share * on_file))
        return {"file": on_file, "share": next(shares)}

    record("live rate", job)


def test_delay(record):
    def job(n_rows=300):
        sent, came = [], []
        with receiver(1e8, "-o -") as (process, send):

            def read():
                process.stdout.read(4096)
                for _ in range(n_rows):
                    process.stdout.read(4 * N_CHANNELS * N_BEAMS)
                    came.append(time.perf_counter())

            reader = threading.Thread(target=read)
            reader.start()
            for _ in range(n_rows):
                send()
                sent.append(time.perf_counter())
            reader.join(30)
        delays = np.subtract(came, sent)[50:]  # The first rows wait for the start to be settled.
        return {"median": np.median(delays), "most": delays.max()}

    record("live delay", job)


def test_soak(record):
    def job(rate=1e8):
        np.save("gains.npy", np.ones(N_ANTENNAS))
        sizes, per_tenth = [], round(SOAK_SECONDS / 10 * rate / BATCH_BYTES)
        with receiver(rate, "--gains gains.npy --rollover 20 -o x.h5") as (process, send):
            for tenth in range(10):
                for _ in range(per_tenth):
                    send(loss=0.01)
                status = Path(f"/proc/{process.pid}/status").read_text()
                sizes.append(int(re.search(r"VmRSS:\s+(\d+)", status)[1]) * 1.024e-3)
                np.save("new.npy", np.full(N_ANTENNAS, tenth + 2.0))
                os.replace("new.npy", "gains.npy")
        files = [gb.read_beams(path) for path in sorted(Path().glob("x.*.h5"))]
        times = np.concatenate([file.times for file in files])
        np.testing.assert_allclose(times / files[0].time_step, np.arange(10 * per_tenth) + 0.5)
        assert all(file.complete for file in files) and process.said.count("is taken up") >= 9
        return {"first": sizes[1], "last": sizes[-1], "files": len(files)}

    record("live soak", job)
