"""What the commands make of gains: their weights, their names, and their errors."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import assert_close, noise, phasors, unit_vectors
from support import ROOT

import gpubeam as gb

ARRAY = gb.AntennaArray.grid((3, 5), (0.35, 0.3))
BAND = 4e8 + 2e6 * np.arange(3)
CALIBRATOR, TARGET = unit_vectors([0.1, 0.3]), unit_vectors([0.31, -0.22])
DATA = ROOT / "tests" / "data"


def recording_of(voltages):
    return gb.Recording.from_blocks(
        [(voltages.astype(np.complex64), None)], frequencies=BAND, sample_time=5e-7, n_pol=2
    )


def fields(direction):
    return np.array([phasors(ARRAY.positions, frequency, direction) for frequency in BAND])


class Station:
    """Its inputs have unlike noise, and were all set to one level before they were sampled."""

    def __init__(self, rng, scatter=0.6):
        self.rng = rng
        self.noises = (
            np.exp(scatter * rng.normal(size=(2, 15))) * [[1], [2]] * np.c_[1:4][..., None]
        )
        turns = rng.random((2, 15)) - np.multiply.outer(BAND, rng.uniform(0, 1e-7, (2, 15)))
        self.cables = np.exp(2j * np.pi * turns) / np.sqrt(self.noises)

    def observe(self, n_samples, direction, power):
        signal = np.sqrt(power) * noise(self.rng, n_samples, 3, 2, 1) * fields(direction)
        return self.cables * (signal + np.sqrt(self.noises) * noise(self.rng, n_samples, 3, 2, 15))

    def calibrate(self, n_samples=20000, power=0.5, output=None):
        voltages = recording_of(self.observe(n_samples, CALIBRATOR, power))
        return gb.calibrate_recording(voltages, output, antennas=ARRAY, sources=CALIBRATOR)


def beams(voltages, folder, **options):
    options = {"antennas": ARRAY, "time_average": len(voltages), "overwrite": True} | options
    gb.run(recording_of(voltages), folder / "out.h5", **options)
    return gb.read_beams(folder / "out.h5")


def share_of_the_best(station, folder, **options):
    """The signal-to-noise ratio of a faint source in the band's mean, without drawing any noise."""

    def response(voltages):
        found = beams(voltages, folder, directions=TARGET, polarization="separate", **options)
        return found.power.ravel() * len(voltages)

    signals = response((station.cables * fields(TARGET))[None])
    noises = response(np.eye(15)[:, None, None] * station.cables * np.sqrt(station.noises))
    best = (1 / station.noises).sum() / np.sqrt(len(noises))
    return signals.sum() / np.linalg.norm(noises) / best


def test_weights_reach_the_best_ratio_of_signal_to_noise(rng, tmp_path):
    station = Station(rng)
    gains = station.calibrate(output=tmp_path / "gains.h5").file
    assert share_of_the_best(station, tmp_path, gains=gains) > 0.97
    assert share_of_the_best(station, tmp_path, gains=gains, weighting="equal") < 0.85


def test_a_window_keeps_its_shape(rng, tmp_path):
    station, fan = Station(rng), gb.direction_fan((-0.7, 0.4), (0.6, -0.5), 30)
    options = {"directions": fan, "window": "hann"}
    wave = fields(TARGET)[None].repeat(2, axis=2)
    expected = beams(wave, tmp_path, **options).power
    found = beams(station.cables * wave, tmp_path, gains=station.calibrate().calibration, **options)
    assert_close(*(p / p.max(axis=-1, keepdims=True) for p in (found.power, expected)), 0.03)


def test_without_weights_an_input_that_would_drown_the_rest_is_left_out(rng, tmp_path):
    gains = Station(rng).calibrate(4000).calibration
    gains.noise[...] = 1
    gains.noise[..., 3] = 6
    gains.noise[..., 4] = 7
    voltages = noise(rng, 8, 3, 2, 15)
    equal = beams(voltages, tmp_path, gains=gains, weighting="equal")
    assert np.flatnonzero(~equal.live_inputs.all(axis=(0, 1))).tolist() == [4]
    assert beams(voltages, tmp_path, gains=gains).live_inputs.all()


def test_a_channel_without_gains_counts_as_masked(rng, tmp_path):
    voltages, gains = noise(rng, 64, 3, 2, 15), np.array([1, 0, 1])[:, None, None]
    found = beams(voltages, tmp_path, gains=gains, channel_average=3)
    assert found.counts.tolist() == [[128]]
    assert_close(found.power[:, 0], beams(voltages, tmp_path).power[:, [0, 2]].mean(axis=1))


@pytest.mark.parametrize(
    ("gains", "warning"),
    [(np.where(np.arange(15) == 4, 1e3, 1), "antenna 4, pol 0"), (np.zeros(15), "every gain")],
)
def test_odd_gains_get_a_warning(rng, tmp_path, gains, warning):
    with pytest.warns(UserWarning, match=warning):
        beams(noise(rng, 8, 3, 2, 15), tmp_path, gains=gains)


