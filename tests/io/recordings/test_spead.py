"""SPEAD heaps, written here by the standard: whatever is lost costs only itself."""

import itertools
import socket
import struct
import threading
import time
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from recorders import batches_of, heap_packets, pcap, read, send_and_wait

import gpubeam as gb
from gpubeam.io.recordings.spead import file as spead_file
from gpubeam.io.recordings.spead import order as spead_order
from gpubeam.io.recordings.spead import stream as spead_stream
from gpubeam.io.recordings.spead.packets import is_sound, keep_sound_packets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N_SPECTRA, STEP = 64, 2 * 6 * 64
STATED = {
    "n_antennas": 5,
    "n_channels": 6,
    "first_frequency": 1e9,
    "channel_width": 1e5,
    "block_samples": N_SPECTRA,
}


@pytest.fixture
def voltages(rng):
    return rng.integers(1, 99, (40 * N_SPECTRA, 6, 2, 5, 2), np.int8)


def as_complex(voltages):
    return voltages[..., 0] + 1j * voltages[..., 1]


def flat(batches):
    return [packet for batch in batches for heap in batch for packet in heap]


@pytest.fixture
def captured(tmp_path):
    def capture(packets, **stated):
        (tmp_path / "a").write_bytes(pcap(packets))
        return read(tmp_path / "a", **{"most": 1000} | STATED | stated)

    return capture


def test_heaps_give_their_samples_and_their_time(captured, voltages):
    batches = batches_of(voltages, N_SPECTRA, 2, first=3_600_000, first_channel=1024)
    recording, values = captured(flat(batches), sync_time=1735689600, first_channel=1024)
    np.testing.assert_array_equal(values, as_complex(voltages))
    assert recording.file_format == "spead"
    assert (recording.start_mjd - 60676) * 86400 == pytest.approx(3, abs=1e-6)
    _, some = captured(flat(batches), first_channel=1024, channels=slice(1, 4), most=50)
    np.testing.assert_array_equal(some, as_complex(voltages)[:, 1:4])


@pytest.mark.parametrize("seed", range(8))
def test_lost_partial_late_and_repeated_heaps_cost_only_themselves(captured, voltages, seed):
    rng, expected, timed = np.random.default_rng(seed), as_complex(voltages), []
    has_come = np.ones((40, 2, 5), bool)
    for time_, batch in enumerate(batches_of(voltages, N_SPECTRA, 3, first=10**9)):
        for number, heap in enumerate(batch):
            fate = rng.choice(["kept", "lost", "partial", "late", "repeated"], p=[0.6, *[0.1] * 4])
            fate = "kept" if time_ in (0, 39) else "lost" if time_ in (11, 12, 30) else fate
            has_come[time_, number // 5, number % 5] = fate not in ("lost", "partial")
            delays = {"lost": [], "late": [rng.uniform(0, 9)], "repeated": [0, 3]}.get(fate, [0])
            packets = heap[::-1] if seed % 2 else heap
            timed += [(time_ + delay, packets[fate == "partial" :]) for delay in delays]
            wild = heap_packets(
                2**30 + len(timed), int(rng.integers(2**47)), 1, 0, np.ones(768, "i1")
            )
            timed += [(time_ - 0.5, wild)] * int(rng.random() < 0.05)
    packets = [packet for _, heap in sorted(timed, key=lambda pair: pair[0]) for packet in heap]
    recording, values = captured(packets)
    has_come = has_come.repeat(N_SPECTRA, 0).repeat(3, 1)[:, :, None]
    is_kept = has_come.any(axis=-1, keepdims=True)
    np.testing.assert_array_equal(values, np.where(is_kept, expected * has_come, np.nan))
    n_missing = pytest.approx((is_kept & ~has_come).sum() / 5)
    assert recording.losses() == ((~is_kept).sum(), 0, n_missing)


def test_a_long_outage_keeps_later_samples_at_their_times(captured, voltages):
    batches = batches_of(voltages[:640], N_SPECTRA) + batches_of(
        voltages[640:], N_SPECTRA, first=900 * STEP
    )
    _, values = captured(flat(batches))
    np.testing.assert_array_equal(values[:640], as_complex(voltages[:640]))
    assert np.isnan(values[640 : 900 * N_SPECTRA]).all()
    np.testing.assert_array_equal(values[900 * N_SPECTRA :], as_complex(voltages[640:]))


def test_wild_packets_neither_allocate_nor_skip_ahead(captured, voltages, monkeypatch):
    monkeypatch.setattr(spead_order, "LATE_SECONDS", 0.001)
    batches = batches_of(voltages, N_SPECTRA)
    samples = np.ones(1536, "i1")
    counts = iter(range(10**6, 10**7))
    for number, batch in enumerate(batches):
        batch[:0] = [
            heap_packets(next(counts), number * STEP, 0, 0, samples, size=2**46),
            heap_packets(next(counts), number * STEP, 2**40, 0, samples),
            heap_packets(next(counts), number * STEP, 1, 2**40, samples),
            heap_packets(next(counts), number * STEP, 1, 0, samples[:256]),
            [b"", b"\x53\x04\x02\x06\0\0\xff\xff", b"junk" * 9],
            # One F-engine whose clock is ahead sends far more than the others.
            *(
                heap_packets(next(counts), (1000 + 50 * number + i) * STEP, 4, 0, samples)
                for i in range(50)
            ),
        ]
    with pytest.warns(UserWarning) as caught:
        _, values = captured(flat(batches))
    np.testing.assert_array_equal(values, as_complex(voltages))
    said = " ".join({str(warning.message) for warning in caught})
    assert all(cause in said for cause in ("too large", "feng_id", "outside the band", "far from"))


def test_memory_does_not_grow_with_heaps_that_are_never_due(tmp_path, voltages, monkeypatch):
    monkeypatch.setattr(spead_order, "LATE_SECONDS", 0.001)
    wild = (heap_packets(10**6 + i, 10**9 * i, 4, 0, np.ones(1536, "i1")) for i in range(1, 9000))
    (tmp_path / "a").write_bytes(pcap(flat([*batches_of(voltages, N_SPECTRA), wild])))
    recording = gb.open_recording(tmp_path / "a", **STATED)
    tracemalloc.start()
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(UserWarning)
        n_samples = sum(block.shape[2] for block, _ in recording.blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert n_samples == len(voltages) and peak < 2e6


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"block_samples": 32}, "step by 768, and not by 384; see block_samples and adc_rate"),
        ({"adc_rate": 2.4e6}, "step by 768, and not by 1,536"),
        ({"first_channel": 6}, "no heaps of an F-engine"),
        ({"n_channels": None}, "needs n_channels, first_frequency and channel_width"),
        ({"sample_format": "int16"}, "hold int8"),
    ],
)
def test_a_wrong_description_is_refused(captured, voltages, stated, message):
    with pytest.raises(ValueError, match=message):
        captured(flat(batches_of(voltages, N_SPECTRA)), **stated)


