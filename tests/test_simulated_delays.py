"""True delays and phased samples from `simulate`, against the delays that geometry gives."""

import numpy as np
import pytest
import scipy.signal
from reference import C, assert_close, unit_vectors
from wide_sky import CENTRE, MJD, SITE, directions_of

import gpubeam as gb
from gpubeam.cli.main import main

POSITIONS = np.array([[0, 0, 0], [310, -40, 2], [-120, 260, -5], [900, 700, 11.0]])
BAND = np.array([1400e6, 1404e6])
SAMPLE_TIME = 0.25e-6
SOURCE, FOLLOWED = unit_vectors([[0.4, -0.3], [0.1, 0.05]])
CABLES = np.array([[0, 130, -420, 77], [15, 0, 610, -260]]) * 1e-9


def responses(x, band, sample_time):
    """The frequencies away from the channels' edges, and there each antenna over the first.

    `x` is (time, channel, pol, antenna), and the first axis of both results is the offset.
    """
    options = {"fs": 1 / sample_time, "nperseg": 256, "return_onesided": False, "detrend": False}
    offsets, cross = scipy.signal.csd(x[..., :1], x, axis=0, **options)
    is_inner = np.abs(offsets * sample_time) < 0.47
    return np.add.outer(offsets[is_inner], band), (cross / cross[..., :1])[is_inner]


def delay_phasors(frequencies, lateness):
    return np.exp(-2j * np.pi * np.multiply.outer(frequencies, lateness - lateness[:, :1]))


def simulate(n_samples, source=None, **options):
    options = {"noise": 0, "n_pol": 2, "sample_time": SAMPLE_TIME, "seed": 1, **options}
    sources = [source or gb.Source(SOURCE)]
    return gb.simulate(POSITIONS, BAND, n_samples, sources=sources, **options)


@pytest.mark.parametrize(
    ("options", "toward", "cables"),
    [
        ({"true_delays": True}, SOURCE, 0 * CABLES),
        ({"phase_centre": FOLLOWED}, SOURCE - FOLLOWED, 0 * CABLES),
        ({"cable_delays": CABLES}, SOURCE, CABLES),
    ],
)
def test_each_frequency_within_a_channel_has_its_own_phase(options, toward, cables):
    x = simulate(40_000, **options)
    frequencies, found = responses(x, BAND, SAMPLE_TIME)
    assert_close(found, delay_phasors(frequencies, cables - POSITIONS @ toward / C), 0.02)
    np.testing.assert_allclose(np.mean(np.abs(x) ** 2, axis=0), 1, atol=0.02)


def test_blocks_join_without_a_seam():
    pulsar = gb.Burst(SOURCE, 1, 20e-6, 90e-6, period=120e-6)
    options = {"cable_delays": CABLES, "wave_seed": 5}
    parts = [
        simulate(end - start, pulsar, first_sample=start, seed=start, **options)
        for start, end in [(0, 1), (1, 300), (300, 300), (300, 1500)]
    ]
    assert_close(np.concatenate(parts), simulate(1500, pulsar, **options))


def test_a_burst_itself_comes_late():
    lateness = np.array([0, 300, -200, 50]) * SAMPLE_TIME
    burst = gb.Burst(SOURCE, 1, 400 * SAMPLE_TIME, 20 * SAMPLE_TIME)
    x = simulate(800, burst, phase_centre=SOURCE, cable_delays=lateness)
    is_on = np.abs(x).max(axis=(1, 2)) > 1e-3
    assert is_on.argmax(axis=0).tolist() == [400, 700, 200, 450]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"true_delays": True, "sample_time": None}, "need sample_time"),
        ({"cable_delays": [0, 130, 420, 77]}, "delays in seconds"),
        ({"cable_delays": np.zeros(3)}, r"\(pol, antenna\) = \(2, 4\)"),
    ],
)
def test_bad_delays_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(10, **options)


def spell(numbers):
    return ",".join(map(str, numbers))


