"""The compile-time constants of the flagger's kernels."""

from collections import namedtuple

from gpubeam.backends.flagging import rules
from gpubeam.samples import Layout

_THRESHOLDS = {name: value for name, value in vars(rules).items() if name.isupper()}
_Macros = namedtuple("_Macros", ["ENCODING", *_THRESHOLDS])  # type: ignore[misc]


def specialize_flagger(layout: Layout) -> tuple[float, ...]:
    """The macros of kernels/cuda/flagging.cu."""
    return _Macros._make([layout.encoding, *_THRESHOLDS.values()])
