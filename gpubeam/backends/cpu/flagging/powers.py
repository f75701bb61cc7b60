"""Each input's summed power and squared power, over the kept samples of one window."""

from collections.abc import Callable

import numpy as np

from gpubeam.backends.cpu.native_transforms import load_extension
from gpubeam.dtypes import AnyArray, BoolArray, FloatArray
from gpubeam.samples import split_items

# From items (time, channel, pol, antenna), their encoding and a (time, channel) mask, to
# float64 (2, channel, pol, antenna) sums of P and of P².
SumPowers = Callable[[AnyArray, int, BoolArray], FloatArray]

CACHED_ITEMS = 2**18  # that are squared together


def sum_powers_natively(
    items: AnyArray, encoding: int, keep: BoolArray, *, instruction_set: str
) -> FloatArray:
    sums = np.empty((2, *items.shape[1:]))
    load_extension().sum_input_powers(
        samples=items[:, :, None],
        encoding=encoding,
        keep=np.ascontiguousarray(keep.T),
        out=sums,
        instruction_set=instruction_set,
    )
    return sums


def sum_powers_by_numpy(items: AnyArray, encoding: int, keep: BoolArray) -> FloatArray:
    sums = np.empty((2, *items.shape[1:]))
    step = max(1, CACHED_ITEMS // items[:, 0].size)
    for first in range(0, items.shape[1], step):
        channels = slice(first, first + step)
        with np.errstate(all="ignore"):  # Samples that are masked or unused may be anything.
            powers = _powers(items[:, channels], encoding)
            powers[~keep[:, channels]] = 0
            total_type = np.uint32 if powers.dtype.kind == "u" else np.float64
            sums[0, channels] = powers.sum(axis=0, dtype=total_type)
            sums[1, channels] = (powers * powers).sum(axis=0, dtype=total_type)
    return sums


def _powers(items: AnyArray, encoding: int) -> AnyArray:
    """A 4-bit sample's power fits in a byte and its square in two, and small types are quickest."""
    if items.itemsize == 1:
        real, imaginary = (part.view(np.uint8) for part in split_items(items, encoding))
        return np.asarray(real * real + imaginary * imaginary, np.uint16)
    # The fourth power of a float32 may not fit one.
    wide_enough = np.float64 if items.dtype.kind == "c" else np.float32
    real, imaginary = (np.square(part, dtype=wide_enough) for part in split_items(items, encoding))
    return np.asarray(real + imaginary)