PHASED = f"--site {spell(SITE)} --phase-centre {spell(CENTRE)}"


def record(folder, flags):
    """The recording, its samples (time, channel, pol, antenna) and the antennas' positions."""
    scene = (
        f"--grid 2,2 --spacing 900,700 --start-mjd {MJD} --channels 3 "
        "--first-frequency 1.4e9 --channel-width 4e6 --blocks 80 --sample-format int8 "
        "--dm 0 --on 0,1 --power 3"
    )
    assert main(["simulate", "-o", str(folder), *scene.split(), *flags.split()]) == 0
    recording = gb.open_recording(folder / "obs.0000.raw")
    blocks = [gb.decode_samples(block[0], "int8") for block in recording.blocks()]
    x = np.concatenate(blocks, axis=2).transpose(2, 1, 3, 0)
    positions = gb.read_antennas(folder / "antennas.csv").positions
    return recording, x.conj() if recording.layout.conjugate else x, positions


@pytest.mark.filterwarnings("ignore:.*OBSBW is negative")
@pytest.mark.parametrize("width", [4e6, -4e6])
def test_the_command_phases_its_samples_and_says_so(tmp_path, width):
    source = (70.0, 31.0)
    flags = f"{PHASED} --source {spell(source)} --channel-width {width}"
    recording, x, positions = record(tmp_path, flags)
    header = (tmp_path / "obs.0000.raw").read_bytes()[:2000].decode("latin-1")
    assert float(header.split("RA_PHAS =")[1].split()[0]) == pytest.approx(CENTRE[0] / 15)
    assert recording.phase_centre == pytest.approx(CENTRE, abs=1e-9)
    toward = directions_of(source, 0.004) - directions_of(CENTRE, 0.004)
    frequencies, found = responses(x, 1.4e9 + width * np.arange(3), SAMPLE_TIME)
    errors = np.angle(found / delay_phasors(frequencies, -toward @ positions.T / C))
    assert np.sqrt(np.mean(errors**2)) < 0.06  # The noise gives 0.04 rad.


def test_the_commands_blocks_share_one_wave(tmp_path):
    # The eastern antennas are a whole block early.
    spacing = 384 * SAMPLE_TIME * C / 0.5
    flags = f"--true-delays --direction 0.5,0 --spacing {spacing},1"
    _, x, positions = record(tmp_path, flags)
    west, east = x[384:, 0, 0, positions[:, 0].argmin()], x[:-384, 0, 0, positions[:, 0].argmax()]
    assert abs(np.corrcoef(west, east)[0, 1]) == pytest.approx(3 / 4, abs=0.02)


def test_faulty_cables_are_the_same_delays_within_channels_as_between_them(tmp_path):
    flags = f"{PHASED} --centre-power 30 --power 0 --faults"
    _, x, _ = record(tmp_path, flags)
    frequencies, found = responses(x[:, ::2, 1], [1400e6, 1408e6], SAMPLE_TIME)
    rising = np.argsort(frequencies[:, 0])
    slopes = np.polyfit(frequencies[rising, 0], np.unwrap(np.angle(found[rising, 0]), axis=0), 1)[0]
    assert 2e-8 < np.ptp(slopes) / (2 * np.pi) < 2e-7
    between = (found[:, 1] * found[:, 0].conj()).mean(axis=0)
    assert np.abs(np.angle(between * np.exp(-1j * slopes * 8e6))).max() < 0.05


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--phase-centre 10,20", "--phase-centre needs --site"),
        ("--centre-power 1", "--centre-power needs --phase-centre"),
        ("--phase-centre 10,-80 --site 40,10,0", "--phase-centre is below the horizon"),
        ("--phase-centre 10,80 --site 40,10,0 --centre-power 1 --calibrator 0,0,1", "give one"),
    ],
)
def test_the_command_refuses_a_centre_that_it_cannot_follow(gpubeam, folder, flags, message):
    assert message in gpubeam(f"simulate -o new {flags}", status=1).err
    assert not (folder / "new").exists()
