"""The commands' work as functions: on a ring buffer, with arrays for files, and as the commands."""

import json
import signal
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, direct_sum, noise, random_samples, unit_vectors
from support import mpiexec

import gpubeam as gb

RAW = "obs.0000.raw"
ARRAY = gb.AntennaArray.grid((3, 5), (0.4, 0.3))
BAND = np.array([6.0e8, 6.01e8, 6.02e8])
SKY = unit_vectors([[0.31, -0.22], [-0.1, 0.4]])
LAYOUT = {"frequencies": BAND, "sample_time": 1e-6, "n_pol": 2, "sample_format": "int4-real-high"}


def ring(packed, mask=None, length=50, put=np.array):
    """Lends one buffer again and again, and spoils it at the end."""
    voltages, keep = put(packed[:length]), put(np.ones((length, len(BAND)), bool))

    def fill(buffer, values):
        values = np.ascontiguousarray(np.broadcast_to(values, buffer.shape), buffer.dtype)
        np.copyto(buffer, values) if put is np.array else buffer.set(values)

    for start in range(0, len(packed), length):
        fill(voltages, packed[start : start + length])
        fill(keep, True if mask is None else mask[start : start + length])
        yield voltages, None if mask is None else keep
    fill(voltages, 0x77)
    fill(keep, False)


@pytest.mark.parametrize(
    "options",
    [{"time_average": 70}, {"time_average": 4, "upchannelize": 8, "pfb_taps": 4}],
    ids=["coarse", "fine"],
)
def test_a_ring_of_one_buffer_gives_the_direct_sum(each_backend, rng, tmp_path, options):
    values, packed = random_samples(rng, (300, 3, 2, 15), LAYOUT["sample_format"])
    mask, gains = rng.random((300, 3)) < 0.99, noise(rng, 3, 2, 15)
    put = each_backend.put if each_backend.backend == "cuda" else np.array
    summary = gb.run(
        gb.Recording.from_blocks(ring(packed, mask, put=put), **LAYOUT),
        tmp_path / "out.h5",
        antennas=ARRAY,
        directions=SKY,
        gains=gains,
        backend=each_backend.backend,
        **options,
    )
    power, counts = direct_sum(
        ARRAY, BAND, values, directions=SKY, gains=gains, mask=mask, channel_width=1e6, **options
    )
    stored = gb.read_beams(tmp_path / "out.h5")
    assert_close(stored.power, power)
    assert np.array_equal(stored.counts, counts) and stored.complete
    assert summary.shape == power.shape and summary.tally.n_masked == (~mask).sum()


def test_flagging_a_ring_is_flagging_a_list(each_backend, rng, tmp_path):
    """The flagger holds several blocks at once, so it must not hold the buffer itself."""
    packed = gb.simulate(ARRAY, BAND, 2500, n_pol=2, sample_format="int4-real-high", seed=1)
    packed[1000:1100, 1] = 0
    mask = rng.random((2500, 3)) < 0.9
    put = each_backend.put if each_backend.backend == "cuda" else np.array
    separate = [(packed[i : i + 50], mask[i : i + 50]) for i in range(0, 2500, 50)]
    options = {"antennas": ARRAY, "directions": SKY, "time_average": 500, "flag": True}
    for name, blocks in (("ring.h5", ring(packed, mask, put=put)), ("list.h5", separate)):
        recording = gb.Recording.from_blocks(blocks, **LAYOUT)
        summary = gb.run(recording, tmp_path / name, backend=each_backend.backend, **options)
        assert summary.tally.n_flagged >= mask[1000:1100, 1].sum()
    lent, kept = (gb.read_beams(tmp_path / name) for name in ("ring.h5", "list.h5"))
    assert np.array_equal(lent.power, kept.power) and np.array_equal(lent.counts, kept.counts)


def test_a_block_on_a_gpu_is_given_back_only_when_its_kernels_are_done(double):
    block = double.asarray(np.zeros((8, 3, 2, 15), np.uint8))
    engine = gb.Beamformer(ARRAY, BAND, n_pol=2, sample_format="int4-real-high", backend="cuda")
    blocks = gb.Recording.from_blocks([double.ByDlpack(block)] * 2, **LAYOUT).blocks()
    engine.process(next(blocks)[0])
    assert double.Stream.null.queue.work
    next(blocks)
    assert not double.Stream.null.queue.work


