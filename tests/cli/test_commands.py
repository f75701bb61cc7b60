import inspect
import json
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
from reference import assert_close, direct_sum, noise
from support import run_python

import gpubeam as gb
from gpubeam.cli import run

RUN = "run obs.0000.raw --antennas antennas.csv --output out.h5"
LOCALIZE = "--on 0.002,0.003 --dm 2 --json"
BAND = 410e6 + 390625 * np.arange(5)
ARRAY = gb.AntennaArray.grid((3, 4), (0.35, 0.3))


def blocks(folder):
    content = (folder / "obs.0000.raw").read_bytes()
    return [content[i : i + len(content) // 6] for i in range(0, len(content), len(content) // 6)]


def values(folder):
    packed = [
        np.frombuffer(block[-12 * 5 * 384 * 2 :], np.uint8).reshape(12, 5, 384, 2)
        for block in blocks(folder)
    ]
    return (
        gb.decode_samples(np.concatenate(packed, axis=2), "int4-real-high")
        .transpose(2, 1, 3, 0)
        .astype(complex)
    )


def test_run_equals_the_direct_sum(gpubeam, folder, rng):
    gains, mask = noise(rng, 5, 2, 12), rng.random((2304, 5)) < 0.999
    np.save("mask.npy", mask)
    with h5py.File("gains.h5", "w") as file:
        file["gains"] = gains
    flags = "--directions beams.csv --gains gains.h5 --mask mask.npy --time-average 100"
    printed = gpubeam(
        f"{RUN} {flags} --upchannelize 4 --pfb-taps 2 --channel-average 2 --polarization stokes"
    )
    stored = gb.read_beams("out.h5")
    options = {
        "time_average": 100,
        "upchannelize": 4,
        "pfb_taps": 2,
        "channel_average": 2,
        "channel_width": 390625,
    }
    expected, counts = direct_sum(
        ARRAY,
        BAND,
        values(folder),
        directions=stored.directions,
        gains=gains,
        mask=mask,
        polarization="stokes",
        **options,
    )
    assert_close(stored.power, expected)
    np.testing.assert_array_equal(stored.counts, counts)
    np.testing.assert_allclose(stored.times, (202 + 400 * np.arange(5)) * 2.56e-6)
    np.testing.assert_allclose(stored.frequencies[:2], 410e6 + np.array([-1, 1]) * 390625 / 4)
    np.testing.assert_allclose(stored.array.positions, ARRAY.positions, atol=1e-9)
    assert (stored.beam_names[1], stored.antenna_names[1], stored.start_mjd) == (
        "beam1",
        "antenna1",
        60676,
    )
    assert stored.complete and stored.products == tuple("IQUV") and stored.settings["pfb_taps"] == 2
    assert (
        f"{(~mask).sum()} samples over all" in printed.out and "300 samples, too few" in printed.out
    )
    assert "times real time" in printed.out and printed.err == ""
    with h5py.File("out.h5") as file:
        assert file["frequencies"].attrs["units"] == "Hz" and file.attrs["format_version"] == 1


def test_run_reaches_every_engine_option():
    flags = {parameter.name for parameter in run.command.params}
    assert set(inspect.signature(gb.Beamformer).parameters) - flags == {"array", "frequencies"}


def test_lost_blocks_keep_later_samples_at_their_times(gpubeam, folder):
    gpubeam(f"{RUN} --time-average 256")
    whole, parts = gb.read_beams("out.h5"), blocks(folder)
    (folder / "obs.0000.raw").write_bytes(parts[0] + parts[1])
    (folder / "obs.0001.raw").write_bytes(parts[3] + parts[4] + parts[5][:-9])
    printed = gpubeam(f"{RUN} --time-average 256 --overwrite")
    stored = gb.read_beams("out.h5")
    assert stored.counts[:, 0].tolist() == [256, 256, 256, 0, 128, 256, 256]
    assert_close(stored.power[5:], whole.power[5:7])
    assert "cut short" in printed.err and "1,920 samples over all channels" in printed.out


def test_standard_input_and_a_preset(folder):
    array = gb.instrument("hirax").array
    packed = gb.simulate(array, [6e8, 5e8], 9, sample_format="offset4-real-high", seed=0)
    flags = "--instrument HIRAX --sample-format offset4-real-high --channels 2 --n-pol 1"
    flags += " --first-frequency 6e8 --channel-width -1e8"
    command = [
        sys.executable,
        "-m",
        "gpubeam",
        "run",
        "-",
        "-o",
        "out.h5",
        "--time-average",
        "4",
        *flags.split(),
    ]
    result = subprocess.run(command, input=packed.tobytes()[:-5], capture_output=True, check=True)
    expected, _ = direct_sum(
        array,
        [6e8, 5e8],
        gb.decode_samples(packed, "offset4-real-high"),
        fft_shape=(32, 32),
        time_average=4,
    )
    assert_close(gb.read_beams("out.h5").power, expected)
    assert b"last 507 bytes" in result.stderr


def test_filterbanks_are_read_by_your(gpubeam, folder):
    (folder / "two.csv").write_text("name,azimuth,elevation\n../../Cyg Å,90,60\n,10,80\n", "utf-8")
    flags = "--directions two.csv --time-average 96"
    gpubeam(f"{RUN} {flags}")
    gpubeam(f"run obs.0000.raw --antennas antennas.csv {flags} --output out.fil")
    stored = gb.read_beams("out.h5")
    assert stored.beam_names[0] == "../../Cyg Å"
    assert sorted(path.name for path in folder.glob("*.fil*")) == ["out-0000.fil", "out-0001.fil"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import your

        for beam in (0, 1):
            reader = your.Your(f"out-000{beam}.fil")
            np.testing.assert_array_equal(reader.get_data(0, 24), stored.power[:, ::-1, beam])
            np.testing.assert_allclose(reader.chan_freqs, BAND[::-1] / 1e6)
            assert reader.tstart == 60676 and reader.tsamp == pytest.approx(96 * 2.56e-6, rel=1e-12)
            assert (reader.az_start, reader.za_start) == pytest.approx([(90, 30), (10, 10)][beam])
            reader.fp.close()


def test_localize_a_recording_and_its_saved_beams(gpubeam):
    gpubeam(f"{RUN} --time-average 48 --polarization separate")
    for source in ("obs.0000.raw --antennas antennas.csv", "out.h5 --off 0,0.0018"):
        found = json.loads(gpubeam(f"localize {source} {LOCALIZE}").out)
        miss = np.array([found["direction"]["east"] - 0.31, found["direction"]["north"] + 0.22])
        assert miss @ np.linalg.solve(found["covariance"], miss) < 12
        assert found["snr"] > 100 and found["ellipse"]["major"] < 0.01 and found["aliases"] == []
    assert "no source" in gpubeam("localize out.h5 --on 0,0.001 --off 0.004,0.006", 3).out


def test_a_falling_band_and_its_aliases(gpubeam):
    gpubeam(
        "simulate --overwrite --grid 3,4 --spacing 1.5,0.3 --channels 1 "
        "--channel-width -390625 --blocks 9 --power 0.3"
    )
    printed = gpubeam(
        "localize obs.0000.raw --antennas antennas.csv --on 0.005,0.007 --guess 0.3,-0.2"
    )
    assert "east +0.31" in printed.out or "east +0.309" in printed.out
    assert (
        "north -0.2" in printed.out
        and "likelihood 1" in printed.out
        and "conjugated" in printed.err
    )


def test_right_ascension_and_declination(gpubeam):
    """At J2000.0 the sidereal time at Greenwich is 280.46°, and there is no precession."""
    site = "--site 40,10,0 --start-mjd 51544.5"
    found = json.loads(
        gpubeam(f"localize obs.0000.raw --antennas antennas.csv {LOCALIZE} {site}").out
    )["direction"]
    sine, cosine = np.sin(np.radians(40)), np.cos(np.radians(40))
    hour_angle = np.degrees(
        np.arctan2(-found["east"], found["up"] * cosine - found["north"] * sine)
    )
    assert found["dec"] == pytest.approx(
        np.degrees(np.arcsin(found["north"] * cosine + found["up"] * sine)), abs=0.02
    )
    assert found["ra"] == pytest.approx(280.46 + 10 - hour_angle, abs=0.02)


@pytest.mark.parametrize("flags", ["--directions odd.csv", "--polarization stokes"])
def test_plot(gpubeam, folder, flags):
    (folder / "odd.csv").write_text("name,east,north\n$\\bad{$,0.3,-0.2\nb,0,0\n")
    gpubeam(f"{RUN} --time-average 96 {flags}")
    gpubeam("plot out.h5")
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in gpubeam("plot out.h5", 1).err


def test_plan(gpubeam):
    printed = gpubeam("plan --instrument chime --time-average 384").out
    assert "8×512" in printed and "every 0.983 ms" in printed and "819 GB/s" in printed
    assert "116 aliases" in printed and "0.222° east by 0.244° north" in printed
    flags = "--cell-size 0.2 --channels 8 --first-frequency 4e8 --channel-width 1e5 --taps 3"
    assert "off the lattice" in gpubeam(f"plan --antennas antennas.csv {flags}").out


def test_demo_needs_no_extras(folder):
    hidden = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'astropy', 'cupy', 'mpi4py']))"
    )
    result = run_python(
        "-c", f"{hidden}; from gpubeam.cli.main import main; sys.exit(main(['demo']))"
    )
    assert (
        result.returncode == 0
        and "found at         east +0.012" in result.stdout
        and "north -0.234" in result.stdout
    )


