"""The compile-time sizes of the kernel for tied-array beams."""

from typing import NamedTuple

from gpubeam.samples import COMPLEX64, Layout

BLACKWELL = (10, 0)  # its compute capability


class TiedSizes(NamedTuple):
    """The macros of kernels/cuda/tied.cu."""

    encoding: int
    is_integer: bool
    conjugate: bool
    own_times: int  # of each thread
    threads: int = 32
    beams: int = 12  # the most in a block
    blocks: int = 8  # on a multiprocessor, which leaves each thread 255 registers


def specialize_tied(layout: Layout, capability: tuple[int, ...]) -> TiedSizes:
    is_integer = layout.encoding != COMPLEX64
    # Six times are 144 sums. For Blackwell, the compiler cannot keep so many in registers.
    own_times = 4 if capability >= BLACKWELL else 6
    return TiedSizes(layout.encoding, is_integer, layout.conjugate, own_times)
