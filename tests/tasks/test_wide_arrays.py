"""`run` and `tie` across a kilometre, behind long cables, and on samples that are phased."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from reference import C, assert_close, noise
from support import mpiexec
from wide_sky import CENTRE, MJD, SITE, directions_of, observe, receive

import gpubeam as gb
from gpubeam.io.recordings.dada.header import read_header
from gpubeam.io.recordings.guppi.header import format_cards

pytestmark = pytest.mark.filterwarnings("ignore:.*fit no lattice")

KILOMETRE = np.random.default_rng(1).uniform(-500, 500, (14, 3)) * [1, 0.8, 0.01] + [900, -700, 3]
LATTICE = gb.AntennaArray.grid((3, 5), (400, 210)).positions
DISHES = np.random.default_rng(2).uniform(-150, 150, (10, 3)) * [1, 0.8, 0.01]
SOURCE = np.array([0.48, -0.36, 0.8])  # 37° from the zenith
BAND = np.array([1.4e9, 1.401e9])
STEP = 1e-6
NEAR = (CENTRE[0] + 0.05, CENTRE[1] - 0.069)  # 5′ away


def lent(voltages, band=BAND, step=STEP, cuts=1, mask=None):
    masks = [None] * cuts if mask is None else np.array_split(mask, cuts)
    return gb.Recording.from_blocks(
        list(zip(np.array_split(voltages, cuts), masks, strict=True)),
        frequencies=band,
        sample_time=step,
        channel_width=1e6 if len(band) == 1 and step == STEP else None,
        n_pol=voltages.shape[2],
        start_mjd=MJD,
    )


def sky(*sources):
    return gb.DirectionTable(sources=np.array(sources))


def run(voltages, folder, band=BAND, step=STEP, **options):
    """The summary, the file, and each beam's share of the source's power."""
    summary = gb.run(lent(voltages, band, step), folder / "o.h5", overwrite=True, **options)
    stored = gb.read_beams(folder / "o.h5")
    all_of_it = np.mean(np.abs(voltages) ** 2) * voltages.shape[3]
    return summary, stored, stored.power.mean(axis=(0, 1)) / all_of_it


def tie(recording, folder, **options):
    """The summary, and the first beam (time, rising channel, pol)."""
    summary = gb.tie(recording, folder / "t.dada", overwrite=True, **options)
    parts = np.fromfile(folder / "t-0000.dada", np.int8, offset=4096)
    return summary, parts.reshape(*summary.shape[:3], 2) @ [1, 1j]


def likeness(beam, wave):
    """(channel, pol) the share of the beam that is the wave, with no shift in time."""
    overlap = np.abs(np.sum(beam * wave.conj(), axis=0)) ** 2
    return overlap / np.sum(np.abs(beam) ** 2, axis=0) / np.sum(np.abs(wave) ** 2, axis=0)


@pytest.mark.parametrize("positions", [KILOMETRE, LATTICE], ids=["scattered", "lattice"])
@pytest.mark.parametrize(
    ("band", "options"),
    [
        (BAND, {"time_average": 1024}),
        (BAND[::-1], {"time_average": 1000, "channel_average": 2}),
        (BAND[:1], {"time_average": 256, "upchannelize": 4}),
    ],
)
def test_run_keeps_a_source_across_a_kilometre(rng, tmp_path, positions, band, options):
    voltages = observe(rng, positions, band, STEP, np.ones((8192, 1)), SOURCE)
    given = {"antennas": positions, "directions": [SOURCE[:2], [0, 0]], **options}
    summary, stored, kept = run(voltages, tmp_path, band, **given)
    assert kept[0] > 0.98 and "fine channels" in summary.true_delays

    with pytest.warns(RuntimeWarning, match="lose up to.*leave out true_delays=False"):
        summary, plain, lost = run(voltages, tmp_path, band, true_delays=False, **given)
    assert lost[0] == pytest.approx(1 - summary.delay_loss, abs=0.03) and lost[0] < 0.9
    for name in ("times", "frequencies", "counts"):
        np.testing.assert_array_equal(getattr(stored, name), getattr(plain, name))
    assert_close(stored.power[..., 1].sum(axis=1), plain.power[..., 1].sum(axis=1), 0.02)


def test_a_short_row_gets_a_warning_with_the_loss_and_a_cure_that_works(rng, tmp_path):
    voltages = observe(rng, KILOMETRE, BAND, STEP, np.ones((8192, 1)), SOURCE)
    given = {"antennas": KILOMETRE, "directions": SOURCE}
    with pytest.warns(RuntimeWarning, match=r"make time_average a multiple of (\d+)") as caught:
        summary, _, kept = run(voltages, tmp_path, time_average=6, **given)
    (message,) = (str(w.message) for w in caught if "lose" in str(w.message))
    assert kept[0] == pytest.approx(1 - summary.delay_loss, abs=0.02)
    assert f"{summary.delay_loss:.1%}" in message
    assert run(voltages, tmp_path, time_average=int(message.split()[-1]), **given)[2][0] > 0.98


@pytest.mark.parametrize(
    ("sample_format", "options"),
    [
        ("complex", {"time_average": 512, "channel_average": 2}),
        ("offset4-real-high", {"time_average": 512}),
        ("int8", {"time_average": 256, "upchannelize": 2}),
    ],
)
def test_scattered_masked_samples_cost_only_themselves(
    each_backend, rng, tmp_path, sample_format, options
):
    values = 2 * observe(rng, KILOMETRE, BAND, STEP, np.ones((2048, 1)), SOURCE)
    mask = rng.random((2048, 2)) > 0.01
    mask[1024:1536, 0] = False
    packed = gb.encode_samples(np.where(mask[..., None, None], values, 100), sample_format)
    pieces = zip(np.array_split(packed, 7), np.array_split(mask, 7), strict=True)
    recording = gb.Recording.from_blocks(
        list(pieces), frequencies=BAND, sample_time=STEP, sample_format=sample_format
    )
    machine = {"backend": each_backend.backend}
    gb.run(
        recording, tmp_path / "o.h5", antennas=KILOMETRE, directions=SOURCE, **options, **machine
    )
    stored = gb.read_beams(tmp_path / "o.h5")

    n_kept = mask.reshape(4, 512, 2).sum(axis=1)
    energy = (np.abs(values[..., 0, :]) ** 2 * mask[..., None]).reshape(4, 512, 2, -1).sum((1, 3))
    found = (stored.power[..., 0] * stored.counts).sum(axis=1)
    np.testing.assert_allclose(stored.counts.sum(axis=1), n_kept.sum(axis=1), atol=2)
    np.testing.assert_allclose(found, energy.sum(axis=1), rtol=0.04)


def test_a_cure_is_one_that_the_user_has_not_applied(rng, tmp_path):
    voltages = noise(rng, 1024, 2, 1, 14)
    given = {"antennas": KILOMETRE, "directions": sky(CENTRE), "site": SITE, "time_average": 1024}
    with pytest.warns(RuntimeWarning, match="time of day; make pointing_interval as long as a row"):
        run(voltages, tmp_path, pointing_interval=2e-5, **given)


def test_a_compact_array_pays_nothing(rng, tmp_path):
    voltages = noise(rng, 512, 2, 1, 14)
    given = {"antennas": KILOMETRE / 30, "directions": SOURCE}
    assert run(voltages, tmp_path, time_average=256, **given)[0].true_delays is None
    assert tie(lent(voltages), tmp_path, **given)[0].true_delays is None


@pytest.mark.parametrize("band", [BAND, BAND[::-1]], ids=["rising", "falling"])
def test_tie_gives_the_wave_at_the_reference_point(rng, tmp_path, band):
    wave = noise(rng, 2**14, 2, 2)
    lateness = -(KILOMETRE - KILOMETRE.mean(axis=0)) @ SOURCE / C
    voltages = receive(wave, band, STEP, lateness[None])
    gains = np.arange(14) > 3  # They move the live antennas' centre by 0.2 samples.
    options = {"antennas": KILOMETRE, "directions": SOURCE, "gains": gains, "site": SITE}
    summary, beam = tie(lent(voltages, band), tmp_path, **options)
    wave = wave[:, np.argsort(band)]
    assert summary.shape[0] == len(wave) and (likeness(beam, wave) > 0.99).all()

    # The band is flat, and its phase has no slope: a delay of 0.01 samples would show.
    crossed = np.fft.fftshift(np.fft.fft(beam[:, 0, 0]) * np.fft.fft(wave[:, 0, 0]).conj())
    powers = np.fft.fftshift(np.abs(np.fft.fft(wave[:, 0, 0])) ** 2)
    response = (crossed.reshape(16, -1).sum(axis=1) / powers.reshape(16, -1).sum(axis=1))[1:-1]
    assert np.abs(np.abs(response) / np.abs(response).mean() - 1).max() < 0.01
    assert np.abs(np.angle(response)).max() < 0.01

    cards, _ = read_header(tmp_path / "t-0000.dada")
    local, itrf = (
        np.array(cards.values[f"REFERENCE_{k}"].split(","), float) for k in ("ENU", "ITRF")
    )
    np.testing.assert_allclose(local, KILOMETRE.mean(axis=0), atol=1e-3)
    point = EarthLocation.from_geocentric(*itrf, unit="m")
    assert np.radians(point.lat.deg - SITE[0]) * 6.363e6 == pytest.approx(local[1], abs=2)
    assert point.lon.deg > SITE[1] and point.height.to_value(units.m) == pytest.approx(
        SITE[2] + local[2], abs=0.2
    )


def test_tie_s_filters_depend_on_no_block_and_leave_masked_samples_out(rng, tmp_path):
    voltages = observe(rng, KILOMETRE, BAND, STEP, np.ones((3000, 1)), SOURCE)
    mask = np.ones((3000, 2), bool)
    mask[1000:1100, 1] = False
    voltages[~mask] = voltages[..., 5] = np.nan
    options = {"antennas": KILOMETRE, "directions": SOURCE, "gains": np.arange(14) != 5}
    _, whole = tie(lent(voltages, mask=mask), tmp_path, **options)
    _, pieces = tie(lent(voltages, mask=mask, cuts=91), tmp_path, **options)
    assert np.abs(whole - pieces).max() < 1.5 and np.mean(whole == pieces) > 0.99
    assert not whole[~mask].any() and np.mean(whole[mask] != 0) > 0.99
    assert np.array_equal(tie(lent(voltages), tmp_path, **options)[1], whole)
    assert tie(lent(voltages[:7]), tmp_path, **options)[0].shape[0] == 7


def cable_gains(cables, band):
    gains = np.exp(2j * np.pi * np.outer(band, cables))[:, None]
    return gb.Calibration(
        gains=gains,
        delays=cables[None] - cables.mean(),
        chi_square=np.ones(gains.shape[:2]),
        converged=np.ones(gains.shape[:2], bool),
        dead=np.zeros(gains.shape[1:], bool),
        hot=np.zeros(gains.shape[1:], bool),
        message="exact",
        frequencies=band,
        noise=np.ones(gains.shape),
    )


def test_long_cables_are_taken_out(rng, tmp_path):
    positions = gb.AntennaArray.grid((3, 5), (0.1, 0.12)).positions
    band = 1.4e9 + 1e6 * np.arange(8)
    cables = rng.uniform(-400e-9, 400e-9, 15)
    cables -= cables.mean()
    wave = noise(rng, 4096, 8, 1)
    voltages = receive(
        wave, band, STEP, (cables - (positions - positions.mean(0)) @ SOURCE / C)[None]
    )
    options = {"antennas": positions, "gains": cable_gains(cables, band)}
    for more in ({"directions": SOURCE}, {"directions": SOURCE, "upchannelize": 64}):
        average = 512 // more.get("upchannelize", 1)
        assert run(voltages, tmp_path, band, time_average=average, **options, **more)[2][0] > 0.98
    fft_beams = run(voltages, tmp_path, band, time_average=512, **options)[2]
    ideal = receive(wave, band, STEP, -positions[None] @ SOURCE / C)
    assert_close(
        fft_beams, run(ideal, tmp_path, band, time_average=512, antennas=positions)[2], 0.02
    )
    _, beam = tie(lent(voltages, band), tmp_path, directions=SOURCE, **options)
    assert (likeness(beam, wave) > 0.99).all()


@pytest.mark.parametrize("is_measured", [True, False], ids=["flagged", "dead"])
def test_a_lost_input_moves_neither_polarization_against_the_other(rng, tmp_path, is_measured):
    band = 1.4e9 + 1e6 * np.arange(4)
    cables = np.linspace(-1.5e-6, 1.5e-6, 10)
    wave = noise(rng, 4096, 4, 2)
    voltages = receive(wave, band, STEP, cables[None])
    exact = cable_gains(cables, band)
    doubled = {
        name: getattr(exact, name).repeat(2, axis=axis)
        for axis, names in enumerate(["delays dead hot", "gains noise converged chi_square"])
        for name in names.split()
    }
    gains = replace(exact, has_whole_delays=True, **doubled)
    gains.gains[:, 0, -1] = 0
    if not is_measured:
        gains.delays[0] = [*(cables[:-1] - cables[:-1].mean()), np.nan]
    options = {"antennas": DISHES * [1, 1, 0], "directions": [0, 0], "gains": gains}
    _, beam = tie(lent(voltages, band), tmp_path, **options)
    crossed = np.fft.fftshift(np.fft.fft(beam, axis=0) * np.fft.fft(wave, axis=0).conj(), axes=0)
    lower, upper = crossed.reshape(2, -1, 4, 2).sum(axis=1)
    samples_late = np.angle(np.sum(lower * upper.conj(), axis=0)) / np.pi
    assert abs(samples_late[0] - samples_late[1]) < 0.01
    assert (abs(samples_late) < 0.01).all() == is_measured


def test_a_phase_centre_that_is_forgotten_or_has_set_gets_a_warning(rng, tmp_path):
    voltages = noise(rng, 64, 2, 1, 10)
    gains = replace(cable_gains(np.zeros(10), BAND), phase_centre=CENTRE)
    options = {"antennas": DISHES / 10, "directions": SOURCE, "gains": gains, "site": SITE}
    with pytest.warns(UserWarning, match="solved from samples that were phased to 83.633,22.0145"):
        run(voltages, tmp_path, **options)
    run(voltages, tmp_path, phase_centre="none", **options)
    run(voltages, tmp_path, phase_centre=CENTRE, **options)
    with pytest.warns(UserWarning, match="the phase centre is below the horizon from 0 s on"):
        run(voltages, tmp_path, phase_centre=(83, -80), **options)


@pytest.mark.parametrize("positions", [DISHES, LATTICE / 3], ids=["scattered", "lattice"])
@pytest.mark.slow
def test_phased_samples_keep_a_source_near_the_centre_for_minutes(rng, tmp_path, positions):
    step, band = 0.05, np.array([1.4e9])
    voltages = observe(rng, positions, band, step, np.ones((6000, 1)), NEAR, centre=CENTRE)
    options = {"antennas": positions, "site": SITE, "directions": sky(NEAR, CENTRE)}
    summary, stored, kept = run(voltages, tmp_path, band, step, phase_centre=CENTRE, **options)
    assert kept[0] > 0.995 and kept[1] < 0.9 and summary.pointing_interval > 20
    assert stored.phase_centre == summary.phase_centre == pytest.approx(CENTRE)
    assert run(voltages, tmp_path, band, step, **options)[2][0] < 0.5

    _, beam = tie(lent(voltages, band, step), tmp_path, phase_centre=CENTRE, **options)
    power = np.abs(voltages[:, 0, 0, 0]) ** 2
    assert np.corrcoef(np.abs(beam[:, 0, 0]) ** 2, power)[0, 1] > 0.995
    assert read_header(tmp_path / "t-0000.dada")[0].values["PHASE_CENTRE"].startswith("83.633")


def test_a_fixed_beam_stays_put_while_the_phase_centre_moves(rng, tmp_path):
    step, band = 0.01, np.array([1.4e9])
    voltages = observe(rng, DISHES, band, step, np.ones((1000, 1)), SOURCE, centre=CENTRE)
    options = {"antennas": DISHES, "site": SITE, "directions": SOURCE, "phase_centre": CENTRE}
    for time_average in (1, 500):
        assert run(voltages, tmp_path, band, step, time_average=time_average, **options)[2] > 0.99


def test_a_pulse_from_near_the_phase_centre_is_not_flagged(rng, tmp_path):
    power = np.zeros((4096, 1))
    power[1030:1050] = 40
    voltages = noise(rng, 4096, 2, 1, 10)
    voltages += observe(rng, DISHES, BAND, 2e-6, power, NEAR, centre=CENTRE)
    horizon = gb.directions_from_angles([40], [1])[0]
    voltages += observe(rng, DISHES, BAND, 2e-6, np.roll(power, 1024), horizon, centre=CENTRE)
    options = {"antennas": DISHES, "site": SITE, "directions": sky(NEAR), "phase_centre": CENTRE}
    _, stored, _ = run(voltages, tmp_path, step=2e-6, time_average=256, flag=True, **options)
    assert np.argwhere(stored.counts == 0).tolist() == [[8, 0], [8, 1]]


def test_a_source_on_the_flank_steps_by_under_a_hundredth_of_its_peak(rng, tmp_path):
    step, band = 0.002, np.array([1.4e9])
    times = (np.arange(1500) + 0.5) * step
    phases = 2 * np.pi * 1.4e9 / C * directions_of(CENTRE, times) @ KILOMETRE.T
    voltages = np.exp(1j * phases)[:, None, None]
    beams = sky(*((CENTRE[0] + offset, CENTRE[1]) for offset in np.linspace(0, 0.01, 6)))
    options = {"antennas": KILOMETRE, "site": SITE, "directions": beams}
    summary, stored, _ = run(voltages, tmp_path, band, step, **options)
    assert 0.002 < np.abs(np.diff(stored.power, axis=0)).max() / 14 < 0.01
    np.testing.assert_allclose(np.diff(stored.pointing_times), summary.pointing_interval)

    summary, stored, _ = run(voltages, tmp_path, band, step, pointing_interval=0.5, **options)
    assert summary.pointing_interval == 0.5 and len(stored.pointings) == 6


def write_guppi(name, **cards):
    """Ten dishes, whose samples are all alike and in one polarization."""
    samples = np.tile(np.int8([40, 0, 0, 0]), 10 * 2 * 64).tobytes()
    usual = {"BLOCSIZE": len(samples), "NANTS": 10, "OBSNCHAN": 20, "NPOL": 2, "NBITS": 8}
    usual |= {"OBSFREQ": 1400.0, "OBSBW": 0.02, "STT_IMJD": int(MJD), "STT_SMJD": 38880}
    Path(name).write_bytes(format_cards(usual | cards) + samples)
    np.savetxt("dishes.csv", DISHES, delimiter=",", header="east,north,up", comments="")
    Path("centre.csv").write_text("ra,dec\n{},{}\n".format(*CENTRE))
    return f"{name} --antennas dishes.csv --directions centre.csv --overwrite"


AT_SITE = "--site {},{},{}".format(*SITE)


def test_the_header_supplies_the_phase_centre_unless_the_user_does(gpubeam):
    line = write_guppi("x.raw", RA_PHAS=CENTRE[0] / 15, DEC_PHAS=CENTRE[1])
    assert gb.open_recording("x.raw").phase_centre == pytest.approx(CENTRE)
    for flags, origin, is_kept in (
        ("", "83.633,22.0145 degrees, from the recording's header", True),
        ("--phase-centre 05:34:31.92,22:00:52.2", "83.633,22.0145 degrees\n", True),
        ("--phase-centre none", None, False),
    ):
        printed = gpubeam(f"run {line} {AT_SITE} -o o.h5 {flags}")
        assert origin in printed.out if origin else "phase centre" not in printed.out
        assert "phase" not in printed.err
        assert (gb.read_beams("o.h5").power.mean() > 0.99 * 800 * 10) == is_kept


@pytest.mark.parametrize(
    ("cards", "advice"),
    [
        (
            {"TELESCOP": "MeerKAT", "RA_STR": "05:34:31.92", "DEC_STR": "22:00:52.2"},
            "83.633,22.0145",
        ),
        ({"TELESCOP": "ATA", "RA_STR": 5.5, "DEC_STR": -22.0}, "82.5,-22"),
        ({"TELESCOP": "MeerKAT", "RA": 83.5, "DEC": 22.0}, "83.5,22"),
        ({"TELESCOP": "COSMIC"}, "RA,DEC"),
        ({"TELESCOP": "LWA", "RA_STR": "05:34:31.92", "DEC_STR": "22:00:52.2"}, None),
    ],
)
@pytest.mark.slow
def test_a_header_that_only_suggests_a_phase_centre_gets_a_warning(gpubeam, cards, advice):
    line = f"run {write_guppi('x.raw', **cards)} {AT_SITE} -o o.h5"
    said = gpubeam(line).err
    assert f"--phase-centre {advice} if" in said if advice else "phase" not in said
    assert "phase" not in gpubeam(f"{line} --phase-centre none").err


def test_a_phase_centre_that_cannot_be_followed(gpubeam):
    line = write_guppi("x.raw", RA_PHAS=5.5, DEC_PHAS=22.0).replace("centre.csv", "beams.csv")
    assert "phased to 82.5,22, but following" in gpubeam(f"run {line} -o o.h5").err
    assert "--phase-centre needs --site" in gpubeam(f"run {line} -o o.h5 --phase-centre 1,2", 1).err
    for text in ("83", "83,91", "crab,nebula"):
        said = gpubeam(f"run {line} {AT_SITE} -o o.h5 --phase-centre {text}", 1).err
        assert "must be a right ascension and a declination" in said


@pytest.mark.parametrize(
    ("cards", "flags", "basis"),
    [
        ({"FD_POLN": "CIRC"}, "", "Circular"),
        ({"FD_POLN": "CIRC"}, "--feeds linear", "Linear"),
        ({}, "--feeds circular", "Circular"),
        ({}, "", None),
    ],
)
def test_feeds_go_from_the_recording_to_the_output(gpubeam, cards, flags, basis):
    line = f"{write_guppi('x.raw', **cards)} {AT_SITE} --phase-centre 83.633,22.0145 {flags}"
    gpubeam(f"run {line} --polarization stokes -o o.h5")
    stored = gb.read_beams("o.h5")
    _, q, _, v = stored.power[0, 0, :, 0] / stored.power[0, 0, 0, 0]
    assert (q, v) == pytest.approx((0, 1) if basis == "Circular" else (1, 0), abs=1e-5)
    assert stored.settings["feeds"] == (basis or "linear").lower()
    gpubeam(f"tie {line} -o t.dada")
    assert read_header(Path("t-0000.dada"))[0].values.get("BASIS") == basis
    assert gb.open_recording("t-0000.dada").feeds == (basis and basis.lower())


def wide_line(rng):
    np.save("x.npy", observe(rng, KILOMETRE, BAND, STEP, np.ones((30000, 1)), CENTRE))
    np.savetxt("wide.csv", KILOMETRE, delimiter=",", header="east,north,up", comments="")
    Path("centre.csv").write_text("ra,dec\n{},{}\n".format(*CENTRE))
    band = "--first-frequency 1.4e9 --channel-width 1e6"
    return f"x.npy --antennas wide.csv --directions centre.csv {band} {AT_SITE} --start-mjd {MJD}"


def test_plan_shows_the_loss_and_its_cure(gpubeam, rng):
    line = wide_line(rng)
    assert "make --time-average a multiple of" in gpubeam(f"plan {line}").out
    printed = gpubeam(f"plan {line} --time-average 1000").out
    assert "fine channels in each" in printed and "up to 0." in printed
    assert "up to 0.0% of" in gpubeam(f"plan {line} --phase-centre 83.633,22.0145").out


@pytest.mark.slow
def test_true_delays_follow_a_source_alike_on_any_number_of_ranks(gpubeam, rng):
    line = wide_line(rng)
    for command, suffix in (("run", ".h5 --time-average 1000"), ("tie", ".dada")):
        gpubeam(f"{command} {line} -o one{suffix}")
        assert mpiexec(2, f"{command} {line} -o two{suffix}").returncode == 0
    one, two = gb.read_beams("one.h5"), gb.read_beams("two.h5")
    assert one.power.mean() > 0.97 * 14 and len(one.pointings) > 1
    assert_close(two.power, one.power)
    one, two = (np.fromfile(f"{name}-0000.dada", np.int8, offset=4096) for name in ("one", "two"))
    assert len(one) == 30000 * 4 and np.abs(one.astype(int) - two).max() <= 1


def test_from_unknown_cables_to_a_position_by_commands_alone(gpubeam, rng):
    """The beam and the burst are observed from 0 to 20 s after the calibrator."""
    band = 1.4e9 + 5e5 * np.arange(8)
    setup = {"centre": CENTRE, "cables": rng.uniform(-800e-9, 800e-9, 10)}
    np.savetxt("dishes.csv", DISHES, delimiter=",", header="east,north,up", comments="")
    Path("near.csv").write_text("ra,dec\n{},{}\n".format(*NEAR))

    def record(power, source, start, noise_level):
        voltages = observe(rng, DISHES, band, 2e-6, power, source, start=start, **setup)
        np.save("x.npy", voltages + noise_level * noise(rng, *voltages.shape))
        return (
            f"x.npy --antennas dishes.csv --first-frequency 1.4e9 --channel-width 5e5 {AT_SITE} "
            f"--start-mjd {MJD + start / 86400:.11f} --phase-centre 83.633,22.0145"
        )

    gpubeam(f"calibrate {record(np.full((16384, 1), 0.3), CENTRE, 0, 1)} -o gains.h5")
    gains = gb.read_gains("gains.h5")
    assert gains.converged.all() and gains.phase_centre == pytest.approx(CENTRE)
    perfect = np.abs(gains.gains * gains.weights).sum(axis=2) ** 2 / 10
    for start in (0, 20):
        line = record(np.ones((4096, 1)), NEAR, start, 0)
        gpubeam(
            f"run {line} --gains gains.h5 --directions near.csv --time-average 1024 -o {start}.h5"
        )
        power = np.mean(np.abs(np.load("x.npy")) ** 2)
        assert gb.read_beams(f"{start}.h5").power.mean() > 0.95 * power * perfect.mean()

    burst = 0.3 * (np.arange(8192)[:, None] // 1024 == 3)
    line = record(burst, NEAR, 20, 1)
    found = json.loads(
        gpubeam(f"localize {line} --gains gains.h5 --on 0.006144,0.008192 --json").out
    )
    place = SkyCoord(found["direction"]["ra"], found["direction"]["dec"], unit="deg")
    error = found["ellipse"]["major"]
    assert place.separation(SkyCoord(*NEAR, unit="deg")).rad < 4 * error < np.radians(10 / 3600)


@pytest.mark.parametrize("positions", [DISHES, LATTICE / 4], ids=["scattered", "lattice"])
def test_localize_takes_cables_out_of_packed_samples_in_a_falling_band(rng, positions):
    band = 1.4e9 - 1e6 * np.arange(8)
    cables = rng.uniform(-400e-9, 400e-9, len(positions))
    burst = 0.1 * (np.arange(8192)[:, None] // 1024 == 3)
    options = {
        "antennas": positions,
        "site": SITE,
        "phase_centre": CENTRE,
        "on": (3072e-6, 4096e-6),
    }
    ratios = []
    for own_cables in (0 * cables, cables - cables.mean()):
        values = observe(
            rng, positions, band, STEP, burst, CENTRE, centre=CENTRE, cables=own_cables
        )
        packed = gb.encode_samples(20 * (values + noise(rng, *values.shape)), "int8")
        recording = gb.Recording.from_blocks(
            [packed], frequencies=band, sample_time=STEP, sample_format="int8", start_mjd=MJD
        )
        found = gb.localize_recording(recording, gains=cable_gains(own_cables, band), **options)
        assert found.position.converged
        ratios.append(found.position.snr)
    assert ratios[1] == pytest.approx(ratios[0], rel=0.08)
