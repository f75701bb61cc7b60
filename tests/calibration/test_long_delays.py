"""`calibrate` on phased samples, wide arrays and long cables, which `wide_sky` delays truly."""

import numpy as np
import pytest
from reference import C, assert_close, noise, unit_vectors
from wide_sky import CENTRE, MJD, SITE, directions_of, observe

import gpubeam as gb
from gpubeam.io.tables.vectors import POSITION, format_table

NEARBY = (CENTRE[0] + 0.06, CENTRE[1] - 0.05)
SLANT = unit_vectors([0.5, -0.31])[0]  # 36° from the zenith


class Site:
    """An array with unknown cables, which records a calibrator."""

    def __init__(self, rng, folder, positions, *, width=5e5, cable=8e-7, n_channels=6):
        self.rng = rng
        self.path = folder / "x.npy"
        self.antennas = positions
        self.positions = getattr(positions, "positions", positions)
        self.width = width
        self.band = 1.4e9 + width * np.arange(n_channels)
        self.cables = rng.uniform(-cable, cable, len(self.positions))

    def receive(self, source, power, centre=None, n_samples=4096):
        power = np.full((n_samples, 1), power)
        arguments = (self.rng, self.positions, self.band, 1 / self.width, power, source)
        return observe(*arguments, centre=centre, cables=self.cables)

    def record(self, source, power=0.3, centre=None, others=0):
        voltages = self.receive(source, power, centre) + others
        self.voltages = (voltages + noise(self.rng, *voltages.shape)).astype(np.complex64)
        np.save(self.path, self.voltages)

    def calibrate(self, **options):
        described = {"first_frequency": self.band[0], "channel_width": self.width}
        return gb.calibrate_recording(
            self.path, antennas=self.antennas, site=SITE, start_mjd=MJD, **described, **options
        ).calibration

    def kept(self, found):
        """The share of any source that beams keep with these gains, in the worst channel."""
        offsets = ((np.arange(64) + 0.5) / 64 - 0.5) * self.width
        fine = np.add.outer(self.band, offsets).ravel()
        gains = found.gains_for(self.band, upchannelize=64, channel_width=self.width)[:, 0]
        products = gains * np.exp(-2j * np.pi * np.outer(fine, self.cables))
        shares = np.abs(products.mean(axis=1)) ** 2 / np.mean(np.abs(products) ** 2, axis=1)
        return shares.reshape(-1, 64).mean(axis=1).min()

    def check(self, found):
        assert found.converged.all() and not found.doubts and not found.dead.any()
        assert self.kept(found) > 0.98


def scattered(rng, size, n=14):
    return rng.uniform(-0.5, 0.5, (n, 3)) * [size, 0.8 * size, 4]


def on_the_sky(*sources):
    return gb.DirectionTable(sources=np.array(sources))


@pytest.mark.parametrize("cable", [2e-8, 8e-7])
@pytest.mark.parametrize("given", ["nothing", "sky", "fixed"])
@pytest.mark.parametrize("method", ["sources", "redundant"])
def test_phased_samples(rng, tmp_path, method, given, cable):
    lattice = gb.AntennaArray.grid((3, 5), (70.0, 60.0))
    antennas = lattice if method == "redundant" else scattered(rng, 300)
    site = Site(rng, tmp_path, antennas, cable=cable)
    fixed = directions_of(NEARBY, 0.0)[0]
    source, sources = {
        "nothing": (CENTRE, None),
        "sky": (NEARBY, on_the_sky(NEARBY)),
        "fixed": (fixed, fixed),
    }[given]
    site.record(source, centre=CENTRE)
    found = site.calibrate(sources=sources, method=method, phase_centre=CENTRE)
    site.check(found)
    assert found.has_whole_delays == (cable > 1e-7)
    stored = gb.read_gains(found.save(tmp_path / "gains.h5"))
    assert stored.phase_centre == pytest.approx(CENTRE)
    assert stored.has_whole_delays == found.has_whole_delays


def test_the_phase_centre_is_followed_while_the_sky_turns(rng, tmp_path):
    """In these 20 s a fixed source moves by several beams against the centre."""
    site = Site(rng, tmp_path, scattered(rng, 300), width=200.0, cable=0)
    fixed = directions_of(NEARBY, 0.0)[0]
    site.record(fixed, centre=CENTRE)
    site.check(site.calibrate(sources=fixed, phase_centre=CENTRE))


@pytest.mark.parametrize(
    ("size", "width", "cable", "n_channels"),
    [
        (300, 5e5, 8e-7, 6),
        (1000, 1e6, 0, 6),
        (1000, 1e6, 8e-7, 6),
        (1500, 1.28e6, 2.5e-6, 6),
        (1500, 1.28e6, 2.5e-6, 1),
        (20, 1.28e6, 2.5e-6, 6),
        (20, 1.28e6, 2.5e-6, 1),
    ],
)
def test_samples_as_the_wave_arrived(rng, tmp_path, size, width, cable, n_channels):
    positions = scattered(rng, size)
    site = Site(rng, tmp_path, positions, width=width, cable=cable, n_channels=n_channels)
    site.record(SLANT)
    found = site.calibrate(sources=SLANT)
    site.check(found)
    assert np.abs(found.delays - site.cables + site.cables.mean()).max() < 0.08 / width
    assert found.phase_centre is None


