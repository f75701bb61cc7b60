"""Samples that cannot be what they are said to be get a warning, and right ones get none."""

import itertools
import struct
from pathlib import Path

import numpy as np
import pytest
from recorders import as_standard_input
from reference import noise

import gpubeam as gb

BAND = "--channels 3 --n-pol 2 --first-frequency 410e6 --channel-width 390625"
LINE = f"--antennas antennas.csv {BAND}"
ORDERS = list(itertools.permutations(("channel", "pol", "antenna")))


def sky(rng, rms, source=0.1):
    """(time, channel, pol, antenna), with this rms in each part."""
    cables = np.exp(2j * np.pi * rng.random((3, 2, 12)))
    values = noise(rng, 3000, 3, 2, 12) + source**0.5 * noise(rng, 3000, 3, 2, 1) * cables
    return rms * (2 / (1 + source)) ** 0.5 * values


def info(gpubeam, data, options):
    Path("x.bin").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    return gpubeam(f"info x.bin {LINE} {options}")


@pytest.mark.parametrize("rms", [0.5, 1, 2, 3.5])
@pytest.mark.parametrize(("true", "said"), [("offset4", "int4"), ("int4", "offset4")])
def test_the_wrong_signedness_is_named(gpubeam, rng, rms, true, said):
    packed = gb.encode_samples(sky(rng, rms), f"{true}-real-low")
    printed = info(gpubeam, packed, f"--sample-format {said}-real-low")
    assert f"try --sample-format {true}-real-low" in printed.err


@pytest.mark.parametrize(("kind", "rms"), [("int8", 2), ("int8", 30), ("int16", 900)])
def test_unsigned_pairs_are_named(gpubeam, rng, kind, rms):
    packed = gb.encode_samples(sky(rng, rms), kind) ^ np.iinfo(kind).min
    assert "may be unsigned" in info(gpubeam, packed, f"--sample-format {kind}").err


@pytest.mark.parametrize(
    ("said", "advice"), [("int4-real-high", "int8"), ("int16", "int8"), ("complex", "integers")]
)
def test_eight_bits_read_as_another_width_are_named(gpubeam, rng, said, advice):
    packed = gb.encode_samples(sky(rng, 15), "int8")
    assert advice in info(gpubeam, packed, f"--sample-format {said}").err


def test_the_other_byte_order_is_named(gpubeam, rng):
    packed = gb.encode_samples(sky(rng, 900), "int16").byteswap()
    assert "big-endian" in info(gpubeam, packed, "--sample-format int16").err


@pytest.mark.parametrize("order", ORDERS[1:])
def test_exchanged_axes_are_named(gpubeam, rng, order):
    moves = [0, *(1 + ORDERS[0].index(name) for name in order)]
    packed = gb.encode_samples(sky(rng, 2), "int4-real-high").transpose(moves)
    axes = f"--axes time,{','.join(order)}"
    advice = info(gpubeam, packed, "--sample-format int4-real-high").err
    # Channels and polarizations that change places keep their antennas together.
    assert (order[-1] != "antenna") == ("another order" in advice)
    assert order[-1] == "antenna" or f"antenna{'' if order[0] == 'antenna' else ','}" in advice
    assert not info(gpubeam, packed, f"--sample-format int4-real-high {axes}").err


def vdif_header(number, length):
    return struct.pack("<8I", 1234567, 40 << 24 | number, length // 8, 0x8C00_4142, 0, 0, 0, 0)


def lwa_header(number, length):
    return bytes.fromhex("dec0de5c") + struct.pack(">IIHHQ", number, 0, number % 24, 0, 9**15)


@pytest.mark.parametrize("rms", [0.7, 2.5])
@pytest.mark.parametrize(
    ("header", "payload", "name"), [(vdif_header, 8000, "VDIF"), (lwa_header, 1200, "LWA frames")]
)
def test_frames_are_named_in_a_file_and_in_a_pipe(gpubeam, rng, header, payload, name, rms):
    data = gb.encode_samples(sky(rng, rms), "int4-real-high").tobytes()
    length = payload + len(header(0, 0))
    starts = range(0, len(data), payload)
    framed = b"".join(header(i, length) + data[s : s + payload] for i, s in enumerate(starts))
    warning = info(gpubeam, framed, "--sample-format int4-real-high").err
    assert f"recur every {length:,}" in warning and name in warning
    line = f"{LINE} --sample-format int4-real-high --time-average 100 --overwrite -o out.h5"
    assert gpubeam(f"run x.bin {line}").err.count("recur every") == 1
    with as_standard_input("x.bin") as pipe:
        assert gpubeam(f"run {pipe} {line}").err.count("recur every") == 1


def with_odd_inputs(values):
    values[:, :, 0, 3] = 0
    values[:, :, 1, 4:8] = 2 - 1j
    values[:, :, 1, 9] += 0.5 * values[:, :, 0, 9]
    values[:, 1] *= 3
    return values


RIGHT = {
    "noise": lambda rng, rms: sky(rng, rms, 0),
    "a bright source": lambda rng, rms: sky(rng, rms, 10),
    "dead, stuck and coupled inputs": lambda rng, rms: with_odd_inputs(sky(rng, rms)),
    "offsets": lambda rng, rms: sky(rng, rms) + 2 * noise(rng, 3, 2, 12),
    "a tone": lambda rng, rms: (
        sky(rng, 0.2) + 2 * rms * np.exp(0.3j * np.c_[:3000])[..., None, None]
    ),
    "a repeated piece": lambda rng, rms: np.tile(sky(rng, rms)[:100], (30, 1, 1, 1)),
}


@pytest.mark.parametrize("kind", RIGHT)
@pytest.mark.parametrize("sample_format", ["offset4-real-high", "int8", "int16", "complex"])
def test_right_samples_get_no_warning(gpubeam, rng, kind, sample_format):
    for rms in (0.3, 1, 3.3, 8, 60, 300, 5000):
        packed = gb.encode_samples(RIGHT[kind](rng, rms), sample_format)
        assert not info(gpubeam, packed, f"--sample-format {sample_format}").err, rms


def test_info_gives_the_level_the_mean_the_clipping_and_the_dead_inputs(gpubeam, rng):
    values = sky(rng, 50, 0) + 3 - 5j
    values[:, :, 1, 7] = 3 - 5j
    printed = info(gpubeam, gb.encode_samples(values, "int8"), "--sample-format int8").out
    facts = {line[:14].strip(): line[14:].split() for line in printed.splitlines()}
    assert float(facts["level"][0]) == pytest.approx(49.5, abs=0.5)
    assert [float(word) for word in facts["mean"][::2]] == pytest.approx([3, -5], abs=0.35)
    assert float(facts["clipped"][0].rstrip("%")) == pytest.approx(1.13, abs=0.1)
    assert facts["dead inputs"] == ["antenna7", "pol", "1"]
