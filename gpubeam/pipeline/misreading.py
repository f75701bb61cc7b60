"""Notices samples that cannot be right as they are described, and names the likely cure.

Each test holds only for noise, which is what a telescope records. Other data, such as tones or
test patterns, get no warning.
"""

import itertools
import warnings

import numpy as np

from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray
from gpubeam.io.recordings.recording import Recording
from gpubeam.names import option
from gpubeam.pipeline.inspection import MOST_CHANNELS, FirstSamples, full_scale, spread_over
from gpubeam.samples import AXES, NIBBLE_FORMATS

FEWEST_VALUES = 2000  # for a histogram
HOLLOW = 0.45  # the density of small values over that of large ones, below which it is no noise
FEWEST_ANTENNAS, MOST_ANTENNAS = 8, 32  # that are correlated
FEWEST_TIMES, MOST_TIMES = 64, 2048
CLEARLY_MORE = 1.5  # times the correlation, that another order of the axes must give
SEARCHED_BYTES = 2**19  # for frames
FEWEST_FRAMES, SHORTEST_FRAME, MOST_PERIODS = 8, 64, 8
LWA_SYNC_WORD = bytes.fromhex("dec0de5c")


def warn_if_misread(samples: FirstSamples, recording: Recording) -> None:
    """Gives one warning at most, since each of these faults upsets the later tests."""
    has_all_channels = samples.layout == recording.layout
    cause = (
        _frame_headers(_first_bytes(samples, recording), recording.layout.sample_bytes)
        or _wrong_signedness(samples)
        or _bytes_as_nibbles(samples)
        or _bytes_as_words(samples)
        or _integers_as_floats(samples)
        or (has_all_channels and _exchanged_axes(samples))
    )
    if cause:
        warnings.warn(f"{recording._name}: {cause}", stacklevel=2)


def _first_bytes(samples: FirstSamples, recording: Recording) -> bytes:
    """Those of a recording that is read as bare samples. Any other has no frames to overlook."""
    if recording.file_format != "binary":
        return b""
    if not recording.paths:
        return samples.voltages.tobytes()[:SEARCHED_BYTES]
    with recording.paths[0].open("rb") as file:
        return file.read(SEARCHED_BYTES)


