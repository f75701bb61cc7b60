"""From a raw recording to a position, by commands alone; and gains from other programs."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import assert_close, phasors
from support import ROOT

import gpubeam as gb
from gpubeam.calibration.matching import match_frequencies
from gpubeam.geometry.sky import offline
from gpubeam.io.tables.vectors import POSITION, format_table

SCENE = "simulate --grid 5,8 --channels 8 --power 0.01 --calibrator -0.2,0.35,0.2"
ARRAY = "--antennas antennas.csv"
RUN = f"run obs.0000.raw {ARRAY} --directions beams.csv --time-average 768 --overwrite -o out.h5"


@pytest.mark.parametrize("method", ["sources", "redundant"])
def test_calibration_and_flags_recover_a_burst(gpubeam, method):
    gpubeam(f"{SCENE} -o clean")
    gpubeam(f"{SCENE} --faults --overwrite")
    burst = f"{ARRAY} --on 0.005,0.007 --dm 10 --json"
    clean = json.loads(gpubeam(f"localize clean/obs.0000.raw {burst}").out)
    line = f"calibrate obs.0000.raw {ARRAY} --sources sources.csv --method {method} -o gains.h5"
    printed = " ".join(gpubeam(line).out.split())
    assert "dead inputs antenna13 pol 0 hot inputs antenna26 pol 1" in printed
    found = json.loads(gpubeam(f"localize obs.0000.raw {burst} --gains gains.h5 --flag").out)
    assert found["snr"] > 0.85 * clean["snr"] > 15 and 0.005 < found["flagged"] < 0.03
    miss = np.array([found["direction"]["east"] - 0.31, found["direction"]["north"] + 0.22])
    assert miss @ np.linalg.solve(found["covariance"], miss) < 12
    gpubeam("plot gains.h5")
    assert Path("gains.png").stat().st_size > 10**4


def test_without_a_source_nothing_is_written(gpubeam):
    Path("sources.csv").write_text("east,north\n-0.5,0.5")
    gpubeam("simulate --grid 3,4 --channels 3 --power 0 --overwrite")
    printed = gpubeam(f"calibrate obs.0000.raw {ARRAY} --sources sources.csv -o gains.h5", 3)
    assert "0 of 6" in printed.out and not list(Path().glob("gains*"))


def test_a_source_on_the_sky_calibrates(gpubeam):
    site = "--site -30.7,21.4,1000"
    gpubeam(
        f"simulate --grid 3,4 --channels 3 --source 8:30:00,-50:00:00 {site} "
        "--on 0,1 --dm 0 --power 0.5 --overwrite"
    )
    gpubeam(f"calibrate obs.0000.raw {ARRAY} {site} --sources target.csv -o gains.h5")
    with h5py.File("gains.h5") as file:
        assert np.abs(np.angle(file["gains"][()])).max() < 0.08


def test_antennas_off_a_lattice_are_beamformed_and_localized_exactly(gpubeam, rng):
    positions, band = rng.uniform(0, 6, (24, 3)) * [1, 1, 0.02], 3e8 + 1e6 * np.arange(3)
    Path("antennas.csv").write_bytes(format_table("a", POSITION, positions))
    burst = gb.Burst((0.31, -0.22), 0.2, 5e-4, 5e-4)
    voltages = gb.simulate(positions, band, 2000, sources=[burst], sample_time=1e-6, seed=1)
    np.save("x.npy", voltages)
    given = f"x.npy {ARRAY} --first-frequency 3e8 --channel-width 1e6"
    printed = gpubeam(f"run {given} --directions beams.csv --time-average 500 -o out.h5")
    assert "formed exactly, without an FFT" in printed.err
    stored = gb.read_beams("out.h5")
    weights = np.stack([phasors(positions, f, stored.directions) for f in band]).conj()
    beams = np.abs(np.einsum("tca,cba->tcb", voltages[:, :, 0], weights)) ** 2 / 24
    assert_close(stored.power, beams.reshape(4, 500, 3, -1).mean(axis=1))
    assert "give --directions" in gpubeam(f"run {given} -o fft.h5", 1).err
    found = json.loads(gpubeam(f"localize {given} --on 5e-4,1e-3 --json").out)
    miss = np.array([found["direction"]["east"] - 0.31, found["direction"]["north"] + 0.22])
    assert found["snr"] > 20 and miss @ np.linalg.solve(found["covariance"], miss) < 12


def write_uvcal(path, gains, flags, names, band, convention):
    """`gains` is (antenna, channel, pol), with yy stored before xx."""
    with warnings.catch_warnings(), offline():
        warnings.simplefilter("ignore")
        pyuvdata = pytest.importorskip("pyuvdata")
        from astropy.coordinates import EarthLocation

        telescope = pyuvdata.Telescope.new(
            name="test",
            location=EarthLocation.from_geodetic(21.4, -30.7, 1000),
            antenna_positions=np.arange(3.0 * len(names)).reshape(-1, 3),
            antenna_names=names,
            antenna_numbers=100 + np.arange(len(names)),
            x_orientation="east",
            feeds=["x", "y"],
            mount_type="fixed",
            update_from_known=False,
        )
        table = pyuvdata.UVCal.new(
            cal_style="redundant",
            gain_convention=convention,
            jones_array=np.array([-6, -5]),
            time_array=np.array([2460676.5]),
            integration_time=1.0,
            freq_array=band,
            telescope=telescope,
            empty=True,
        )
        table.gain_array[:, :, 0], table.flag_array[:, :, 0] = gains[..., ::-1], flags[..., ::-1]
        getattr(table, f"write_{path.suffix[1:]}")(str(path))


@pytest.mark.parametrize(("kind", "convention"), [("calh5", "divide"), ("calfits", "multiply")])
def test_pyuvdata_s_gains_are_matched_by_name(gpubeam, rng, kind, convention):
    gains, flags = rng.normal(size=(12, 5, 2, 2)) @ [1, 1j], rng.random((12, 5, 2)) < 0.1
    order, band = rng.permutation(12), 410e6 + 390625 * np.arange(5)
    names = [f"antenna{number}" for number in order]
    if kind == "calfits":  # It has room for eight letters.
        names = [f"a{number}" for number in order]
        Path("antennas.csv").write_text(Path("antennas.csv").read_text().replace("antenna", "a"))
    write_uvcal(Path(f"g.{kind}"), gains[order], flags[order], names, band, convention)
    ours = (1 / gains.conj() if convention == "divide" else gains.conj()) * ~flags
    np.save("g.npy", ours.transpose(1, 2, 0))
    gpubeam(f"{RUN} --gains g.npy")
    expected = gb.read_beams("out.h5").power
    gpubeam(f"{RUN} --gains g.{kind}")
    assert_close(gb.read_beams("out.h5").power, expected)
    assert (
        "no gains near 500 MHz" in gpubeam(f"{RUN} --gains g.{kind} --first-frequency 5e8", 1).err
    )


def test_gains_are_interpolated_along_their_delays():
    own, wanted = 4e8 + 1e6 * np.arange(9), 4.003e8 + 1e6 * np.arange(8)[::-1]

    def gains(band):
        return 2 * np.exp(2j * np.pi * np.multiply.outer(band, [[4e-7, -3e-7, 0]]))

    with pytest.warns(UserWarning, match="8 channels are interpolated"):
        assert_close(match_frequencies(gains(own), own, wanted), gains(wanted), 1e-4)


def test_a_stored_file_of_gains_of_format_1_opens_whole():
    """Cables of 0, 10, 20 and 30 ns, and then a dead input."""
    found = gb.read_gains(ROOT / "tests" / "data" / "gains-v1.h5")
    assert found.antenna_names == ["A", "B", "C", "D", "É"]
    assert found.frequencies.tolist() == [3e8, 3.1e8, 3.2e8]
    np.testing.assert_allclose(found.delays * 1e9, [[-15, -5, 5, 15, np.nan]], atol=0.01)
    cables = np.exp(2j * np.pi * np.outer(found.frequencies, [0, 1e-8, 2e-8, 3e-8, 0]))
    assert_close(found.gains[:, 0] / found.gains[:, 0, :1], cables * [1, 1, 1, 1, 0], 1e-3)
    assert found.dead.tolist() == [[False] * 4 + [True]] and not found.hot.any()
    assert found.converged.all() and found.chi_square.shape == (3, 1) and "3 of 3" in found.message
