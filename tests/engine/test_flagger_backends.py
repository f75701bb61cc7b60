"""Every back end gives the same mask, and the GPU gives it without a wait."""

import pickle

import numpy as np
import pytest
from reference import arrange, noise, phasors, unit_vectors

import gpubeam as gb
from gpubeam.backends.comparison import Mismatch

BAND = np.array([5.9e8, 6.3e8])
STANDARD = ("time", "channel", "pol", "antenna")
GUPPI = ("antenna", "channel", "time", "pol")
FAULTS = ("sky", "horizon", "spark", "tone", "own noise", "loud input", "gap", "silence", "none")


def random_scene(rng, positions, n_times, n_pol, sample_format):
    """Packed samples with faults of every kind, many so slight that they may or may not count."""
    n = len(positions)
    values = noise(rng, n_times, len(BAND), n_pol, n) * rng.uniform(0.7, 1.3, n)
    zeros = np.zeros(values.shape, bool)
    for channel, frequency in enumerate(BAND):
        for start in range(rng.integers(600), n_times, 700):
            part = values[start : start + rng.choice([20, 140, 300]), channel]
            signal = 10 ** rng.uniform(-0.5, 0.7) * noise(rng, len(part), n_pol, 1)
            match rng.choice(FAULTS):
                case "sky":
                    part += signal * phasors(positions, frequency, unit_vectors([0.31, -0.22]))
                case "horizon":
                    low = gb.directions_from_angles([rng.uniform(0, 360)], [rng.uniform(0, 20)])
                    part += signal * phasors(positions, frequency, low)
                case "spark":
                    distances = np.linalg.norm(positions - rng.uniform(1, 6, 3), axis=1)
                    part += signal * np.exp(-2j * np.pi * distances * frequency / 3e8)
                case "tone":
                    part += signal[0]
                case "own noise":
                    part *= rng.uniform(1, 1.3)
                case "loud input":
                    part[:, 0, rng.integers(n)] *= rng.uniform(2, 5)
                case "gap":
                    zeros[start : start + rng.integers(90, 140), channel, 0, rng.integers(n)] = True
                case "silence":
                    zeros[start : start + 3, channel] = True
    packed = gb.encode_samples(2.5 * values, sample_format)
    packed[zeros] = 0
    return packed


SETUPS = [
    (1, 1, "int8", STANDARD, None),
    (7, 2, "complex", GUPPI, 2),
    (19, 1, "int16", STANDARD, 0),
    (35, 2, "int4-real-low", GUPPI, None),
    (67, 2, "offset4-real-high", STANDARD, 70),
]


@pytest.mark.parametrize("setup", SETUPS)
def test_native_gives_the_mask_of_numpy(native, rng, setup):
    compare_with_numpy(native, rng, *setup)


@pytest.mark.cuda
@pytest.mark.parametrize("each_backend", ["cuda-fused"], indirect=True)
@pytest.mark.parametrize("setup", SETUPS)
def test_the_gpu_gives_the_mask_of_numpy(each_backend, rng, setup):
    compare_with_numpy(each_backend, rng, *setup)


