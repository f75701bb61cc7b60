"""The sky's turning while a burst sweeps the band, and a phase centre's."""

from dataclasses import dataclass, replace

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.site import Site
from gpubeam.geometry.sky import EARTH_RATE, turn_with_the_sky
from gpubeam.localization.gate import Sum
from gpubeam.localization.measures import Measure, Request
from gpubeam.localization.patch import wavelengths_across
from gpubeam.localization.position import Localization

# A burst that moves by more beam widths across the band is blurred. Below it, a date is enough.
BLURRED = 0.25
NEGLIGIBLE = 1e-3  # beam widths, which is one standard error at about 500 σ


def beams_moved(positions: FloatArray, frequencies: FloatArray, lags: FloatArray) -> float:
    """The most beam widths by which a source can move between these times."""
    return float(EARTH_RATE * np.ptp(lags) * wavelengths_across(positions, frequencies))


def mean_time(times: FloatArray, frequencies: FloatArray, powers: FloatArray, n: int) -> float:
    """When a fitted direction holds, if each channel saw the source at its own time.

    A channel counts as much as it adds to the peak's curvature. `powers` are the source's at each
    of `n` antennas, over the noise.
    """
    shares = frequencies**2 * powers**2 / (1 + n * powers)
    return float(np.average(times, weights=shares if shares.any() else None))


@dataclass(frozen=True, eq=False)
class Sweep:
    """When each channel sees a burst, and so where."""

    site: Site
    lags: FloatArray  # (channel,) seconds after the time for which a direction is wanted
    centre: FloatArray | None = None  # a phase centre's direction at that time
    is_restored: bool = True  # whether the phases of that one direction have been put back

    def drifts(self, direction: FloatArray) -> FloatArray:
        """(channel, 3) where a source seems to be, less where it is at the one time.

        Unless the centre's phases have been put back, every source seems moved by all of it too.
        """
        drifts = self._moves(direction)
        if self.centre is None:
            return drifts
        drifts -= self._moves(self.centre)
        return drifts if self.is_restored else drifts - self.centre

    def _moves(self, direction: FloatArray) -> FloatArray:
        later = [turn_with_the_sky(self.site, direction[None], lag) for lag in self.lags]
        return np.asarray(np.vstack(later) - direction)


class AtOneTime:
    """A measure whose channels are each turned to where the source is at one time.

    That depends on where the source is. So it is found first as if it were at `expected`, or
    without that as if it stood still.
    """

    def __init__(self, measure: Measure, sweep: Sweep, expected: FloatArray | None) -> None:
        self.array = measure.array
        self.positions = measure.positions
        self.frequencies = measure.frequencies
        self.patch = measure.patch
        self.is_shrunk = measure.is_shrunk
        self._measure = measure
        self._sweep = sweep
        self._expected: FloatArray = np.zeros((len(sweep.lags), 3))
        if expected is not None:
            self._expected = sweep.drifts(expected)

    def beams(self, values: FloatArray) -> FloatArray:
        return self._measure.beams(self.turn(values, self._expected))

    def level(self, values: FloatArray) -> FloatArray:
        return self._measure.level(values)

    def turn(self, values: FloatArray, drifts: FloatArray) -> FloatArray:
        return self._measure.turn(values, drifts) if drifts.any() else values

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray:
        return self._measure.pointed(self.turn(values, self._sweep.drifts(direction)), direction)

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization:
        rough = self._locate(on, off, request, self._expected)
        if not rough.converged and not rough.doubts:
            return rough
        drifts = self._sweep.drifts(rough.direction)
        change = np.linalg.norm(drifts - self._expected, axis=1).max()
        if change * wavelengths_across(self.positions, self.frequencies) < NEGLIGIBLE:
            return rough
        if request.guess is None and self.patch is None:
            # The drifts are those of one lobe, which must stay the answer among its equals.
            request = replace(request, toward=rough.direction)
        return self._locate(on, off, request, drifts)

    def _locate(self, on: Sum, off: Sum, request: Request, drifts: FloatArray) -> Localization:
        during, outside = (Sum(self.turn(x.beams, drifts), x.counts) for x in (on, off))
        return self._measure.locate(during, outside, request)
