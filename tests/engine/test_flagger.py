import numpy as np
import pytest
from reference import arrange, noise

import gpubeam as gb

N_TIMES, N_ANTENNAS = 8192, 48


def flag(
    values, sample_format="complex", rms=1.0, axes=("time", "channel", "pol", "antenna"), **options
):
    """The mask of values (time, channel, pol, antenna), given in blocks of 4096."""
    packed = gb.encode_samples(np.nan_to_num(values) * rms * 2**0.5, sample_format)
    packed = values if sample_format == "complex" else packed
    _, n_channels, n_pol, n = values.shape
    flagger = gb.Flagger(
        n, n_channels, n_pol=n_pol, sample_format=sample_format, axes=axes, **options
    )
    return np.concatenate(
        [flagger.process(arrange(packed[t : t + 4096], axes)) for t in range(0, len(values), 4096)]
    )


def plane_wave(rng, n_times, power):
    return power**0.5 * noise(rng, n_times, 2, 1) * np.exp(2j * np.pi * rng.random(N_ANTENNAS))


@pytest.mark.parametrize(
    ("sample_format", "rms"),
    [("complex", 1), ("int8", 0.5), ("int8", 60), ("int16", 900)]
    + [("offset4-real-high", rms) for rms in (0.5, 1, 2, 2.5, 3, 5)],
)
def test_clean_noise_is_kept(rng, sample_format, rms):
    values = noise(rng, N_TIMES, 2, 2, 128) * rng.uniform(0.8, 1.2, 128)
    assert flag(values, sample_format, rms).all()
    symmetric = values.real.clip(-7 / rms / 2**0.5, None) + 1j * values.imag.clip(
        -7 / rms / 2**0.5, None
    )
    assert "4" not in sample_format or flag(symmetric, sample_format, rms).all()


@pytest.mark.parametrize("n_antennas", [1, 3, 48])
def test_few_inputs_or_a_bright_steady_source_lose_little(rng, n_antennas):
    values = noise(rng, 4 * N_TIMES, 4, 1, n_antennas)
    assert flag(values, "int4-real-high", 1).mean() > 0.99
    assert flag(values + 2 * noise(rng, 4 * N_TIMES, 4, 1, 1)).mean() > 0.99


@pytest.mark.parametrize("sample_format", ["complex", "int4-real-high"])
def test_interference_goes_and_a_bright_burst_stays(rng, sample_format):
    values = noise(rng, N_TIMES, 6, 2, N_ANTENNAS)
    values[..., 7] *= 5  # a hot input
    values[1024:1536, 0] += plane_wave(rng, 512, 5)
    values[2100:2110, 1] += plane_wave(rng, 10, 30)
    values[4096:4352, 2] *= 1.2
    values[:, 3] += 0.8 * np.exp(0.3j * np.arange(N_TIMES))[:, None, None]
    values[5000:5700, 4] += plane_wave(rng, 700, 1)
    values[6000:6700, 5] += plane_wave(rng, 700, 0.2)
    expected = np.ones((N_TIMES, 6), bool)
    expected[1024:1536, 0] = expected[2048:2304, 1] = expected[4096:4352, 2] = expected[:, 3] = (
        False
    )
    np.testing.assert_array_equal(
        flag(values, sample_format, 1.5, ("antenna", "channel", "time", "pol")), expected
    )


def test_a_known_burst_is_spared_however_bright(rng):
    values, spare = noise(rng, 4096, 1, 2, N_ANTENNAS), np.zeros((4096, 1), bool)
    values[1000:1400, 0] += plane_wave(rng, 400, 20)
    spare[1000:1400] = True
    assert gb.Flagger(N_ANTENNAS, 1, n_pol=2).process(values, spare=spare).all()


@pytest.mark.parametrize("sample_format", ["complex", "int8", "offset4-real-low"])
def test_nans_and_zero_bytes_are_lost(rng, sample_format):
    packed = gb.encode_samples(3 * noise(rng, 2048, 3, 2, 300), sample_format)
    expected, given = np.ones((2048, 3), bool), rng.random((2048, 3)) < 0.99
    packed[100:103, 0] = packed[700:850, 1, :, 13] = packed[:, :, 0, 5] = 0
    expected[100:103, 0] = expected[700:850, 1] = False
    if sample_format == "complex":
        packed[50, 2, 1, 200], packed[60, 2, 1, 201], expected[50, 2] = np.nan, np.inf, False
    options = {"n_pol": 2, "sample_format": sample_format, "gains": np.arange(300) != 201}
    np.testing.assert_array_equal(
        gb.Flagger(300, 3, **options).process(packed, mask=given), expected & given
    )


@pytest.mark.parametrize(
    "axes", [("time", "channel", "pol", "antenna"), ("antenna", "channel", "time", "pol")]
)
@pytest.mark.parametrize(("rms", "length"), [(0.5, 128), (2, 128), (2, 127)])
def test_a_lost_packet_is_found_wherever_it_was(rng, axes, rms, length):
    packed = gb.encode_samples(rms * 2**0.5 * noise(rng, 300, 1, 2, 70), "int4-real-high")
    for start in range(300 - length + 1):
        block, expected = packed.copy(), np.ones((300, 1), bool)
        block[[start - 1, (start + length) % 300], 0, 1, 13] = 0x11  # so that the run is no longer
        block[start : start + length, 0, 1, 13] = expected[start : start + length] = 0
        flagger = gb.Flagger(70, 1, n_pol=2, sample_format="int4-real-high", axes=axes)
        np.testing.assert_array_equal(flagger.process(arrange(block, axes)), expected)


@pytest.mark.parametrize("rms", [0.13, 0.15, 0.17, 0.19, 0.22])
def test_an_input_so_weak_that_it_is_mostly_zero_has_lost_nothing(rng, rms):
    values = noise(rng, N_TIMES, 8, 1, 64)
    values[..., [12, 13]] *= rms / 2
    assert flag(values, "int4-real-high", 2).all()


def test_a_burst_is_kept_beside_an_input_that_is_silent():
    array, burst = gb.AntennaArray.grid((3, 8), (0.4, 0.3)), gb.Burst((0.3, -0.2), 0.6, 2048, 256)
    options = {"sources": [burst], "sample_time": 1, "gains": np.arange(24) != 5, "seed": 0}
    assert gb.Flagger(24, 1).process(gb.simulate(array, [4e8], 8192, **options)).all()
