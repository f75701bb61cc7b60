"""The compile-time sizes of the non-uniform FFT's kernel, for a grid of FFT beams."""

import math
from typing import NamedTuple

from gpubeam.dtypes import Shape
from gpubeam.weights.nufft import oversampling, widths

MAX_RADIX = 16
LANES = 16  # threads whose 8-byte loads shared memory serves together
FEWEST_BUSY_LANES = 12  # for it to pay to leave the others idle
# An A40's. More is not used, since a block lays out its whole grid anew through its registers.
MOST_SHARED_BYTES = 99 * 1024
VALUES_PER_THREAD = 12
THREADS_IN_PAIRED_BLOCKS = 256  # More would leave two blocks on an SM too few registers.


class NufftSizes(NamedTuple):
    """The macros of kernels/cuda/nufft.cu. Tuples by axis have three items, absent ones first."""

    n_axes: int
    lengths: Shape
    points: Shape  # of the fine grid
    widths: Shape  # the points that a beam uses
    radices: Shape  # of each axis in turn
    phases: int  # choices of even or odd points, on the long axes before the last
    lanes: int  # threads along a run
    tiled_axis: int  # the one beside the last that is cut into tiles; -1 if there are none
    room: int  # complex values that a block works in
    in_shared: bool  # or else in device memory
    threads: int
    blocks: int  # that must fit on an SM, which bounds the registers


def split_axes(lengths: Shape) -> list[list[int]]:
    """The radices of each axis. The very last is as large as it can be."""
    run = _largest_radix(lengths[-1])
    return [*map(_factorize, lengths[:-1]), [*_factorize(lengths[-1] // run), run]]


def _largest_radix(length: int, most: int = MAX_RADIX) -> int:
    return max(radix for radix in range(1, most + 1) if length % radix == 0)


def _factorize(length: int) -> list[int]:
    """Small radices give more threads some work, so only a whole length may be larger than 8."""
    if length <= MAX_RADIX:
        return [length] if length > 1 else []
    radix = _largest_radix(length, 8)
    return [radix, *_factorize(length // radix)]


def specialize_nufft(lengths: Shape, shared_bytes: int) -> NufftSizes:
    """For a GPU that gives a block so much shared memory."""
    absent = (1,) * (3 - len(lengths))
    points = absent + tuple(n * k for n, k in zip(lengths, oversampling(lengths), strict=True))
    radices = tuple(radix for of_axis in split_axes(lengths) for radix in of_axis)
    run, phases = radices[-1], math.prod(oversampling(lengths)[:-1])
    transformed = phases * math.prod(lengths) // run * (run | 1)

    tiled_axis = 0 if points[0] % 4 == 0 and points[1] % 4 != 0 else 1
    n_tiles = -(-points[2] // 8) * -(-points[tiled_axis] // 4) * points[1 - tiled_axis]
    room = max(transformed, 16 * n_tiles)
    most_values = min(shared_bytes, MOST_SHARED_BYTES) // 8
    if len(lengths) == 1 or room > most_values:
        tiled_axis, room = -1, transformed
    in_shared = room <= most_values
    threads = min(512, 128 * -(-room // (128 * VALUES_PER_THREAD)))
    fits_twice = in_shared and 2 * (8 * room + 1024) <= MOST_SHARED_BYTES
    return NufftSizes(
        n_axes=len(lengths),
        lengths=absent + lengths,
        points=points,
        widths=absent + widths(lengths),
        radices=radices,
        phases=phases,
        lanes=LANES if run >= FEWEST_BUSY_LANES else run,
        tiled_axis=tiled_axis,
        room=room,
        in_shared=in_shared,
        threads=min(threads, THREADS_IN_PAIRED_BLOCKS) if fits_twice else threads,
        blocks=2 if fits_twice else 1,
    )