def test_info_and_selftest(gpubeam):
    assert "numpy         works" in gpubeam("info").out
    assert gpubeam("selftest --time-average 5").out.count("pass") >= 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run obs.0000.raw -o out.h5", "either --antennas or --instrument"),
        ("run none.raw --antennas antennas.csv -o out.h5", "none.raw: No such file"),
        ("run obs.0000.raw --antennas beams.csv -o out.h5", "no line is a header"),
        (
            "run obs.0000.raw --instrument chime -o out.h5",
            "has 12 antennas, and the array has 1,024",
        ),
        ("run obs.0000.raw --antennas antennas.csv -o none/out.h5", "folder none does not exist"),
        ("run obs.0000.raw --antennas antennas.csv -o out.fil", "needs --directions"),
        (f"{RUN} --time-average 9999", "one average needs 9,999"),
        (f"{RUN} --time-average 0", "--time-average"),
        (f"{RUN} --channel-average 2", "--channel-average must divide the 5 channels"),
        (f"{RUN} --window kaiser", "window must be one of"),
        (f"{RUN} --gains beams.csv", "must be a .npy or HDF5 file"),
        (f"{RUN} --first-frequency 400", "multiply MHz by 1e6"),
        (f"{RUN} --sample-format int8", "NBITS = 4 does not fit"),
        (f"{RUN} --colour red", "No such option"),
        ("localize obs.0000.raw --antennas antennas.csv --on 5,6", "centre in the on-source time"),
        ("localize obs.0000.raw --antennas antennas.csv --on 0,1 --off 0.5,2", "overlaps"),
        ("localize obs.0000.raw --antennas antennas.csv --on 1", "expected START,END"),
        ("plot antennas.csv", "not a readable HDF5"),
        ("plan --antennas antennas.csv", "give --channels"),
        (f"{RUN} --pfb-taps 2", "--pfb-taps 2 needs --upchannelize of 2"),
        (f"{RUN} --tolerance -1", "--tolerance must be positive"),
        ("simulate", "give --overwrite"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_nothing(gpubeam, folder, line, message):
    before = sorted(folder.iterdir())
    is_usage = any(word in line for word in ("--colour", "average 0")) or line.endswith("--on 1")
    (printed,) = gpubeam(line, 2 if is_usage else 1).err.splitlines()
    assert (
        printed.startswith("error: ") and message in printed and sorted(folder.iterdir()) == before
    )
