"""What the CPU and the GPU share when they correlate 4-bit and 8-bit samples as integers.

The products of such samples are summed exactly, in int32, and from one block to the next. Gains are
applied to the sums, once for each average; kernels/common/exact_sums.h has the mathematics.

Two things can end an exact sum before its average ends: new gains, and int32's limit. The sum is
then *settled*: the gains that it was made under are applied, and it is added to the average's sums
in float64. The integers start again from zero. Saving a stream settles it too, so that any back end
can take it up.
"""

from typing import NamedTuple

from gpubeam.backends.plan import STOKES_LINEAR, PairPlan
from gpubeam.backends.schedule import Run
from gpubeam.samples import NIBBLE_FORMATS

# The size of the most negative real or imaginary part, which no positive one reaches.
_LARGEST_PARTS = {"int8": 128, **dict.fromkeys(NIBBLE_FORMATS, 8)}
_LARGEST_INT32 = 2**31 - 1
# Applying gains to every pair costs more than a shorter average saves. Without gains, float32 sums
# so few products exactly too.
SHORTEST_AVERAGE = 128


def suits_integers(plan: PairPlan) -> bool:
    """Whether the plan correlates long averages of 4-bit or 8-bit samples, with no filter bank."""
    correlates = plan.n_direct_beams is None
    has_integers = plan.n_fine == 1 and plan.layout.sample_format in _LARGEST_PARTS
    return correlates and has_integers and plan.time_average >= SHORTEST_AVERAGE


def most_exact_terms(plan: PairPlan) -> int:
    """How many products of two samples always fit in an int32 sum."""
    largest_product = 2 * _LARGEST_PARTS[plan.layout.sample_format] ** 2
    return _LARGEST_INT32 // largest_product


class Matrices(NamedTuple):
    """The matrices of exact sums that one channel has."""

    n_matrices: int
    n_inputs: int  # the rows and the columns of each


def matrices_of(plan: PairPlan) -> Matrices:
    """One for each polarization. Stokes parameters need X with Y, and so one for both."""
    layout = plan.layout
    if plan.products >= STOKES_LINEAR:
        return Matrices(1, layout.n_pol * layout.n_antennas)
    return Matrices(layout.n_pol, layout.n_antennas)


class OpenAverage(NamedTuple):
    """Where the samples of an average that is not yet complete have been summed."""

    n_settled: int = 0  # in float64, after their gains
    n_exact: int = 0  # in int32

    def settled(self) -> "OpenAverage":
        return OpenAverage(n_settled=self.n_settled + self.n_exact)

    def after(self, run: Run) -> "OpenAverage":
        if run.completes:
            return OpenAverage()
        return OpenAverage(self.n_settled, self.n_exact + run.length)