def test_a_capture_in_pcapng(tmp_path, voltages):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<2I", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    content = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    content += block(1, struct.pack("<HHI", 101, 0, 0)) + block(1, struct.pack("<HHI", 1, 0, 0))
    for packet in flat(batches_of(voltages[:640], N_SPECTRA)):
        frame = pcap([packet])[40:]
        content += block(6, struct.pack("<5I", 1, 0, 0, len(frame), len(frame)) + frame)
    (tmp_path / "a").write_bytes(content)
    np.testing.assert_array_equal(read(tmp_path / "a", **STATED)[1], as_complex(voltages[:640]))


def test_a_capture_that_is_cut_short(tmp_path, voltages):
    (tmp_path / "a").write_bytes(pcap(flat(batches_of(voltages, N_SPECTRA)))[:-9])
    with pytest.warns(UserWarning, match="cut short"):
        _, values = read(tmp_path / "a", most=999, **STATED)
    voltages[-N_SPECTRA:, :, :, 4] = 0
    np.testing.assert_array_equal(values, as_complex(voltages))


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("udp://:7148", "an address is as"),
        ("udp://127.0.0.1", "an address is as"),
        ("udp://nowhere:1", "not an IP"),
    ],
)
def test_an_address_must_name_its_host_and_port(address, message):
    with pytest.raises(ValueError, match=message):
        gb.open_recording(address, **STATED)


STOP = struct.pack(
    ">4BHH5Q",
    0x53,
    4,
    2,
    6,
    0,
    5,
    *(1 << 63 | k << 48 | v for k, v in {1: 2**40, 2: 0, 3: 0, 4: 0, 6: 2}.items()),
)


