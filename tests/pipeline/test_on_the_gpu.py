"""The commands on a GPU: the same files as on the CPU, and what crosses the bus for them."""

import os
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from recorders import batches_of, pcap
from reference import assert_close, direct_sum, unit_vectors
from support import ROOT, mpiexec

import gpubeam as gb
from gpubeam.pipeline import aiming

pytestmark = pytest.mark.cuda
CPU = "native" if "native" in gb.available_backends() else "numpy"
ARRAY = gb.AntennaArray.grid((3, 4), (28, 9))
BAND = 4e8 + 500 * np.arange(2)
SAMPLE_TIME = 2e-3  # One pointing of this array then lasts about 4000 samples.
N_SAMPLES, BLOCK = 10240, 2048
SAMPLES = {"n_pol": 2, "sample_format": "int4-real-high"}
DESCRIBED = {
    "first_frequency": 4e8,
    "channel_width": 500,
    "sample_time": SAMPLE_TIME,
    "start_mjd": 60676,
    "sample_format": "int4-real-high",
}
FIXED = {"antennas": ARRAY, "directions": [[0.31, -0.22], [-0.1, 0.4]]}
TRACKED = {"antennas": ARRAY, "directions": "sky.csv", "site": (-30.7, 21.4, 1000)}
RARELY = {"pointing_interval": 8}  # s, which makes three pointings


@pytest.fixture
def voltages(tmp_path, monkeypatch):
    """They are in x.npy too. A tone and some lost samples lie past the rows that set the levels."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpubeam.pipeline.stream.block_length", lambda *_: BLOCK)
    packed = gb.simulate(ARRAY, BAND, N_SAMPLES, seed=3, **SAMPLES)
    packed[6144:6400, 1] = gb.encode_samples(5 * 1j ** np.arange(256), "int4-real-high")[
        :, None, None
    ]
    packed[8300:8500, 0] = 0
    np.save("x.npy", packed)
    Path("sky.csv").write_text("name,ra,dec\nup,120,-20\ndown,300,60\nother,135,-45\n")
    return packed


@pytest.fixture
def gpu(request):
    """The double, unless there is a GPU."""
    if "cuda" not in gb.available_backends():
        request.getfixturevalue("double")
    pytest.importorskip("cupy")


def lend(blocks, **layout):
    return gb.Recording.from_blocks(
        blocks, frequencies=BAND, sample_time=SAMPLE_TIME, start_mjd=60676, **SAMPLES, **layout
    )


def on_both(task, suffix, **options):
    return [
        task("x.npy", f"{backend}{suffix}", backend=backend, **DESCRIBED, **options)
        for backend in ("cuda", CPU)
    ]


def split_file(path):
    """Its header and its bytes."""
    content = path.read_bytes()
    if path.suffix == ".dada":
        return content[:4096], np.frombuffer(content, np.int8, offset=4096).astype(int)
    end = content.index(b"HEADER_END") + len(b"HEADER_END")
    return content[:end], np.frombuffer(content, np.uint8, offset=end).astype(int)


def assert_same_bytes(files, others):
    for path, other in zip(files, others, strict=True):
        header, found = split_file(path)
        other_header, expected = split_file(other)
        assert header == other_header and len(found) == len(expected) > 0
        assert np.abs(found - expected).max() <= 1 and np.mean(found != expected) < 0.01


@pytest.mark.parametrize(
    ("task", "suffix", "options"),
    [
        (gb.run, ".fil", {"bits": 8, "time_average": 32}),
        (
            gb.run,
            ".fil",
            {"bits": 8, "time_average": 32, "polarization": "stokes", "split_products": True},
        ),
        (gb.run, ".fil", {"bits": 8, "time_average": 8, "upchannelize": 4, "rollover": 9}),
        (gb.tie, ".dada", {}),
    ],
    ids=["powers", "stokes", "fine channels in stretches", "voltages"],
)
def test_flagged_and_tracked_bytes_are_those_of_the_cpu(gpu, voltages, task, suffix, options):
    mask = np.ones((N_SAMPLES, 2), bool)
    mask[:2500, 0] = False  # So this channel's levels are measured late.
    with pytest.warns(UserWarning, match="masked while so: down"):
        there, here = on_both(task, suffix, flag=True, mask=mask, **TRACKED, **options)
    assert there.backend == "cuda" and there.tally == here.tally and here.tally.n_flagged >= 456
    assert there.n_clipped == here.n_clipped
    names = sorted(Path().glob("cuda*"))
    assert_same_bytes(names, sorted(Path().glob(f"{CPU}*")))
    for name in names:
        assert (np.ptp(split_file(name)[1]) == 0) == ("-0001" in name.name)


@pytest.mark.parametrize("time_average", [64, N_SAMPLES], ids=["short rows", "several pointings"])
def test_flagged_and_tracked_floats_are_those_of_the_cpu(gpu, voltages, time_average):
    with pytest.warns(UserWarning, match="masked while so: down"):
        on_both(gb.run, ".h5", flag=True, time_average=time_average, **TRACKED)
    there, here = gb.read_beams("cuda.h5"), gb.read_beams(f"{CPU}.h5")
    assert_close(there.power, here.power)
    assert len(here.pointings) > 2 and not there.power[..., 1].any()
    for name in ("counts", "times", "pointings", "pointing_times"):
        assert np.array_equal(getattr(there, name), getattr(here, name))


def test_blocks_that_are_joined_on_the_gpu_give_the_cpu_s_results(gpu, gpubeam):
    """GUPPI's blocks are short, and time is not their first axis."""
    given = {"antennas": "antennas.csv", "flag": True}
    found = [
        gb.localize_recording("obs.0000.raw", on=(0.002, 0.003), dm=2, backend=backend, **given)
        for backend in ("cuda", CPU)
    ]
    assert found[0].tally == found[1].tally
    assert found[0].position.snr == pytest.approx(found[1].position.snr, rel=1e-4)
    gpubeam("simulate --grid 3,4 --channels 2 --blocks 7 --calibrator 0.1,0.5,0.3 --overwrite")
    there, here = (
        gb.calibrate_recording("obs.0000.raw", sources=[0.1, 0.5], backend=backend, **given)
        for backend in ("cuda", CPU)
    )
    assert_close(there.calibration.gains, here.calibration.gains, 1e-4)


