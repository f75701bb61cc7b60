"""What the engines must give, as direct sums in float64. It shares no code with the package."""

import itertools

import numpy as np

C = 299792458.0
AXES = ("time", "channel", "pol", "antenna")
FORMATS = (
    *("complex", "int8", "int16"),
    *("offset4-real-high", "offset4-real-low", "int4-real-high", "int4-real-low"),
)


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def unit_vectors(cosines):
    cosines = np.atleast_2d(cosines)
    return np.column_stack([cosines, np.sqrt(1 - (cosines**2).sum(axis=1))])


def phasors(positions, frequency, directions):
    """(direction, antenna) voltages of unit sources."""
    return np.exp(2j * np.pi * frequency / C * directions @ positions.T)


def random_samples(rng, shape, sample_format):
    """Values over a format's whole range, and those values packed."""
    if sample_format == "complex":
        values = noise(rng, *shape).astype(np.complex64)
        return values.astype(complex), values
    top = {"int8": 128, "int16": 32768}.get(sample_format, 8)
    re, im = rng.integers(-top, top, (2, *shape))
    if top > 8:
        return re + 1j * im, np.stack([re, im], axis=-1).astype(sample_format)
    high, low = (re, im) if sample_format.endswith("high") else (im, re)
    offset = 8 if sample_format.startswith("offset") else 0
    return re + 1j * im, (16 * ((high + offset) % 16) + (low + offset) % 16).astype(np.uint8)


def arrange(packed, axes):
    order = [AXES.index(name) for name in axes]
    return np.ascontiguousarray(packed.transpose(*order, *range(4, packed.ndim)))


def split_channels(x, keep, frequencies, width, n_fine, n_taps):
    """Each fine channel as a sum against its own tone."""
    offsets = ((np.arange(n_fine) + 0.5) / n_fine - 0.5) * width
    t = np.arange(n_fine * n_taps)
    shape = np.ones(len(t))
    if n_taps > 1:
        shape = np.sinc((t + 0.5) / n_fine - n_taps / 2) * np.sin(np.pi * (t + 0.5) / len(t)) ** 2
    tones = np.exp(-2j * np.pi * np.outer(offsets, t / abs(width))) * shape / np.linalg.norm(shape)
    starts = range(0, len(x) - len(t) + 1, n_fine)
    fine = np.array([np.einsum("ut,tcpa->cupa", tones, x[s : s + len(t)]) for s in starts])
    kept = np.array([keep[s : s + len(t)].all(axis=0).repeat(n_fine) for s in starts], bool)
    n_channels = x.shape[1] * n_fine
    fine = fine.reshape(len(starts), n_channels, *x.shape[2:])
    return fine, kept.reshape(len(starts), n_channels), np.add.outer(frequencies, offsets).ravel()


def pair_weights(cells, window, taper):
    """(n, n) weights of an optimal window and a taper, each given for every antenna."""
    weights = np.ones((len(cells), len(cells)))
    if window is not None:
        baselines = (cells[:, None] - cells[None]).reshape(weights.size, -1)
        _, group = np.unique(baselines, axis=0, return_inverse=True)
        group = group.ravel()
        means = np.bincount(group, np.outer(window, window).ravel()) / np.bincount(group)
        weights = means[group].reshape(weights.shape)
    if taper is not None:
        weights = weights * np.outer(taper, taper)
    return weights / np.linalg.norm(weights)


def products(xx, yy, xy, polarization, feeds):
    if polarization == "mean":
        return [(xx + yy).real / 2]
    if polarization == "separate":
        return [xx.real, yy.real]
    if feeds == "linear":
        return [(xx + yy).real / 2, (xx - yy).real / 2, xy.real, xy.imag]
    return [(xx + yy).real / 2, xy.real, xy.imag, (xx - yy).real / 2]


