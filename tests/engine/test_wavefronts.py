"""The flagger keeps bright pulses from the sky, and masks those from the ground."""

import numpy as np
import pytest
from reference import C, noise, phasors, unit_vectors

import gpubeam as gb

BAND = np.array([5.9e8, 6e8, 6.1e8])
DENSE = gb.AntennaArray.grid((6, 8), (0.3, 0.27)).positions
SMALL = gb.AntennaArray.grid((3, 4), (0.24, 0.22)).positions
LARGE = gb.AntennaArray.grid((12, 14), (0.3, 0.27)).positions
SCATTERED = np.random.default_rng(3).uniform(-1, 1, (40, 3)) * [2.5, 2, 0.1]
DISHES = gb.AntennaArray.grid((4, 6), (6.5, 8.5)).positions
WIDE = np.random.default_rng(4).uniform(-1, 1, (20, 3)) * [300, 200, 3]
SOURCE = unit_vectors([0.31, -0.22])


def masked_share(rng, positions, fields, power=10, length=256, packing=None, **options):
    """Of a pulse with these (channel, antenna) fields, on cables that the gains undo to 0.2 rad."""
    n = len(positions)
    cables = np.exp(2j * np.pi * rng.random((len(BAND), 2, n)))
    values = noise(rng, 2048, len(BAND), 2, n)
    values[1024 : 1024 + length] += (
        power**0.5 * noise(rng, length, len(BAND), 2, 1) * fields[:, None]
    )
    values *= cables * np.exp(0.2j * rng.normal(size=n))
    if options.get("conjugate"):
        values = values.conj()
    if packing:
        values, options["sample_format"] = gb.encode_samples(2.8 * values, packing), packing
    geometry = {"positions": positions, "frequencies": BAND, "gains": 1 / cables}
    keep = gb.Flagger(n, len(BAND), n_pol=2, **geometry | options).process(values)
    assert keep[:1024].all()
    return 1 - keep[1024 : 1024 + length].mean()


def wave(positions, direction):
    return np.array([phasors(positions, frequency, direction)[0] for frequency in BAND])


@pytest.mark.parametrize("positions", [DENSE, SMALL, LARGE, SCATTERED])
@pytest.mark.parametrize(("power", "length"), [(1.5, 256), (10, 16), (1000, 100)])
def test_the_sky_is_kept_and_the_horizon_is_not(rng, positions, power, length):
    assert masked_share(rng, positions, wave(positions, SOURCE), power, length) == 0
    for azimuth in (0, 70, 200):
        low = gb.directions_from_angles([azimuth], [1])
        assert masked_share(rng, positions, wave(positions, low), max(power, 3), length) == 1


@pytest.mark.parametrize("options", [{"packing": "offset4-real-high"}, {"conjugate": True}])
@pytest.mark.parametrize("power", [3, 30])
def test_a_pulse_is_kept_however_it_is_stored(rng, power, options):
    assert masked_share(rng, SCATTERED, wave(SCATTERED, SOURCE), power, **options) == 0


@pytest.mark.parametrize("spark", [(1.5, 0.4, 0.3), (1, 1, 2), (3, 2, 2)])
def test_what_is_no_far_wave_is_masked(rng, spark):
    distances = np.linalg.norm(DENSE - spark, axis=1)
    assert masked_share(rng, DENSE, np.exp(-2j * np.pi * np.outer(BAND, distances) / C)) == 1
    assert masked_share(rng, DENSE, wave(DENSE, SOURCE), gains=None) == 1


@pytest.mark.parametrize("positions", [DISHES, WIDE])
def test_beams_settle_what_aliases_leave_open(rng, positions):
    beams = np.vstack([unit_vectors([0.1, 0.4]), SOURCE])
    low = gb.directions_from_angles([70], [1])
    assert masked_share(rng, positions, wave(positions, SOURCE), directions=beams) == 0
    assert masked_share(rng, positions, wave(positions, low), directions=beams) == 1


@pytest.mark.parametrize("is_known", [False, True])
def test_one_loud_input_is_no_burst(rng, is_known):
    values = noise(rng, 2048, 1, 1, 48)
    values[1024:1280, ..., 5] *= 5
    keep = gb.Flagger(48, 1).process(values, spare=np.full((2048, 1), is_known))
    np.testing.assert_array_equal(keep[:, 0], np.arange(2048) // 256 != 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"positions": SMALL}, "both positions and frequencies"),
        ({"positions": DENSE, "frequencies": BAND}, "48 positions and 3 frequencies, for 12"),
        ({"directions": SOURCE}, "need its positions"),
    ],
)
def test_half_a_geometry_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        gb.Flagger(12, 3, **options)