class Meter(gb.Progress):
    """Notes the double's counts after each block is written."""

    def __init__(self, double):
        self._double = double
        self.counts = []

    def advance(self, amount, tally=None):
        self.counts.append(self._double.events.copy())


@pytest.mark.parametrize(
    ("task", "output", "options", "row_bytes"),
    [(gb.run, "a.fil", {"bits": 8, "time_average": 4}, 1), (gb.tie, "a.dada", {}, 16)],
    ids=["run", "tie"],
)
def test_each_byte_is_uploaded_once_and_only_bytes_come_back(
    double, voltages, monkeypatch, task, output, options, row_bytes
):
    """`row_bytes` are written for each sample in time."""
    from gpubeam.backends.cuda.conveyor import CudaConveyor

    monkeypatch.setattr(CudaConveyor, "_pinned_copy", None)  # The reader fills pinned memory.
    options |= {"backend": "cuda", "flag": True, "self_check": False, **FIXED, **DESCRIBED}
    np.save("twice.npy", np.concatenate([voltages, voltages]))
    counts = []
    for name in ("x.npy", "twice.npy"):
        double.events.clear()
        task(name, output, overwrite=True, **options)
        counts.append(double.events.copy())
    more = counts[1] - counts[0]
    n_flags = N_SAMPLES * len(BAND)
    # The rows that flags have emptied go up again, as a mask for the quantizer.
    assert voltages.nbytes <= more["bytes uploaded"] <= voltages.nbytes + n_flags / 2
    # The flags come back too, to be counted; and the rows' counts.
    assert more["bytes downloaded"] <= N_SAMPLES * row_bytes + 3.1 * n_flags
    assert more["quantize_by_scale"] == N_SAMPLES // BLOCK and more["pageable copy"] <= 2