def direct_sum(
    array,
    frequencies,
    x,
    *,
    fft_shape=None,
    directions=None,
    gains=1,
    conjugate=False,
    window=None,
    taper=None,
    mask=None,
    polarization="mean",
    feeds="linear",
    time_average=1,
    channel_average=1,
    average_first=False,
    upchannelize=1,
    pfb_taps=1,
    channel_width=None,
):
    """Beams and counts from values (time, channel, pol, antenna)."""
    keep = np.ones(x.shape[:2], bool) if mask is None else mask
    fine_gains = 1
    if np.ndim(gains) == 3 and len(gains) > x.shape[1]:
        fine_gains, gains = gains, 1
    gains = np.broadcast_to(gains, x.shape[1:])
    x = np.where(keep[..., None, None] & (gains != 0), x, 0)
    x = (x.conj() if conjugate else x) * gains
    frequencies = np.asarray(frequencies, float)
    if upchannelize > 1:
        x, keep, frequencies = split_channels(
            x, keep, frequencies, channel_width, upchannelize, pfb_taps
        )
        x = np.where(keep[..., None, None] & (fine_gains != 0), x, 0) * fine_gains
    if average_first:
        frequencies = frequencies.reshape(-1, channel_average).mean(axis=1).repeat(channel_average)
    n_rows, n_outputs = len(x) // time_average, len(frequencies) // channel_average
    x = x[: n_rows * time_average].reshape(n_rows, time_average, *x.shape[1:])
    weights = None if window is None else pair_weights(array.cells, window, taper)
    taper = np.ones(x.shape[-1]) if taper is None else taper

    sums = []
    for channel, frequency in enumerate(frequencies):
        if directions is None:
            beams = np.indices(fft_shape).reshape(len(fft_shape), -1).T
            steering = np.exp(-2j * np.pi * (beams / fft_shape) @ array.cells.T)
        else:
            steering = phasors(getattr(array, "positions", array), frequency, directions).conj()
        pols = x[:, :, channel, 0], x[:, :, channel, -1]
        if weights is None:
            pols = [pol @ (steering * taper).T / np.linalg.norm(taper) for pol in pols]
        pairs = []
        for p, q in ((0, 0), (1, 1), (0, 1)):
            if weights is None:
                pairs.append((pols[p] * pols[q].conj()).sum(axis=1))
            else:
                visibilities = pols[p].swapaxes(1, 2) @ pols[q].conj() * weights
                pairs.append(((steering @ visibilities) * steering.conj()).sum(axis=-1))
        sums.append(np.stack(products(*pairs, polarization, feeds), axis=1))
    sums = np.stack(sums, axis=1)
    sums = sums.reshape(n_rows, n_outputs, channel_average, *sums.shape[2:]).sum(axis=2)
    keep = keep[: n_rows * time_average].reshape(n_rows, time_average, n_outputs, channel_average)
    counts = keep.sum(axis=(1, 3))
    power = sums / np.maximum(counts, 1)[..., None, None]
    power = power[:, :, 0] if polarization == "mean" else power
    return power.reshape(*power.shape[:-1], *fft_shape) if directions is None else power, counts


def assert_close(found, expected, tolerance=1e-5):
    """Equal to within a share of the peak."""
    assert found.shape == expected.shape
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


def check(rig, rng, array, frequencies, n_times, *, cuts=(), masked=False, **options):
    """Streams random samples through an engine, and returns the engine.

    `masked` may be the share of the samples that are kept.
    """
    engine_only = {"n_pol": 1, "sample_format": "complex", "axes": AXES}
    for key in (*engine_only, "tile_bytes", "threads", "precision"):
        if key in options:
            engine_only[key] = options.pop(key)
    n_antennas = len(getattr(array, "positions", array))
    shape = (n_times, len(frequencies), engine_only["n_pol"], n_antennas)
    values, packed = random_samples(rng, shape, engine_only["sample_format"])
    mask = rng.random(shape[:2]) < (0.93 if masked is True else masked) if masked else None
    engine = rig.build(array, frequencies, **options, **engine_only)
    parts, counts = [], []
    for start, end in itertools.pairwise([0, *sorted(cuts), n_times]):
        keep = mask[start:end] if masked and not mask[start:end].all() else None
        parts.append(rig.process(engine, arrange(packed[start:end], engine_only["axes"]), keep))
        counts.append(rig.get(engine.counts))
    options["fft_shape"] = engine.fft_shape
    expected, expected_counts = direct_sum(array, frequencies, values, mask=mask, **options)
    assert_close(np.concatenate(parts), expected, 1e-3 if "precision" in engine_only else 1e-5)
    np.testing.assert_array_equal(np.concatenate(counts), expected_counts)
    return engine