def test_gains_that_did_not_converge_get_a_warning(rng, tmp_path):
    gains = Station(rng).calibrate(4000).calibration
    gains.converged[1, 0] = False
    with pytest.warns(UserWarning, match="1 of 6 solutions are used though"):
        beams(noise(rng, 8, 3, 2, 15), tmp_path, gains=gains)


def test_a_wild_gain_among_solved_ones_gets_a_warning(rng, tmp_path):
    gains = Station(rng).calibrate(4000).calibration
    gains.gains[2, 1, 7] *= 1000
    with pytest.warns(UserWarning, match="antenna 7, pol 1, channel 2"):
        beams(noise(rng, 8, 3, 2, 15), tmp_path, gains=gains)


def write_antennas(path, heading, order):
    rows = [f"s{i:02},{ARRAY.positions[i, 0]},{ARRAY.positions[i, 1]},0" for i in order]
    Path(path).write_text("\n".join([f"{heading},east,north,up", *rows]))
    return path


@pytest.mark.parametrize("heading", ["name", "stand", "Tile", "pad_label"])
def test_gains_follow_names_under_any_heading(rng, tmp_path, heading):
    station, order = Station(rng), rng.permutation(15)
    voltages = station.observe(4000, CALIBRATOR, 0.5)
    table = write_antennas(tmp_path / "a.csv", heading, range(15))
    options = {"antennas": table, "sources": CALIBRATOR}
    gains = gb.calibrate_recording(recording_of(voltages), tmp_path / "g.h5", **options).file
    expected = beams(voltages, tmp_path, antennas=table, gains=gains, directions=CALIBRATOR)
    write_antennas(table, heading, order)
    found = beams(
        voltages[..., order], tmp_path, antennas=table, gains=gains, directions=CALIBRATOR
    )
    assert_close(found.power, expected.power)
    with pytest.warns(UserWarning, match="taken in row order"):
        beams(voltages, tmp_path, gains=gains)


@pytest.mark.slow
def test_bright_bursts_lie_in_their_ellipses_after_a_real_calibration(rng):
    n_inside = 0
    for _ in range(30):
        station = Station(rng, scatter=0.3)
        gains = station.calibrate(3000, 0.3).calibration
        voltages = station.observe(3072, TARGET, 10.0 * (np.c_[:3072][..., None, None] >= 2048))
        found = gb.localize_recording(
            recording_of(voltages), antennas=ARRAY, gains=gains, on=(2048 * 5e-7, 3072 * 5e-7)
        ).position
        miss = found.direction[:2] - TARGET[0, :2]
        assert found.converged
        n_inside += miss @ np.linalg.solve(found.covariance, miss) < 5.99
    assert n_inside >= 27


def test_stored_gains_of_format_1_are_applied_as_they_are(rng, tmp_path):
    stored = gb.read_gains(DATA / "gains-v1.h5")
    n_channels, n_pol, n_antennas = stored.gains.shape
    array = gb.AntennaArray.grid((1, n_antennas), (0.3, 0.3))
    voltages = noise(rng, 16, n_channels, n_pol, n_antennas).astype(np.complex64)
    recording = gb.Recording.from_blocks(
        [(voltages, None)], frequencies=stored.frequencies, sample_time=1e-6, n_pol=n_pol
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*row order")
        gb.run(recording, tmp_path / "out.h5", antennas=array, gains=stored, time_average=16)
    engine = gb.Beamformer(array, stored.frequencies, n_pol=n_pol, time_average=16)
    expected = engine.process(voltages * stored.gains)
    assert_close(gb.read_beams(tmp_path / "out.h5").power, expected)


def test_stored_gains_of_format_2_open_whole():
    stored = gb.read_gains(DATA / "gains-v2.h5")
    with h5py.File(DATA / "gains-v2.h5") as file:
        assert file.attrs["format_version"] == 2
        for name in ("gains", "noise", "phase_error", "rival", "chi_square", "converged"):
            np.testing.assert_array_equal(getattr(stored, name), file[name][()])
    assert stored.gains.shape == stored.noise.shape == (6, 2, 12)
    assert stored.mjd == pytest.approx(60676, abs=1e-6)
    assert stored.antenna_names[11] == "antenna11"
    assert len(stored.doubts) == 1 and not stored.converged[2].any()


def test_stored_beams_with_weights_open_whole():
    stored = gb.read_beams(DATA / "beams-weighted.h5")
    gains = gb.read_gains(DATA / "gains-v2.h5")
    np.testing.assert_allclose(stored.input_weights, gains.weights, rtol=1e-6)
    np.testing.assert_allclose(stored.phase_error, gains.phase_error)
    assert stored.counts[0].tolist() == [2048, 2048, 0, 2048, 2048, 2048]