@pytest.mark.parametrize("flag", [False, True])
def test_blocks_and_masks_that_are_lent_on_the_gpu_are_not_uploaded(double, voltages, rng, flag):
    mask = rng.random((N_SAMPLES, 2)) < 0.9
    blocks = [(voltages[i : i + 512], mask[i : i + 512]) for i in range(0, N_SAMPLES, 512)]
    options = {"time_average": 64, "flag": flag, **FIXED}
    meter = Meter(double)
    there = lend([tuple(map(double.asarray, block)) for block in blocks])
    summary = gb.run(there, "there.h5", backend="cuda", progress=meter, **options)
    assert meter.counts[-1]["bytes uploaded"] == meter.counts[0]["bytes uploaded"]
    assert summary.tally == gb.run(lend(blocks), "here.h5", backend=CPU, **options).tally
    assert_close(gb.read_beams("there.h5").power, gb.read_beams("here.h5").power)


@pytest.mark.parametrize("flag", [False, True])
def test_a_pinned_ring_is_uploaded_before_its_owner_has_it_back(double, voltages, flag):
    def ring():
        slot = double.empty_pinned(voltages[:512].shape, np.uint8)
        for start in range(0, 4096, 512):
            slot[...] = voltages[start : start + 512]
            yield slot
        slot[...] = 0x77

    options = {"time_average": 64, "flag": flag, **FIXED}
    gb.run(lend(ring()), "there.h5", backend="cuda", **options)
    gb.run(lend(ring()), "here.h5", backend=CPU, **options)
    assert_close(gb.read_beams("there.h5").power, gb.read_beams("here.h5").power)


def test_a_block_on_another_gpu_is_refused(double, voltages):
    with double.Device(1):
        block = double.asarray(voltages[:64])
    with pytest.raises(ValueError, match="a block is on GPU 1.*device=1"):
        gb.run(lend([block]), "a.h5", backend="cuda", flag=True, **FIXED)


def note_calls(monkeypatch, order, owner, name):
    call = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (order.append(name), call(*a, **k))[1])


def test_a_file_s_blocks_are_uploaded_computed_and_written_side_by_side(
    double, voltages, monkeypatch
):
    from gpubeam.backends.cuda.conveyor import CudaConveyor
    from gpubeam.pipeline import output, reading

    has_block = reading._ReadAhead.has_block

    def with_a_quick_reader(reader):
        reader._look(None)
        return has_block(reader)

    order, queued = [], []
    monkeypatch.setattr(reading._ReadAhead, "has_block", with_a_quick_reader)
    note_calls(monkeypatch, order, CudaConveyor, "send")
    note_calls(monkeypatch, order, gb.Beamformer, "process")
    note_calls(monkeypatch, order, output.Output, "append")

    class Watcher(gb.Progress):
        def advance(self, amount, tally=None):
            conveyor = CudaConveyor(0)
            queued.append([bool(s.queue.work) for s in (conveyor._uploading, conveyor._computing)])

    options = {"bits": 8, "time_average": 4, "progress": Watcher(), **FIXED, **DESCRIBED}
    gb.run("x.npy", "a.fil", backend="cuda", **options)
    assert order[:9] == ["send", "send", "process", *["send", "process", "append"] * 2]
    # The double runs only what is waited for, so writing waited for no later block.
    assert queued == [[True, True]] * 4 + [[False, False]]


