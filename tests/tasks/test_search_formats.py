"""Filterbanks and voltage beams, as other projects' readers see them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.time import Time
from baseband import dada
from recorders import read
from reference import phasors
from support import mpiexec

import gpubeam as gb
from gpubeam.geometry.sky import offline

SITE = "--site -30.711,21.444,1000"
SCENE = f"simulate --grid 3,4 --source 08:35:20.61,-00:10:34.9 {SITE} --overwrite"
GIVEN = f"obs.0000.raw --antennas antennas.csv {SITE} --directions target.csv --overwrite"


def open_filterbank(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import your

        file = your.Your(name)
        with file.fp:
            return file, file.get_data(0, file.your_header.nspectra).astype(float)


def dedisperse(name, measure):
    """By `your`."""
    file, values = open_filterbank(name)
    from your.utils.astro import dedisperse as shift

    return shift(values.T, measure, file.your_header.tsamp, file.chan_freqs).sum(axis=0)


def test_a_filterbank_says_where_it_points(gpubeam):
    gpubeam(f"{SCENE} --blocks 2")
    Path("target.csv").write_text(Path("target.csv").read_text() + "other,14.99999999,-60\n")
    gpubeam(f"run {GIVEN} --time-average 16 -o a.fil")
    for number, known in enumerate(["08h35m20.61s -00d10m34.9s", "1h -60d"]):
        file, _ = open_filterbank(f"a-000{number}.fil")
        found = SkyCoord(file.your_header.ra_deg, file.your_header.dec_deg, unit="deg")
        assert found.separation(SkyCoord(known)).arcsec < 0.01
        assert (file.ibeam, file.nbeams, file.telescope_id) == (number + 1, 2, 64)


def test_eight_bits_keep_a_burst_s_signal_to_noise(gpubeam):
    gpubeam(f"{SCENE} --blocks 60 --on 0.02,0.021 --power 0.05")
    np.save("mask.npy", (np.arange(60 * 384) > 3000)[:, None].repeat(16, axis=1))
    ratios = []
    for bits in (32, 8):
        line = f"run {GIVEN} --time-average 16 --bits {bits} --mask mask.npy -o a.fil"
        printed = gpubeam(line).out
        series = np.convolve(dedisperse("a-0000.fil", 10), np.ones(24), "valid")[380:]
        off = np.delete(series, slice(series.argmax() - 40, series.argmax() + 40))[:800]
        ratios.append((series.max() - off.mean()) / off.std())
    assert ratios[0] > 20 and ratios[1] == pytest.approx(ratios[0], rel=0.03)
    values = open_filterbank("a-0000.fil")[1]
    assert (values[:187] == 64).all() and abs(np.median(values[190:]) - 64) <= 1
    assert "clipped 0 values" in " ".join(printed.split())
    gpubeam(f"{SCENE} --blocks 60 --on 0.02,0.0201 --power 30 --sample-format int16")
    assert "clipped 0 " not in " ".join(gpubeam(line).out.split())
    assert open_filterbank("a-0000.fil")[1].max() == 255


def test_a_pulsar_folds_at_its_period(gpubeam):
    period = 100 * 16 * 2.56e-6
    gpubeam(f"{SCENE} --blocks 50 --period {period} --on 0.001,0.0012 --power 0.05")
    gpubeam(f"run {GIVEN} --time-average 16 --bits 8 -o a.fil")
    series = dedisperse("a-0000.fil", 10)
    profiles = {n: series[: 9 * n].reshape(9, n).mean(axis=0) for n in range(90, 111)}
    assert max(profiles, key=lambda n: profiles[n].std()) == 100
    assert 24 <= profiles[100].argmax() <= 29


def test_each_product_can_have_its_own_file(gpubeam):
    gpubeam(f"{SCENE} --blocks 2")
    line = f"run {GIVEN} --time-average 16 --polarization stokes"
    assert "--split-products" in gpubeam(f"{line} -o all.fil").err
    gpubeam(f"{line} -o a.h5")
    gpubeam(f"{line} --split-products -o a.fil")
    for number, product in enumerate("IQUV"):
        values = open_filterbank(f"a-0000-{product}.fil")[1]
        np.testing.assert_array_equal(values, gb.read_beams("a.h5").power[:, ::-1, number, 0])


@pytest.mark.parametrize(
    ("mjd", "date"), [(60676.25, "2025-01-01T06:00:00"), (57753.75, "2016-12-31T18:00:00")]
)
def test_baseband_reads_voltage_beams(gpubeam, rng, mjd, date):
    gains, keep = np.exp(1j * rng.normal(size=(5, 2, 12))), rng.random((2304, 5)) < 0.9
    np.save("gains.npy", gains)
    np.save("mask.npy", keep)
    Path("two.csv").write_text("name,east,north\nfirst one,0.31,-0.22\nb,-0.1,0.4")
    line = "tie obs.0000.raw --antennas antennas.csv --directions two.csv --gains gains.npy"
    line += f" --mask mask.npy --start-mjd {mjd}"
    gpubeam(f"{line} -o a.dada")
    recording, voltages = read("obs.0000.raw", most=999)
    positions = np.loadtxt("antennas.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    direction = gb.direction_grid([-0.1], [0.4])
    weights = [
        phasors(positions - positions.mean(0), f, direction)[0] for f in recording.frequencies
    ]
    expected = np.einsum("tcpa,cpa,ca,tc->tcp", voltages, gains, np.conj(weights), keep)
    with offline(), dada.open("a-0001.dada", "rs") as file:
        assert abs(file.start_time - Time(date, scale="utc")) < 1 * units.us
        assert file.sample_rate.to_value("Hz") == pytest.approx(390625)
        found = file.read().reshape(expected.shape)
    scales = (found * expected.conj()).sum(axis=(0, 2)).real / (np.abs(expected) ** 2).sum((0, 2))
    assert np.abs(found - expected * scales[:, None]).max() < 0.75 and 20 < found.std() < 25
    assert gb.open_recording("a-0001.dada").start_mjd == mjd
    assert mpiexec(2, f"{line} -o b.dada").returncode == 0
    assert Path("b-0000.dada").read_bytes() == Path("a-0000.dada").read_bytes()


@pytest.mark.parametrize("step", [1e6, -1e6], ids=["rising", "falling"])
def test_a_voltage_file_says_its_band_and_its_source(tmp_path, step):
    """Each channel's samples turn at a rate of its own, which tells the channels apart."""
    band = 7e8 + step * np.arange(4)
    rates = (band - 6.9e8) / 1e8  # turns in each sample
    tones = np.exp(2j * np.pi * np.outer(np.arange(100), rates))[..., None, None]
    recording = gb.Recording.from_blocks(
        [tones], frequencies=band, sample_time=1e-6, start_mjd=60676
    )
    source = SkyCoord("08h35m20.61s -00d10m34.9s")
    site = (-30.711, 21.444, 1000)
    gb.tie(recording, tmp_path / "a.dada", antennas=[[0, 0, 0]], directions=source, site=site)
    with offline(), dada.open(tmp_path / "a-0000.dada", "rs") as file:
        header, found = file.header0, file.read()
    assert (header["RA"], header["DEC"]) == ("08:35:20.6100", "-00:10:34.900")
    assert (header["FREQ"], header["BW"]) == (700 + 1.5 * step / 1e6, 4)
    centres = 1e6 * (header["FREQ"] + header["BW"] * (np.arange(4) - 1.5) / 4)
    found_rates = np.angle((found[1:] * found[:-1].conj()).sum(axis=0)) / (2 * np.pi)
    np.testing.assert_allclose(found_rates, (centres - 6.9e8) / 1e8, atol=1e-3)


def test_eight_bits_give_every_stokes_product_the_scale_of_its_noise(gpubeam):
    """Q, U and V lie about zero, so their noise must be found from I."""
    gpubeam(f"{SCENE} --blocks 8 --power 0")
    gpubeam(
        f"run {GIVEN} --time-average 16 --polarization stokes --split-products --bits 8 -o a.fil"
    )
    for product in "IQUV":
        values = open_filterbank(f"a-0000-{product}.fil")[1]
        assert values.shape == (192, 16) and abs(np.median(values) - 64) <= 1
        assert values.std() == pytest.approx(4, rel=0.1)