def listen(packets, monkeypatch, **stated):
    """A recording on a free port of 127.0.0.1, and the thread that sends these packets to it.

    The receiver's clock stands still until it has read the last stop heap, so that a sender which
    is held up does not seem to have fallen silent.
    """
    readers, open_reader = [], spead_file.open_reader

    def open_and_note(*arguments):
        readers.append(open_reader(*arguments))
        return readers[0]

    def clock():
        return next(ticks) if readers[0].n_stops == packets.count(STOP) else 0

    ticks = itertools.count(step=0.5)
    monkeypatch.setattr(spead_file, "open_reader", open_and_note)
    monkeypatch.setattr(spead_stream, "time", SimpleNamespace(monotonic=clock, sleep=time.sleep))
    recording, threads = gb.open_recording("udp://127.0.0.1:0", **STATED, **stated), []

    def send(port):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.connect(("127.0.0.1", port))
            for packet in packets:
                send_and_wait(sender, packet)

    def begin(news):
        threads.append(threading.Thread(target=send, args=[int(news.rpartition(":")[2])]))
        threads[0].start()

    recording.listen(begin)
    return recording, threads[0]


def test_a_live_stream_learns_its_start_from_the_first_heaps(voltages, monkeypatch):
    packets = flat(batches_of(voltages, N_SPECTRA, first=1_200_003))
    recording, sender = listen([*packets, STOP], monkeypatch, sync_time=1677295545)
    with recording:
        sender.join()
    assert str(recording.start_time) == "2023-02-25T03:25:46.000002500"


def test_a_live_stream_goes_on_past_one_sender_s_stop(voltages, monkeypatch):
    packets = flat(batches_of(voltages, N_SPECTRA))
    recording, sender = listen([*packets[:50], STOP, *packets[50:], STOP], monkeypatch)
    found = np.concatenate([block for block, _ in recording.blocks()], axis=2)
    sender.join()
    np.testing.assert_array_equal(found.transpose(2, 1, 3, 0, 4), voltages)


def test_wild_sizes_do_not_reach_spead2_from_the_network(voltages, monkeypatch):
    packets, samples = flat(batches_of(voltages[:640], N_SPECTRA)), np.ones(1536, "i1")
    sizes = 2**20 + 1, 2**31, 2**32, 2**47
    wild = [heap_packets(9000 + i, 0, 0, 0, samples, size=n)[0] for i, n in enumerate(sizes)]
    assert [is_sound(packet, 2**20) for packet in (packets[0], *wild)] == [True] + [False] * 4
    with socket.socket(type=socket.SOCK_DGRAM) as end:
        keep_sound_packets(end, 2**20)
        end.bind(("127.0.0.1", 0))
        for packet in (*wild, b"junk" * 9, packets[0]):
            end.sendto(packet, end.getsockname())
        assert end.recv(9000) == packets[0]
    recording, sender = listen([*packets[:70], *wild, *packets[70:], STOP], monkeypatch)
    found = np.concatenate([block for block, _ in recording.blocks()], axis=2)
    sender.join()
    np.testing.assert_array_equal(found.transpose(2, 1, 3, 0, 4), voltages[:640])


def test_heaps_whose_packets_trickle_in_together_are_kept(voltages, monkeypatch):
    whole = voltages[: 2 * N_SPECTRA].transpose(3, 1, 0, 2, 4)
    heaps = [
        heap_packets(1 + 5 * number + antenna, number * STEP, antenna, 0, part[antenna], most=32)
        for number, part in enumerate(np.split(whole, 2, axis=2))
        for antenna in range(5)
    ]
    packets = [packet for together in zip(*heaps, strict=True) for packet in together]
    recording, sender = listen([*packets, STOP], monkeypatch)
    found = np.concatenate([block for block, _ in recording.blocks()], axis=2)
    sender.join()
    np.testing.assert_array_equal(found, whole)


def test_an_engine_that_falls_behind_loses_whole_batches_and_keeps_time(voltages, monkeypatch):
    monkeypatch.setattr(spead_stream, "WAITING_BYTES", 1)
    monkeypatch.setattr(spead_order, "LATE_SECONDS", 0.001)
    with pytest.warns(UserWarning, match="fallen behind"):
        recording, sender = listen([*flat(batches_of(voltages, N_SPECTRA)), STOP], monkeypatch)
        sender.join()
        recording._contents.listener._thread.join()  # The engine reads only when all is over.
        blocks = list(recording.blocks(N_SPECTRA))
    is_kept = np.array([mask is None for _, mask in blocks])
    assert len(blocks) == 40 and 0 < is_kept.sum() < 20
    for number in np.flatnonzero(is_kept):
        found = blocks[number][0].transpose(2, 1, 3, 0, 4)
        np.testing.assert_array_equal(found, voltages[number * N_SPECTRA :][:N_SPECTRA])
    n_dropped = (~is_kept).sum() * N_SPECTRA * 6
    assert recording.losses() == (n_dropped, n_dropped, 0)
