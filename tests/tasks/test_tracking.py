"""Beams that follow sources, which astropy places here by itself."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers
from recorders import as_standard_input
from reference import assert_close, noise, phasors
from support import ROOT, mpiexec

import gpubeam as gb
from gpubeam.geometry.sky import as_time, offline
from gpubeam.io.tables.vectors import POSITION, format_table, read_directions

START = Time("2025-01-01T00:00:00", scale="utc")
NORTH, SOUTH = (49.3207, -119.6236, 545), (-30.7, 21.4, 1000)


def seen_from(site, source, seconds):
    with offline():
        place = EarthLocation(lat=site[0] * units.deg, lon=site[1] * units.deg, height=site[2])
        frame = AltAz(obstime=START + seconds * units.s, location=place)
        body = get_body("sun", frame.obstime, place) if source == "sun" else SkyCoord(source)
        north, east, up = body.transform_to(frame).represent_as("unitspherical").to_cartesian().xyz
    return np.column_stack([east.value, north.value, up.value])


def record(site, source, seconds, step, band=(1.4e9,)):
    """A plane wave of unit power over CHORD, and the start of a line that reads it."""
    directions = seen_from(site, source, (np.arange(round(seconds / step)) + 0.5) * step)
    positions = gb.instrument("chord").array.positions
    waves = np.stack([phasors(positions, frequency, directions) for frequency in band], axis=1)
    np.save("x.npy", waves[:, :, None].astype(np.complex64))
    width = f"--channel-width {band[1] - band[0]}" if len(band) > 1 else ""
    return (
        f"x.npy --instrument chord --site {','.join(map(str, site))} --start-mjd 60676 "
        f"--first-frequency {band[0]} {width} --sample-time {step} --directions sky.csv --overwrite"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("site", "ra", "dec"), [(NORTH, "22:10:07.5", "+20:30:00"), (SOUTH, "08:35:20.6", "-00:40:35")]
)
def test_a_source_keeps_its_power_for_twenty_minutes(gpubeam, site, ra, dec):
    source = "{}h{}m{}s ".format(*ra.split(":")) + "{}d{}m{}s".format(*dec.split(":"))
    line, n = record(site, source, 1200, 0.25), gb.instrument("chord").array.n_antennas
    Path("sky.csv").write_text(f"name,ra,dec\npsr,{ra},{dec}\n")
    for average in (1, 480):
        gpubeam(f"run {line} --time-average {average} -o out.h5")
        stored = gb.read_beams("out.h5")
        assert len(stored.power) == 4800 // average and stored.power.min() > 0.995 * n
    assert (stored.site.latitude, stored.beam_names) == (site[0], ["psr"])
    np.testing.assert_allclose(
        stored.sources, [[SkyCoord(source).ra.deg, SkyCoord(source).dec.deg]]
    )
    assert (
        np.abs(stored.pointings[:, 0] - seen_from(site, source, stored.pointing_times)).max() < 1e-4
    )
    Path("sky.csv").write_text("east,north\n{},{}".format(*stored.directions[0]))
    gpubeam(f"run {line} -o out.h5")
    power = gb.read_beams("out.h5").power
    assert power[0] > 0.99 * n and power[-2400:].max() < 0.1 * n


@pytest.mark.slow
def test_tracking_depends_on_neither_blocks_nor_ranks(gpubeam, monkeypatch):
    line = record(NORTH, "sun", 30, 0.05, (1.3e9, 1.35e9, 1.4e9)) + " --time-average 3"
    Path("sky.csv").write_text("name,ra,dec\nSun,,\nother,330,20\n")
    gpubeam(f"run {line} -o one.h5")
    assert mpiexec(3, f"run {line} -o many.h5").returncode == 0
    monkeypatch.setattr("gpubeam.pipeline.stream.block_length", lambda *_: 7)
    gpubeam(f"run {line} -o small.h5")
    one = gb.read_beams("one.h5")
    assert one.power[..., 0].min() > 0.995 * one.array.n_antennas and len(one.pointings) > 10
    for other in map(gb.read_beams, ("many.h5", "small.h5")):
        assert_close(other.power, one.power, 1e-5)
        np.testing.assert_array_equal(other.pointings, one.pointings)


def test_a_voltage_beam_s_phase_is_continuous(gpubeam):
    line = record(NORTH, "22h10m00s +20d00m00s", 60, 0.02)
    Path("sky.csv").write_text("ra,dec\n332.5,20\n")
    gpubeam(f"tie {line} -o psr.dada")
    beam = np.fromfile("psr-0000.dada", np.int8, offset=4096).reshape(-1, 2) @ [1, 1j]
    positions = gb.instrument("chord").array.positions
    directions = seen_from(NORTH, "22h10m00s +20d00m00s", (np.arange(3000) + 0.5) * 0.02)
    centre = phasors(positions.mean(axis=0)[None], 1.4e9, directions)[:, 0]
    # Rounding to bytes moves a value of this size by up to 0.04 radians.
    assert np.abs(beam) == pytest.approx(np.full(3000, 16 * np.sqrt(2 * np.log(2))), abs=0.8)
    assert np.abs(np.angle(beam / centre)).max() < 0.04


def test_a_pointing_is_that_of_the_middle_of_its_time(gpubeam):
    line = record(NORTH, "22h10m00s +20d00m00s", 20, 0.05)
    Path("sky.csv").write_text("ra,dec\n332.5,20\n")
    gpubeam(f"run {line} -o out.h5")
    stored = gb.read_beams("out.h5")
    starts = stored.pointing_times
    middles = seen_from(NORTH, "22h10m00s +20d00m00s", (starts[:-1] + starts[1:]) / 2)
    assert len(starts) > 3 and starts[0] == 0
    np.testing.assert_allclose(stored.pointings[:-1, 0], middles, atol=1e-7)


def test_an_average_of_several_pointings_is_the_mean_of_its_kept_samples(gpubeam, rng):
    line = record(NORTH, "22h10m00s +20d00m00s", 20, 0.05)
    Path("sky.csv").write_text("ra,dec\n332.5,20\n")
    amplitudes, keep = np.linspace(1, 3, 400), rng.random(400) < np.linspace(1, 0, 400) ** 2
    np.save("x.npy", (np.load("x.npy").T * amplitudes).T.astype(np.complex64, order="C"))
    np.save("mask.npy", keep[:, None])
    gpubeam(f"run {line} --time-average 400 --mask mask.npy -o out.h5")
    stored = gb.read_beams("out.h5")
    assert len(stored.pointings) > 3 and stored.counts.tolist() == [[keep.sum()]]
    expected = stored.array.n_antennas * np.mean(amplitudes[keep] ** 2)
    assert stored.power.item() == pytest.approx(expected, rel=0.003)


def test_a_source_below_the_horizon_is_masked(gpubeam):
    Path("sky.csv").write_text("name,ra,dec\nup,330,40\ndown,150,-60\n")
    line = (
        "run obs.0000.raw --antennas antennas.csv --directions sky.csv --time-average 96 -o out.h5"
    )
    assert "needs --site" in gpubeam(line, 1).err
    assert "masked while so: down" in gpubeam(f"{line} --site 49,-120,0").err
    stored = gb.read_beams("out.h5")
    assert stored.power[..., 0].all() and not stored.power[..., 1].any()


def test_directions_from_python():
    seconds = np.array([0, 4000.5])
    found = gb.sky_directions(gb.Site(*SOUTH), [(128.8, -45.2), "sun"], 60676.0, seconds)
    expected = [seen_from(SOUTH, source, seconds) for source in ("128.8d -45.2d", "sun")]
    np.testing.assert_allclose(found, np.stack(expected, axis=1), atol=1e-9)


def test_a_program_s_own_earth_orientation_table_is_used():
    """If the Earth has turned further by a second of UT1, the sky is that of a second later."""
    site, source = gb.Site(*SOUTH), (128.8, -45.2)
    with offline():
        table = iers.IERS_B.open().copy()
    later = gb.sky_directions(site, source, 60676.0, 1.0)
    table["UT1_UTC"] += 1 * units.s
    with iers.earth_orientation_table.set(table):
        np.testing.assert_allclose(gb.sky_directions(site, source, 60676.0), later, atol=1e-8)


def test_a_day_with_a_leap_second_keeps_the_clock_s_time():
    assert as_time(57753.75).isot == "2016-12-31T18:00:00.000"


@pytest.mark.parametrize(
    ("table", "degrees"),
    [
        ("ra,dec\n05:34:30,-00:30:00", (83.625, -0.5)),
        ("RAJ,DECJ\n05 34 30,+22 00 36", (83.625, 22.01)),
        ("ra,dec\n5h34m30s,−22°00′36″", (83.625, -22.01)),
        ("ra,dec\n83d37m30s,22d", (83.625, 22)),
        ("ra (hours),dec\n5.575,22", (83.625, 22)),
        ("ra_deg,dec_deg\n5.575,22", (5.575, 22)),
        ("# ra dec\n8.3625e+01 -5.0e-01", (83.625, -0.5)),
        ("name ra dec\ncrab 83.625 22", (83.625, 22)),
    ],
)
def test_coordinates_as_people_type_them(tmp_path, table, degrees):
    (tmp_path / "a.csv").write_text(table, "utf-8")
    np.testing.assert_allclose(read_directions(tmp_path / "a.csv").sources, [degrees])


@pytest.mark.parametrize("row", ["25:00:00,10", "10:61:00,10", "100,91", "crab,22", "100,"])
def test_coordinates_that_cannot_be_are_refused(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"ra,dec\n{row}")
    with pytest.raises(ValueError, match="line 2"):
        read_directions(tmp_path / "a.csv")


def test_a_stored_file_of_format_2_opens_whole():
    """Two antennas 0.5 m apart saw (1, 1) in two channels, each in its own part."""
    stored = gb.read_beams(ROOT / "tests" / "data" / "beams-v2.h5")
    assert stored.times.tolist() == [30, 90, 150] and stored.counts.tolist() == [[2, 2]] * 3
    assert stored.site == gb.Site(*SOUTH) and stored.beam_names == ["Véla"] and stored.complete
    assert stored.sources.tolist() == [[128.8, -45.2]] and stored.start_mjd == 60676
    assert stored.pointing_times.tolist() == [0, 60, 120]
    directions = seen_from(SOUTH, "128.8d -45.2d", stored.times)
    np.testing.assert_allclose(stored.pointings[:, 0], directions, atol=1e-6)
    turns = 0.5 * np.outer(directions[:, 0], stored.frequencies / 299792458)
    np.testing.assert_allclose(stored.power[..., 0], 1 + np.cos(2 * np.pi * turns), atol=1e-5)


@pytest.mark.parametrize(("is_stream", "seconds"), [(True, 0.5), (True, 60), (False, 60)])
def test_calibration_takes_a_source_where_it_was_while_the_data_came(
    gpubeam, rng, is_stream, seconds
):
    """One pointing of this array lasts 8 s. In half of that the gains turn by 0.15 rad."""
    positions, step = gb.AntennaArray.grid((3, 4), (28, 9)).positions, 0.002
    Path("antennas.csv").write_bytes(format_table("a", POSITION, positions))
    Path("sky.csv").write_text("ra,dec\n120,-20\n")
    times = np.linspace(0, seconds, round(seconds / step), endpoint=False) + step / 2
    ends = seen_from(SOUTH, "120d -20d", np.array([0, seconds]))
    directions = np.column_stack([np.interp(times, [0, seconds], each) for each in ends.T])
    signal, *noise = rng.normal(size=(13, len(times), 2)) @ [1, 1j]
    voltages = 3 * signal[:, None] * phasors(positions, 4e8, directions) + np.transpose(noise)
    voltages.astype(np.complex64).tofile("x.bin")
    with as_standard_input("x.bin") as pipe:
        printed = gpubeam(
            f"calibrate {pipe if is_stream else 'x.bin'} --sample-format complex --channels 1 "
            f"--n-pol 1 --first-frequency 4e8 --sample-time {step} --start-mjd 60676 --no-flag "
            f"--site {','.join(map(str, SOUTH))} --antennas antennas.csv --sources sky.csv -o g.h5"
        )
    assert f" {seconds} s" in printed.out and "only the first" not in printed.err
    with h5py.File("g.h5") as file:
        gains = file["gains"][0, 0]
    assert np.abs(np.angle(gains / gains.mean())).max() < 0.05
    assert np.abs(np.abs(gains) / np.abs(gains).mean() - 1).max() < 0.05


@pytest.mark.parametrize("task", ["run", "tie"])
def test_flagging_keeps_a_bright_pulse_of_the_source_that_is_followed(rng, tmp_path, task):
    """The sky turns by many beams of this array within one block."""
    positions, step = rng.uniform(-1, 1, (12, 3)) * [400, 300, 2], 0.01
    source = seen_from(SOUTH, "120d -20d", np.array([28.8]))
    elsewhere = gb.directions_from_angles([40], [1])
    voltages = noise(rng, 4096, 1, 1, 12)
    for start, direction in ((2870, source), (1030, elsewhere)):
        pulse = 6 * noise(rng, 20, 1) * phasors(positions, 1.4e9, direction)
        voltages[start : start + 20, 0, 0] += pulse
    recording = gb.Recording.from_blocks(
        [(voltages, None)], frequencies=[1.4e9], sample_time=step, start_mjd=60676
    )
    (tmp_path / "sky.csv").write_text("ra,dec\n120,-20\n")
    options = {"antennas": positions, "site": SOUTH, "directions": tmp_path / "sky.csv"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*without an FFT")
        name = tmp_path / {"run": "out.h5", "tie": "out.dada"}[task]
        summary = getattr(gb, task)(recording, name, flag=True, **options)
    assert summary.tally.n_flagged == 256


@pytest.mark.parametrize("powers", [(0.03,), (0.02, 0.05)])
def test_a_faint_calibrator_adds_up_while_the_sky_turns(rng, tmp_path, powers):
    """One pointing of this kilometre holds 140 samples, and the fringes turn many times."""
    positions, step, band = rng.uniform(-1, 1, (12, 3)) * [500, 500, 2], 1e-3, [1.4e9, 1.401e9]
    places, times = ["120,-20", "135,-45"][: len(powers)], (np.arange(30000) + 0.5) * step
    voltages = noise(rng, len(times), 2, 1, 12)
    for place, power in zip(places, powers, strict=True):
        knots = seen_from(SOUTH, place.replace(",", "d ") + "d", np.arange(31.0))
        directions = np.column_stack([np.interp(times, range(31), each) for each in knots.T])
        waves = np.stack([phasors(positions, frequency, directions) for frequency in band], 1)
        voltages += power**0.5 * noise(rng, len(times), 2, 1, 1) * waves[:, :, None]
    cables = np.exp(2j * np.pi * rng.random(12))
    recording = gb.Recording.from_blocks(
        [(voltages * cables, None)], frequencies=band, sample_time=step, start_mjd=60676
    )
    (tmp_path / "sky.csv").write_text("\n".join(["ra,dec", *places]))
    found = gb.calibrate_recording(
        recording, antennas=positions, site=SOUTH, sources=tmp_path / "sky.csv"
    )
    assert found.seconds == pytest.approx(30) and found.calibration.converged.all()
    assert found.calibration.mjd == pytest.approx(60676 + 15 / 86400, abs=1e-8)
    terms = np.exp(1j * np.angle(found.calibration.gains * cables))
    assert (np.abs(terms.mean(axis=2)) ** 2 > 0.99).all()


def test_a_source_that_rises_during_the_recording_is_in_the_model(rng, tmp_path):
    positions, step = gb.AntennaArray.grid((3, 5), (0.3, 0.3)).positions, 0.2
    times, voltages = (np.arange(36000) + 0.5) * step, noise(rng, 36000, 1, 1, 15)
    for place, power in (("218d 0d", 0.5), ("130d -50d", 0.1)):
        knots = seen_from(SOUTH, place, np.arange(0, 7201.0, 60))
        track = np.column_stack([np.interp(times / 60, range(121), each) for each in knots.T])
        amplitudes = np.sqrt(power * (track[:, 2:] > 0)) * noise(rng, len(times), 1)
        voltages[:, 0, 0] += amplitudes * phasors(positions, 4e8, track)
    assert seen_from(SOUTH, "218d 0d", np.array([0.0]))[0, 2] < 0
    recording = gb.Recording.from_blocks(
        [(voltages, None)], frequencies=[4e8], sample_time=step, start_mjd=60676
    )
    (tmp_path / "sky.csv").write_text("ra,dec\n218,0\n130,-50")
    options = {"antennas": positions, "site": SOUTH, "sources": tmp_path / "sky.csv", "flag": False}
    found = gb.calibrate_recording(recording, duration=7300, **options).calibration
    assert found.converged.all() and abs(np.exp(1j * np.angle(found.gains)).mean()) ** 2 > 0.98