@pytest.mark.parametrize("size", [300, 6000])
def test_the_brightest_of_two_sources_sets_the_delays(rng, tmp_path, size):
    site = Site(rng, tmp_path, scattered(rng, size, 20))
    other = unit_vectors([-0.1, 0.2])[0]
    site.record(SLANT, others=site.receive(other, 0.1))
    site.check(site.calibrate(sources=[other, SLANT]))


def test_an_unlisted_source_is_doubted_though_aligning_hides_it(rng, tmp_path):
    site = Site(rng, tmp_path, scattered(rng, 1500), width=1e6)
    other = unit_vectors([-0.1, 0.2])[0]
    site.record(SLANT, others=site.receive(other, 0.35))
    found = site.calibrate(sources=SLANT)
    assert not found.converged.any() and "do not explain" in found.doubts[0]
    site.record(SLANT, others=site.receive(other, 0.06))
    site.check(site.calibrate(sources=SLANT))


def test_packed_and_masked_samples_with_a_dead_input(rng, tmp_path):
    site = Site(rng, tmp_path, scattered(rng, 1000), width=1e6, n_channels=4)
    cables = np.stack([site.cables, site.cables[::-1]])
    pols = []
    for site.cables in cables:
        site.record(SLANT)
        pols.append(site.voltages)
    voltages = np.concatenate(pols, axis=2)[:4001]
    voltages[:, :, 1, 3] = noise(rng, 4001, 4)
    mask = np.ones((4001, 4), bool)
    mask[100:500, 1] = False
    voltages[~mask] = 5
    np.save(site.path, gb.encode_samples(12 * voltages.conj().swapaxes(0, 1), "int8"))
    layout = {"sample_format": "int8", "axes": "channel,time,pol,antenna", "conjugate": True}
    found = site.calibrate(sources=SLANT, mask=mask, flag=False, **layout)
    assert found.converged.all() and np.argwhere(found.dead).tolist() == [[1, 3]]
    cables[1, 3] = np.nan
    expected = cables - np.nanmean(cables, axis=1, keepdims=True)
    np.testing.assert_allclose(found.delays, expected, atol=2e-8)


@pytest.mark.cuda
def test_a_gpu_gives_the_cpu_s_delays(request, rng, tmp_path):
    if "cuda" not in gb.available_backends():
        request.getfixturevalue("double")
    site = Site(rng, tmp_path, scattered(rng, 1000, 5), width=1e6, n_channels=2)
    site.record(SLANT)
    there, here = (site.calibrate(sources=SLANT, backend=name) for name in ("cuda", "numpy"))
    site.check(there)
    assert_close(there.gains, here.gains, 1e-4)


def test_noise_alone_is_not_aligned_into_a_source(rng, tmp_path):
    site = Site(rng, tmp_path, scattered(rng, 1000), width=1e6, n_channels=1)
    for _ in range(5):
        site.record(SLANT, power=0.0)
        assert not site.calibrate(sources=SLANT).converged.any()


def test_a_stream_is_aligned_by_its_geometry_and_doubted_for_long_cables(rng, tmp_path):
    def calibrate(site):
        site.record(SLANT)
        blocks = [(block, None) for block in np.split(site.voltages, 4)]
        stream = gb.Recording.from_blocks(blocks, frequencies=site.band, sample_time=1e-6)
        return gb.calibrate_recording(stream, antennas=site.positions, sources=SLANT).calibration

    site = Site(rng, tmp_path, scattered(rng, 1000), width=1e6, cable=1e-7)
    site.check(calibrate(site))
    site.cables *= 20
    assert "Record the stream" in calibrate(site).doubts[-1]


def test_visibilities_of_phased_samples(rng):
    positions, band = scattered(rng, 300), np.array([1.4e9])
    centre = unit_vectors([0.2, 0.1])[0]
    responses = np.exp(2j * np.pi * rng.random(14))
    for source, given in ((SLANT, SLANT), (centre, None)):
        field = responses * np.exp(2j * np.pi * band * (positions @ (source - centre)) / C)
        matrix = np.outer(field, field.conj()) + np.eye(14)
        found = gb.calibrate(
            positions, band, matrix[None, None], n_samples=1e4, sources=given, phase_centre=centre
        )
        assert abs(np.mean(found.gains * responses)) == pytest.approx(1)


def test_the_summary_gives_the_phase_centre(gpubeam, rng, tmp_path):
    site = Site(rng, tmp_path, scattered(rng, 300))
    site.record(CENTRE, centre=CENTRE)
    (tmp_path / "dishes.csv").write_bytes(format_table("a", POSITION, site.positions))
    line = (
        f"calibrate {site.path} --antennas {tmp_path / 'dishes.csv'} -o g.h5 --overwrite "
        f"--first-frequency 1.4e9 --channel-width 5e5 --site {','.join(map(str, SITE))} "
        f"--start-mjd {MJD} --phase-centre "
    )
    printed = " ".join(gpubeam(line + "83.633,22.0145").out.split())
    assert "phase centre 83.633,22.0145 degrees" in printed and "header" not in printed
    site.check(gb.read_gains("g.h5"))
    assert "below the horizon" in " ".join(gpubeam(line + "83,-80", 1).err.split())
