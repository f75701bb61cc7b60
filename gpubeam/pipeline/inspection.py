"""A look at a recording's first samples: their level, mean and clipping, and the dead inputs."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.io.recordings.recording import Recording
from gpubeam.samples import NIBBLE_FORMATS, Layout, decode_items, find_encoding

MOST_TIMES, MOST_BYTES = 4096, 2**23  # that are read
MOST_CHANNELS, MOST_VALUES = 16, 2**20  # that are decoded
DEAD_LEVEL = 0.1  # of the usual input's rms


def inspected_length(layout: Layout) -> int:
    return max(1, min(MOST_TIMES, MOST_BYTES // layout.sample_bytes))


def full_scale(sample_format: str) -> int | None:
    """The size of the most negative value of an integer format."""
    return (
        8 if sample_format in NIBBLE_FORMATS else {"int8": 2**7, "int16": 2**15}.get(sample_format)
    )


@dataclass(frozen=True, eq=False)
class FirstSamples:
    voltages: AnyArray  # a block on the host
    keep: BoolArray | None
    layout: Layout

    @cached_property
    def items(self) -> AnyArray:
        """(time, channel, pol, antenna), at the times at which nothing is lost."""
        items = self.layout.to_standard(self.voltages)
        if self.keep is None:
            return items
        has_samples = self.keep.any(axis=0)
        return items[self.keep[:, has_samples].all(axis=1)][:, has_samples]

    @cached_property
    def values(self) -> ComplexArray:
        """(time, channel, pol, antenna) of channels all over the band. What is not finite is 0."""
        some = self.items[:, spread_over(self.items.shape[1], MOST_CHANNELS)]
        return self.decode(some[: max(1, MOST_VALUES // max(1, math.prod(some.shape[1:])))])

    def decode(self, items: AnyArray) -> ComplexArray:
        encoding = find_encoding(self.layout.sample_format, self.voltages.dtype)
        with np.errstate(over="ignore"):
            values = decode_items(items, encoding)
        return np.where(np.isfinite(values), values, 0)


def spread_over(n_all: int, n_most: int) -> slice:
    """At most `n_most` evenly spaced items of `n_all`."""
    return slice(None, None, max(1, -(-n_all // n_most)))


def read_first_samples(recording: Recording) -> FirstSamples | None:
    """Those of a file, or None if it has none. Whoever reads the whole file reports its faults."""
    layout = recording.layout
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            voltages, keep = next(recording.blocks(inspected_length(layout)))
        except (StopIteration, OSError, ValueError):
            return None
    return FirstSamples(voltages, keep, layout)


class SampleLevels(NamedTuple):
    rms: FloatArray  # (pol, antenna) of the real and of the imaginary part, about their means
    mean: complex
    clipped_share: float | None  # of the parts that are at either end of an integer format
    dead: IntArray  # rows of (pol, antenna)


def measure_levels(samples: FirstSamples) -> SampleLevels | None:
    """None if all the samples are lost."""
    values = samples.values.astype(complex)
    if values.size == 0:
        return None
    rms = np.sqrt(values.var(axis=0).mean(axis=0) / 2)
    limit, clipped_share = full_scale(samples.layout.sample_format), None
    if limit is not None:
        clipped_share = float(np.mean(np.abs(values.ravel().view(float)) >= limit - 1))
    is_dead = rms <= DEAD_LEVEL * np.quantile(rms, 0.75)
    return SampleLevels(rms, complex(values.mean()), clipped_share, np.argwhere(is_dead))