def test_a_stream_s_rows_are_written_before_its_next_block_comes(double, voltages, monkeypatch):
    """The pipe's next block is sent only when the last one's rows are out."""
    reading_end, writing_end = os.pipe()
    blocks = [voltages[start : start + 64].tobytes() for start in range(0, 256, 64)]
    stop = threading.Event()
    patience = threading.Timer(60, stop.set)

    class Sender(gb.Progress):
        def start(self, total, what=""):
            self.advance(0)

        def advance(self, amount, tally=None):
            os.write(writing_end, blocks.pop(0)) if blocks else os.close(writing_end)

    options = {"file_format": "binary", "n_channels": 2, "n_pol": 2, **FIXED, **DESCRIBED}
    with open(reading_end) as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        patience.start()
        summary = gb.run("-", "a.h5", backend="cuda", progress=Sender(), stop=stop, **options)
        patience.cancel()
    assert summary.complete and summary.shape[0] == 256


@pytest.mark.parametrize("failing", ["reader", "upload", "engine", "quantizer"])
def test_a_failure_keeps_every_row_before_it(double, voltages, monkeypatch, failing):
    from gpubeam.backends.cuda.conveyor import CudaConveyor
    from gpubeam.backends.cuda.quantizer import DeviceScale

    options = {"backend": "cuda", "self_check": False, "bits": 8, "time_average": 4}
    options |= FIXED | DESCRIBED
    gb.run("x.npy", "whole.fil", **options)
    # The first block's rows are measured on the host, so the quantizer starts with the second.
    owner, name, n_good = {
        "reader": (CudaConveyor, "pin", 3),
        "upload": (CudaConveyor, "send", 3),
        "engine": (gb.Beamformer, "process", 3),
        "quantizer": (DeviceScale, "quantize", 2),
    }[failing]
    call, calls = getattr(owner, name), []

    def fail_at_last(*arguments, **keywords):
        calls.append(None)
        if len(calls) > n_good:
            raise MemoryError("no room")
        return call(*arguments, **keywords)

    monkeypatch.setattr(owner, name, fail_at_last)
    with pytest.raises(MemoryError, match="what came before is in"):
        gb.run("x.npy", "a.fil", **options)
    _, kept = split_file(min(Path().glob("a*.fil")))
    assert np.array_equal(kept, split_file(Path("whole-0000.fil"))[1][: 3 * BLOCK // 4 * 2])


@pytest.mark.parametrize(("task", "output"), [(gb.run, "a.h5"), (gb.tie, "a.dada")])
def test_each_pointing_is_prepared_a_block_early_and_on_another_thread(
    each_backend, voltages, monkeypatch, task, output
):
    engine = gb.Beamformer if task is gb.run else gb.TiedArrayBeamformer
    prepare_directions, threads, order = engine._prepare_directions, [], []

    def note_thread(*arguments):
        threads.append(threading.current_thread())
        return prepare_directions(*arguments)

    aim = aiming.Aimer.aim

    def note_aim(aimer, row):
        order.append("ready" if row in aimer._coming else "late")
        return aim(aimer, row)

    monkeypatch.setattr(engine, "_prepare_directions", note_thread)
    monkeypatch.setattr(aiming.Aimer, "aim", note_aim)
    Path("sky.csv").write_text("ra,dec\n120,-20\n")
    task("x.npy", output, backend=each_backend.backend, **TRACKED, **RARELY, **DESCRIBED)
    assert order == ["late", "ready", "ready"] and len(threads) == 3
    assert not any(thread.is_alive() for thread in threads)


@pytest.mark.parametrize("kind", ["fortran", "hdf5", "big-endian"])
def test_other_ways_of_storing_reach_the_gpu_whole(gpu, voltages, kind):
    values = gb.decode_samples(voltages[:2500], "int4-real-high").astype(np.complex64)
    with h5py.File("hdf5", "w") as file:
        file["voltages"] = values
    for name, stored in (
        ("fortran", np.asfortranarray(values)),
        ("big-endian", values.astype(">c8")),
    ):
        with open(name, "wb") as file:
            np.save(file, stored)
    options = {"time_average": 50, **FIXED, **DESCRIBED, "sample_format": "complex"}
    gb.run(kind, "a.h5", backend="cuda", **options)
    sky = unit_vectors(FIXED["directions"])
    expected, _ = direct_sum(ARRAY, BAND, values, directions=sky, time_average=50)
    assert_close(gb.read_beams("a.h5").power, expected)


@pytest.mark.parametrize("flag", ["", "--flag"])
def test_a_gap_in_a_recording_is_not_uploaded(double, gpubeam, flag):
    content = Path("obs.0000.raw").read_bytes()
    block_bytes = len(content) // 6
    Path("gap.raw").write_bytes(content[:block_bytes] + content[4 * block_bytes :])
    line = f"--antennas antennas.csv --time-average 48 --overwrite {flag}"
    gpubeam(f"run gap.raw {line} --backend {CPU} -o here.h5")
    uploaded = []
    for name in ("obs.0000.raw", "gap.raw"):
        double.events.clear()
        gpubeam(f"run {name} {line} --backend cuda --no-self-check -o there.h5")
        uploaded.append(double.events["bytes uploaded"])
    assert uploaded[0] - uploaded[1] > 2.5 * block_bytes
    there, here = gb.read_beams("there.h5"), gb.read_beams("here.h5")
    assert_close(there.power, here.power)
    assert np.array_equal(there.counts, here.counts) and not here.counts[8:32].any()


def test_ranks_on_gpus_write_the_bytes_of_one_cpu(double, gpubeam):
    line = "tie obs.0000.raw --antennas antennas.csv --directions beams.csv --flag"
    gpubeam(f"{line} --backend {CPU} -o here.dada")
    prelude = (
        f"sys.path.append({str(ROOT / 'tests' / 'cuda')!r}); import fake_cupy; "
        "sys.modules.update(fake_cupy.MODULES)"
    )
    result = mpiexec(2, f"{line} --backend cuda --no-self-check -o there.dada", prelude)
    assert result.returncode == 0, result.stderr
    assert_same_bytes(sorted(Path().glob("there*")), sorted(Path().glob("here*")))


def test_short_blocks_share_the_flagger_s_directions_and_they_follow_the_source(
    voltages, monkeypatch
):
    set_directions, given = gb.Flagger.set_directions, []

    def note(flagger, directions):
        given.append(directions)
        set_directions(flagger, directions)

    monkeypatch.setattr("gpubeam.pipeline.stream.block_length", lambda *_: 256)
    monkeypatch.setattr(gb.Flagger, "set_directions", note)
    Path("sky.csv").write_text("ra,dec\n120,-20\n")
    gb.run(lend([voltages]), "a.h5", backend=CPU, flag=True, **TRACKED)
    pointings = gb.read_beams("a.h5").pointings
    assert 3 <= len(given) < N_SAMPLES // 256 // 4 < len(pointings)
    one_step = np.linalg.norm(given[1] - given[0])
    for end in (0, -1):
        assert np.linalg.norm(given[end] - pointings[end]) < 0.55 * one_step


def test_heaps_are_put_straight_into_pinned_memory(double, rng, tmp_path, monkeypatch):
    from gpubeam.backends.cuda.conveyor import CudaConveyor

    pytest.importorskip("spead2")
    monkeypatch.setattr(CudaConveyor, "_pinned_copy", None)
    samples = rng.integers(-99, 99, (12 * 64, 2, 2, 12, 2), np.int8)
    packets = [packet for batch in batches_of(samples, 64) for heap in batch for packet in heap]
    (tmp_path / "a.pcap").write_bytes(pcap(packets))
    options = {"n_channels": 2, "first_frequency": 4e8, "channel_width": 500, "block_samples": 64}
    gb.run(tmp_path / "a.pcap", tmp_path / "a.h5", backend="cuda", **options, **FIXED)
    sky = unit_vectors(FIXED["directions"])
    expected, _ = direct_sum(ARRAY, BAND, samples @ [1, 1j], directions=sky)
    assert_close(gb.read_beams(tmp_path / "a.h5").power, expected)