def compare_with_numpy(rig, rng, n_antennas, n_pol, sample_format, axes, n_beams):
    positions = rng.uniform(-1, 1, (n_antennas, 3)) * [1.5, 1, 0.05]
    packed = random_scene(rng, positions, 9000, n_pol, sample_format)
    beams = None
    if n_beams is not None:  # One on the horizon counts as none.
        beams = np.vstack([[1, 0], [0.31, -0.22], rng.uniform(-0.6, 0.6, (70, 2))])[: n_beams + 1]
    options = {
        "n_pol": n_pol,
        "sample_format": sample_format,
        "axes": axes,
        "gains": (rng.random((len(BAND), n_pol, n_antennas)) < 0.9) | (np.arange(n_antennas) == 0),
        "positions": positions,
        "frequencies": BAND,
        "directions": beams,
        "self_check": False,
    }
    flagger = gb.Flagger(n_antennas, len(BAND), backend=rig.backend, **options)
    reference = gb.Flagger(n_antennas, len(BAND), backend="numpy", **options)
    masks = {
        "mask": rng.random((9000, len(BAND))) < 0.97,
        "spare": rng.random((9000, len(BAND))) < 0.0005,
        "search": rng.random((9000, len(BAND))) < 0.01,
    }
    n_flagged = 0
    for times in (np.s_[:0], np.s_[:3], np.s_[3:4100], np.s_[4100:4483], np.s_[4483:]):
        block = arrange(packed[times], axes)
        given = {name: mask[times] for name, mask in masks.items()}
        expected = reference.process(block, **given)
        out = rig.put(~expected)
        given["spare"] = rig.put(given["spare"])
        assert flagger.process(rig.put(block), **given, out=out) is out
        np.testing.assert_array_equal(rig.get(out), expected)
        n_flagged += np.count_nonzero(given["mask"] & ~expected)
    assert 100 < n_flagged < 9000


def test_levels_are_remembered_over_many_blocks_and_a_pickle(each_backend, rng):
    """A lasting step is masked until it is the median of 64 earlier windows and the block's 5."""
    rig = each_backend
    values = noise(rng, 120 * 256, 1, 1, 12)
    values[70 * 256 :] *= 2
    flagger = gb.Flagger(12, 1, backend=rig.backend, self_check=False)
    kept = [rig.get(flagger.process(rig.put(values[: 70 * 256])))]
    flagger = pickle.loads(pickle.dumps(flagger))
    for block in np.split(values[70 * 256 :], 10):
        kept.append(rig.get(flagger.process(rig.put(block))))
    by_window = np.concatenate(kept).reshape(120, 256).all(axis=1)
    assert by_window[:70].all() and not by_window[70:100].any() and by_window[105:].all()

    flagger.reset()
    assert rig.get(flagger.process(rig.put(10 * values[:1024]))).all()