def _frame_headers(data: bytes, sample_bytes: int) -> str | None:
    """Headers hold words that never change, and so recur at one spacing."""
    words = np.frombuffer(data, np.uint32, len(data) // 4)
    for period in _likely_periods(words):
        fixed = _fixed_words(words, period, sample_bytes)
        if not fixed.any():
            continue
        kind = "LWA frames" if LWA_SYNC_WORD in fixed.tobytes() else "frames, as VDIF has"
        return (
            f"the same bytes recur every {4 * period:,}, so it holds {kind}, whose headers are "
            "read as samples. Take the samples out of the frames first, as baseband does for VDIF "
            "and lsl for the LWA, and save them as .npy or pass them to Recording.from_blocks"
        )
    return None


def _likely_periods(words: AnyArray) -> list[int]:
    """The shortest spacings, in words, at which some word keeps coming back."""
    places = np.argsort(words, kind="stable")
    gaps = np.where(np.diff(words[places]) == 0, np.diff(places), 0)
    is_steady = (gaps[1:] == gaps[:-1]) & (gaps[1:] >= SHORTEST_FRAME // 4)
    periods, counts = np.unique(gaps[1:][is_steady], return_counts=True)
    n_frames = len(words) // periods
    is_likely = (n_frames >= FEWEST_FRAMES) & (counts >= n_frames / 2)
    return list(periods[is_likely][:MOST_PERIODS])


def _fixed_words(words: AnyArray, period: int, sample_bytes: int) -> AnyArray:
    """Those that are the same in every frame of this length, and can only be a header's."""
    frames = words[: len(words) // period * period].reshape(-1, period)
    if len({frame.tobytes() for frame in frames}) < len(frames) / 2:  # a test pattern
        return words[:0]
    places = np.flatnonzero((frames == frames[0]).all(axis=0))
    step = np.lcm(sample_bytes, 4) // 4  # An input that is stuck repeats in every sample.
    return words[[p for p in places if (words[p::step] == words[p]).mean() < 0.5]]


def _wrong_signedness(samples: FirstSamples) -> str | None:
    """Noise is most often near zero. With the wrong signedness it is near both ends instead.

    Clipped noise has piles at the ends too, but no slope that rises towards them.
    """
    sample_format = samples.layout.sample_format
    limit = full_scale(sample_format)
    if limit is None or samples.values.size < FEWEST_VALUES:
        return None
    parts = samples.values.ravel().view(np.float32)
    counts = np.bincount((parts + limit).astype(int), minlength=2 * limit)
    sizes = np.abs(np.arange(-limit, limit))
    is_at_end = sizes >= limit - 1
    small = counts[sizes <= limit // 4].mean()
    large = counts[(sizes >= limit // 2) & ~is_at_end]
    is_noise_at_ends = large.sum() > 50 and counts[is_at_end].mean() > large.mean()
    if not is_noise_at_ends or small > HOLLOW * large.mean():
        return None
    cause = f"as {sample_format}, the samples lie near both ends of their range and seldom near 0"
    if sample_format not in NIBBLE_FORMATS:
        return f"{cause}. They may be unsigned: subtract {limit:,} from each"
    kind, order = sample_format.split("-", 1)
    other = f"{'offset4' if kind == 'int4' else 'int4'}-{order}"
    return f"{cause}. Their signedness may be wrong: try {option('sample_format', other)}"


def _bytes_as_nibbles(samples: FirstSamples) -> str | None:
    """A byte of 8-bit noise has a low half that takes all values, and a high half that does not."""
    if samples.layout.sample_format not in NIBBLE_FORMATS or samples.items.size < FEWEST_VALUES:
        return None
    data = samples.items[:MOST_TIMES].ravel().view(np.uint8)[:SEARCHED_BYTES]
    high, low = (np.bincount(half, minlength=16) / len(data) for half in (data >> 4, data & 15))
    if np.abs(16 * low - 1).max() > 0.3 or np.sort(high)[-6:].sum() < 0.8:
        return None
    return (
        "the two halves of a byte have very different levels, which real and imaginary parts "
        f"do not. The samples may have 8 bits: try {option('sample_format', 'int8')}"
    )


def _bytes_as_words(samples: FirstSamples) -> str | None:
    """Large 16-bit noise has a low byte that takes all values alike, or else is padding."""
    if samples.layout.sample_format != "int16" or samples.values.size < FEWEST_VALUES:
        return None
    parts = samples.values.ravel().view(np.float32).astype(np.int16)
    low = parts.astype(np.int8).astype(int)
    is_padding = np.mean(low % 2) < 0.1
    if is_padding or np.mean(np.abs(low) < 64) < 0.8 or np.mean(np.abs(parts) > 256) < 0.8:
        return None
    return (
        "the samples are large, but their low bytes are small. They may be big-endian, which "
        f"must be swapped first, or have 8 bits: try {option('sample_format', 'int8')}"
    )


def _integers_as_floats(samples: FirstSamples) -> str | None:
    """The bytes of integers, taken for floats, have exponents of every size."""
    if samples.layout.sample_format != "complex":
        return None
    sizes = np.abs(samples.values.ravel().view(np.float32))
    sizes = sizes[sizes > 0]
    if len(sizes) < FEWEST_VALUES or np.mean((sizes > 1e20) | (sizes < 1e-25)) < 0.2:
        return None
    return (
        "as floating-point numbers, many samples are absurdly large or small. They may be "
        f"big-endian, or integers: try another {option('sample_format')}"
    )


def _exchanged_axes(samples: FirstSamples) -> str | None:
    """The antennas of one channel and polarization share the sky. In a wrong order fewer do."""
    layout, items = samples.layout, samples.items[:MOST_TIMES]
    is_whole = items.shape[1] == layout.n_channels and len(items) >= FEWEST_TIMES
    if layout.time_axis != 0 or layout.n_antennas < FEWEST_ANTENNAS or not is_whole:
        return None
    stated = tuple(name for name in layout.axes[1:] if layout.sizes[name] > 1)
    single = tuple(name for name in AXES[1:] if name not in stated)
    stored = items.transpose([AXES.index(name) for name in ("time", *stated, *single)])

    def correlation(order: tuple[str, ...]) -> float:
        names = ("time", *order, *single)
        block = stored.reshape(len(items), *(layout.sizes[name] for name in names[1:]))
        block = block.transpose([names.index(name) for name in AXES])
        channels = spread_over(layout.n_channels, MOST_CHANNELS // 2)
        antennas = spread_over(layout.n_antennas, MOST_ANTENNAS)
        return _typical_correlation(samples.decode(block[:, channels, :, antennas]))

    found = {order: correlation(order) for order in itertools.permutations(stated)}
    best = max(found, key=found.__getitem__)
    if found[best] < CLEARLY_MORE * found[stated] + 1:
        return None
    axes = ("time", *single, *best)
    return (
        "the antennas correlate much better if the axes are taken in another order: "
        f"try {option('axes', ','.join(axes))}"
    )


def _typical_correlation(values: ComplexArray) -> float:
    """The square of a pair's correlation, in units of that of noise.

    A few pairs that are coupled, and a few channels with interference, have no say.
    """
    inputs = np.moveaxis(values, 0, -1).astype(complex)
    inputs -= inputs.mean(axis=-1, keepdims=True)
    inputs /= np.linalg.norm(inputs, axis=-1, keepdims=True).clip(1e-300)
    rows, columns = np.triu_indices(inputs.shape[2], 1)
    coefficients = (inputs @ inputs.conj().swapaxes(2, 3))[..., rows, columns]
    squares: FloatArray = np.sort(len(values) * np.abs(coefficients) ** 2)
    middle_half = squares[..., len(rows) // 4 : len(rows) - len(rows) // 4]
    return float(np.median(middle_half.mean(axis=(1, 2))))
