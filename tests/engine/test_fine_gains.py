"""Gains for each fine channel, on every back end and route, against the float64 direct sum."""

import pickle

import numpy as np
import pytest
from reference import assert_close, check, direct_sum, noise, random_samples, unit_vectors

import gpubeam as gb

# More antennas than the native kernel takes at once, on a lattice that suits the GPU's chain.
HOLED = gb.AntennaArray(
    np.random.default_rng(0).permutation(np.indices((15, 6)).reshape(2, -1).T)[:76],
    [[0.4, 0.1, 0], [0, 0.9, 0]],
)
SKY = unit_vectors(np.random.default_rng(0).uniform(-0.7, 0.7, (400, 2)))
FALLING = {"channel_width": -1e6}
RISING = {"channel_width": 1e6}


def band_of(options):
    return 600e6 + options["channel_width"] * np.arange(3)


def check_fine(rig, rng, array, n_fine, scale=1, **options):
    gains = scale * noise(rng, 3 * n_fine, 2, HOLED.n_antennas)
    gains *= rng.random(gains.shape) < 0.9
    options |= {"gains": gains, "upchannelize": n_fine, "n_pol": 2, "pfb_taps": 2}
    options |= {"time_average": 2, "cuts": [3, 4 * n_fine + 1], "masked": 0.995}
    return check(rig, rng, array, band_of(options), 7 * n_fine, **options)


@pytest.mark.parametrize(
    ("n_fine", "options"),
    [
        (12, {**RISING, "sample_format": "int4-real-low", "taper": np.linspace(1, 2, 76)}),
        (12, {**FALLING, "sample_format": "int4-real-low", "conjugate": True, "tile_bytes": 1}),
        (40, {**FALLING, "sample_format": "int8", "channel_average": 4, "average_first": True}),
        (3, {**RISING, "conjugate": True, "channel_average": 9, "directions": SKY[:3]}),
        (7, {**FALLING, "sample_format": "int16", "polarization": "stokes"}),
    ],
)
def test_on_a_lattice(rig, rng, n_fine, options):
    check_fine(rig, rng, HOLED, n_fine, **options)


@pytest.mark.parametrize(("n_beams", "route"), [(3, "direct"), (400, "correlate")])
def test_off_a_lattice(each_backend, rng, n_beams, route):
    options = {"directions": SKY[:n_beams], "channel_average": 24, "average_first": True}
    options |= {"taper": np.linspace(1, 2, 76), "channel_width": -1e3}
    engine = check_fine(each_backend, rng, HOLED.positions, 48, **options)
    assert engine.regridding == route


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_half_precision_takes_gains_of_any_size(each_backend, rng, scale):
    options = {**FALLING, "sample_format": "int16", "precision": "half"}
    check_fine(each_backend, rng, HOLED, 4, scale, **options)


def test_zero_gains_hide_nans(rig, rng):
    values, packed = random_samples(rng, (6, 3, 2, 76), "complex")
    packed[:, :2, 1, 70] = np.nan
    gains = noise(rng, 9, 2, 76)
    gains[:5, 1, 70] = 0
    options = {**RISING, "upchannelize": 3, "gains": gains, "pfb_taps": 2}
    engine = rig.build(HOLED, band_of(options), n_pol=2, **options)
    found = rig.process(engine, packed)
    expected, _ = direct_sum(HOLED, band_of(options), values, fft_shape=engine.fft_shape, **options)
    assert np.isnan(found[:, 5]).all()
    assert_close(np.delete(found, 5, axis=1), np.delete(expected, 5, axis=1))


@pytest.mark.parametrize("is_pickled", [False, True])
def test_coarse_and_fine_gains_take_turns_within_an_average(each_backend, rng, is_pickled):
    options = {**RISING, "upchannelize": 12, "pfb_taps": 2}
    band = band_of(options)
    values, packed = random_samples(rng, (5 * 24 + 17, 3, 2, 76), "int4-real-low")
    engine = each_backend.build(
        HOLED, band, n_pol=2, sample_format="int4-real-low", time_average=5, **options
    )
    options["fft_shape"] = engine.fft_shape
    parts = [each_backend.process(engine, packed[:17])]
    spectra = []
    for number, n_gains in enumerate([3, 36, 36, 1, 36]):
        gains = noise(rng, n_gains, 2, 76)
        engine.set_gains(gains)
        if is_pickled:
            engine = pickle.loads(pickle.dumps(engine))
        # Each block completes two spectra, which get the gains of that block.
        parts.append(each_backend.process(engine, packed[17 + 24 * number :][:24]))
        spectra.extend(
            direct_sum(HOLED, band, values[24 * number :][:36], gains=gains, **options)[0]
        )
    expected = np.reshape(spectra, (2, 5, *spectra[0].shape)).mean(axis=1)
    assert_close(np.concatenate(parts), expected)
    if each_backend.events is not None:
        assert each_backend.events["chain"] > 0 and each_backend.events["upchannelize"] > 0


def test_a_wrong_shape_is_told_both_right_ones():
    engine = gb.Beamformer(HOLED, band_of(RISING), upchannelize=4, backend="numpy")
    with pytest.raises(ValueError, match=r"\(3, 1, 76\), or .*\(12, 1, 76\), got \(4, 1, 76\)"):
        engine.set_gains(np.ones((4, 1, 76)))


@pytest.mark.cuda
def test_the_first_use_check_tries_fine_gains(double):
    double.faults["edit"] = lambda code: code.replace("gains[fine * n_inputs]", "gains[0]")
    with pytest.warns(RuntimeWarning, match="general path is used.*differs from numpy"):
        gb.Beamformer(gb.AntennaArray.line(4, 1), band_of(RISING), upchannelize=3, backend="cuda")