@pytest.mark.parametrize("sample_format", ["complex", "offset4-real-high"])
@pytest.mark.parametrize("antenna", [1, 517, 1023])
def test_any_one_of_many_inputs_is_seen(each_backend, rng, sample_format, antenna):
    rig = each_backend
    values = 2.8 * noise(rng, 1280, 1, 1, 1024)
    values[512:768, ..., antenna] *= 30
    flagger = gb.Flagger(
        1024, 1, sample_format=sample_format, backend=rig.backend, self_check=False
    )
    keep = rig.get(flagger.process(rig.put(gb.encode_samples(values, sample_format))))
    np.testing.assert_array_equal(keep[:, 0], np.arange(1280) // 256 != 2)


def test_an_unsteady_input_does_not_mask_the_whole_array(each_backend, rng):
    rig = each_backend
    values = noise(rng, 24, 256, 1, 1, 256)
    values[::3, ..., 77] *= 10**0.5
    flagger = gb.Flagger(256, 1, backend=rig.backend, self_check=False)
    for block in np.split(values.reshape(-1, 1, 1, 256), 3):
        assert rig.get(flagger.process(rig.put(block))).all()


def test_a_weak_input_is_not_loud_in_a_burst_that_clips_the_rest(each_backend, rng):
    rig = each_backend
    values = noise(rng, 2048, 1, 1, 64)
    values[512:768] += 10 * noise(rng, 256, 1, 1, 1) * np.exp(2j * np.pi * rng.random(64))
    values[..., 9] *= 0.15
    packed = gb.encode_samples(3.5 * values, "int4-real-high")
    flagger = gb.Flagger(
        64, 1, sample_format="int4-real-high", backend=rig.backend, self_check=False
    )
    assert rig.get(flagger.process(rig.put(packed), spare=np.ones((2048, 1), bool))).all()


@pytest.mark.parametrize("scale", [1e-15, 1e15])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_floats_are_judged_in_any_unit(each_backend, rng, scale, dtype):
    rig = each_backend
    values = noise(rng, 1536, 1, 1, 20)
    values[256:512] += 0.7 * noise(rng, 256, 1, 1, 1)  # a burst
    values[768:1024] *= 1.3
    values[1100, ..., 4] = np.nan
    flagger = gb.Flagger(20, 1, backend=rig.backend, self_check=False)
    keep = rig.get(flagger.process(rig.put((values * scale).astype(dtype))))
    assert np.flatnonzero(~keep).tolist() == [*range(768, 1024), 1100]


def test_a_burst_is_found_on_the_antennas_that_are_live(each_backend, rng):
    rig = each_backend
    values = noise(rng, 1536, 1, 1, 64)
    values[256:512] += 0.8 * noise(rng, 256, 1, 1, 1)
    flagger = gb.Flagger(64, 1, backend=rig.backend, self_check=False)
    flagger.set_gains(np.arange(64) % 2)
    assert rig.get(flagger.process(rig.put(values))).all()


@pytest.mark.cuda
def test_the_gpu_neither_waits_nor_allocates(double, rng):
    flagger = gb.Flagger(8, 2, backend="cuda", self_check=False)
    values = noise(rng, 1024, 2, 1, 8)
    values[256:512, 1] *= 2
    block = double.asarray(values)
    out = double.empty(flagger.output_shape(1024), bool)
    stream = double.Stream()
    flagger.process(block, out=out, stream=stream)
    double.events.clear()
    flagger.process(block, out=out, stream=stream)
    assert double.events["launches"] == 8
    assert double.events["synchronize"] == double.events["allocate"] == 0
    assert out.get().all()  # The stream has not run yet.
    assert np.argwhere(~out.get(stream=stream)).tolist() == [[t, 1] for t in range(256, 512)]


@pytest.mark.cuda
def test_a_host_block_goes_through_the_gpu_a_few_channels_at_a_time(double, rng):
    double.faults["total memory"] = 6 * 2**19
    values = noise(rng, 1280, 5, 1, 12)
    gains = np.ones((5, 1, 12))
    gains[3, 0, 2] = 0
    values[:256, 3:, 0, 2] *= 9
    mask = rng.random((1280, 5)) < 0.9
    flagger = gb.Flagger(12, 5, gains=gains, backend="cuda", self_check=False)
    expected = mask.copy()
    expected[:256, 4] = False
    np.testing.assert_array_equal(flagger.process(values, mask=mask), expected)
    assert double.events["judge_windows"] == 3


@pytest.mark.cuda
def test_a_refused_block_names_the_way_out(double, rng):
    block = double.asarray(noise(rng, 512, 1, 1, 4))
    with pytest.raises(TypeError, match="needs backend='cuda'"):
        gb.Flagger(4, 1, backend="numpy").process(block)
    flagger = gb.Flagger(4, 1, backend="cuda", self_check=False)
    with pytest.raises(ValueError, match=r"shape \(time, channel\) = \(512, 1\)"):
        flagger.process(block, spare=np.ones((3, 1), bool))
    with pytest.raises(TypeError, match="out must be on the GPU"):
        flagger.process(block, out=np.ones((512, 1), bool))


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("sincospif(-2 * turns", "sincospif(2 * turns + turns * turns"),
        ("if (is_silent(time)) keep", "if (false) keep"),
        ("return end - first >= length;", "return false;"),
    ],
)
def test_the_first_use_check_catches_a_wrong_kernel(double, old, new):
    gb.Flagger(4, 1, sample_format="int8", conjugate=True, backend="cuda")
    double.faults["edit"] = lambda code: code.replace(old, new)
    with double.Device(1), pytest.raises(Mismatch, match="differs from numpy"):
        gb.Flagger(4, 1, sample_format="int8", conjugate=True, backend="cuda")
    with double.Device(1), pytest.warns(RuntimeWarning, match="the flagger uses the CPU"):
        assert gb.Flagger(4, 1, sample_format="int8", conjugate=True).backend != "cuda"