def test_run_and_tie_write_what_their_commands_write(gpubeam, rng):
    gains, mask = noise(rng, 5, 2, 12), rng.random((2304, 5)) < 0.9
    np.save("gains.npy", gains)
    np.save("mask.npy", mask)
    flags = (
        f"{RAW} --antennas antennas.csv --directions beams.csv --gains gains.npy --mask mask.npy"
    )
    files = {"antennas": "antennas.csv", "directions": Path("beams.csv"), "gains": "gains.npy"}
    tables = {
        "antennas": gb.read_antennas("antennas.csv"),
        "directions": gb.read_directions("beams.csv"),
        "gains": gb.read_gains("gains.npy"),
    }
    arrays = {"antennas": tables["antennas"].positions, "gains": gains}
    arrays["directions"] = tables["directions"].directions[:, :2].tolist()

    gpubeam(f"run {flags} --time-average 96 --window hann,uniform -o command.h5")
    gpubeam(f"tie {flags} -o command.dada")
    expected = gb.read_beams("command.h5")
    for inputs in (files | {"mask": "mask.npy"}, tables | {"mask": mask}, arrays | {"mask": mask}):
        config = {"time-average": 96, "window": ["hann", "uniform"], "overwrite": True}
        assert gb.run(RAW, "python.h5", **inputs, **config).files == [Path("python.h5")]
        assert_close(gb.read_beams("python.h5").power, expected.power, 1e-7)
        gb.tie(gb.open_recording(RAW), "python.dada", overwrite=True, **inputs)
        found, wanted = (Path(f"{name}-0003.dada").read_bytes() for name in ("python", "command"))
        assert found[4096:] == wanted[4096:]
    assert gb.read_beams("python.h5").settings["mask"] == "an array of shape (2304, 5)"


def test_a_skycoord_is_followed_as_a_table_of_sources_is(gpubeam):
    coordinates = pytest.importorskip("astropy.coordinates")
    Path("sky.csv").write_text("ra,dec\n110,45")
    gpubeam(f"run {RAW} --antennas antennas.csv --directions sky.csv --site 40,10,0 -o command.h5")
    antennas = gb.read_antennas("antennas.csv", site=gb.Site(40, 10))
    gb.run(
        RAW, "python.h5", antennas=antennas, directions=coordinates.SkyCoord(110, 45, unit="deg")
    )
    assert np.array_equal(gb.read_beams("python.h5").power, gb.read_beams("command.h5").power)


def test_calibrate_and_localize_find_what_their_commands_find(gpubeam):
    scene = "--grid 3,4 --channels 5 --calibrator 0.1,0.5,0.3 --power 0.3 --faults"
    gpubeam(f"simulate {scene} --overwrite")
    gpubeam(f"calibrate {RAW} --antennas antennas.csv --sources sources.csv -o gains.h5")
    result = gb.calibrate_recording(RAW, antennas="antennas.csv", sources=[0.1, 0.5])
    assert np.array_equal(result.calibration.gains, gb.read_gains("gains.h5").gains)
    assert result.file is None and result.calibration.antenna_names[1] == "antenna1"

    flags = "--gains gains.h5 --on 0.0045,0.0065 --dm 9 --refine --flag --site 40,10,0 --json"
    report = json.loads(gpubeam(f"localize {RAW} --antennas antennas.csv {flags}").out)
    options = {"on": (0.0045, 0.0065), "dm": 9, "refine": True, "flag": True, "site": (40, 10, 0)}
    finding = gb.localize_recording(
        RAW, antennas="antennas.csv", gains=result.calibration, **options
    )
    assert finding.position.snr == report["snr"] and list(finding.on) == report["on"]
    assert finding.equatorial[0].tolist() == [report["direction"][key] for key in ("ra", "dec")]
    assert np.allclose(finding.position.direction, unit_vectors([0.31, -0.22]), atol=0.02)


def test_beams_of_too_short_an_fft_are_refused_by_both_ways_to_a_position(gpubeam):
    with warnings.catch_warnings(action="ignore"):
        gb.run(RAW, "short.h5", antennas="antennas.csv", fft_shape=(3, 4), time_average=48)
    assert "the beams in short.h5" in gpubeam("localize short.h5 --on 0.002,0.003", 1).err


@pytest.mark.parametrize("flag", [False, True])
def test_an_event_stops_the_work_and_the_callers_process_is_left_alone(rng, tmp_path, flag):
    _, packed = random_samples(rng, (300, 3, 2, 15), LAYOUT["sample_format"])
    stop, handler, filters = threading.Event(), signal.getsignal(signal.SIGINT), warnings.filters[:]

    def stopping():
        for number, block in enumerate(ring(packed)):
            assert signal.getsignal(signal.SIGINT) is handler
            assert threading.current_thread() is threading.main_thread()
            if number == 2:
                stop.set()
            yield block

    recording = gb.Recording.from_blocks(stopping(), **LAYOUT)
    summary = gb.run(
        recording, tmp_path / "out.h5", antennas=ARRAY, time_average=50, stop=stop, flag=flag
    )
    assert summary.shape[0] == 3 and not summary.complete and warnings.filters == filters
    assert summary.files == [tmp_path / "out.partial.h5"]


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_the_callers_own_error_comes_back_as_it_was_and_loses_nothing(rng, tmp_path, kind, flag):
    _, packed = random_samples(rng, (100, 3, 2, 15), LAYOUT["sample_format"])

    def failing():
        yield from ring(packed)
        raise kind("the ring is gone")

    with pytest.raises(kind, match="what came before is in .*out.partial.h5"):
        recording = gb.Recording.from_blocks(failing(), **LAYOUT)
        gb.run(recording, tmp_path / "out.h5", antennas=ARRAY, time_average=50, flag=flag)
    with pytest.warns(UserWarning, match="incomplete"):
        assert len(gb.read_beams(tmp_path / "out.partial.h5").times) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_avrage": 2}, "run has no option 'time_avrage'; did you mean time_average"),
        ({"channels": 5, "n_channels": 5}, "got n_channels twice"),
        ({"time_average": 2.5}, "time_average must be an integer"),
        ({"upchannelize": 0}, "upchannelize must be at least 1"),
        ({"overwrite": "no"}, "overwrite must be True or False"),
        ({"progress": print}, "progress must be a Progress"),
        ({"stop": True}, "stop must be a threading.Event"),
        ({"bits": 16}, "bits must be 8 or 32"),
        ({"site": 40}, "site must be a Site"),
        ({"directions": [[30, 40]]}, "directions must be direction cosines"),
        ({"directions": gb.DirectionTable(SKY, names=["a"])}, "1 names for 2 rows"),
        ({"gains": np.ones(7)}, "gains must broadcast"),
        ({"mask": np.ones((3, 5), bool)}, "mask must have shape"),
        ({"antennas": None}, "give either antennas or instrument"),
        ({"antennas": ARRAY}, "has 12 antennas, and the array has 15"),
        ({"conjugate": True}, "conjugate cannot change a Recording that is open already"),
        ({"output": "link.h5", "overwrite": True}, "is an input"),
        ({"recording": np.zeros(3)}, "Recording.from_blocks takes"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(folder, options, message):
    Path("link.h5").symlink_to(RAW)
    before = sorted(folder.iterdir())
    given = {"recording": gb.open_recording(RAW), "output": "out.h5", "antennas": "antennas.csv"}
    with pytest.raises((TypeError, ValueError), match=message):
        gb.run(**given | options)
    assert sorted(folder.iterdir()) == before


def test_tie_refuses_the_options_of_beam_powers(folder):
    with pytest.raises(TypeError, match="tie has no option 'window'"):
        gb.tie(RAW, "out.dada", antennas="antennas.csv", directions=SKY, window="hann")


def test_ranks_compare_arrays_and_all_get_the_summary(folder):
    program = (
        "import gpubeam as gb\n"
        "rank = int(os.environ['PMI_RANK'])\n"
        "given = dict(antennas=gb.read_antennas('antennas.csv'), time_average=96)\n"
        f"summary = gb.run('{RAW}', 'same.h5', directions=[0.3, 0.1], **given)\n"
        "assert (summary.rank, summary.shape) == (rank, (24, 5, 1))\n"
        f"gb.run('{RAW}', 'other.h5', directions=[0.3, rank / 10], **given)"
    )
    assert "rank 1 was given another directions" in mpiexec(2, "", program).stderr
    assert Path("same.h5").exists() and not Path("other.h5").exists()
