"""Averages a stream of beams on and off a dispersed burst."""

from typing import NamedTuple

import numpy as np

from gpubeam.checks import as_real
from gpubeam.dtypes import BoolArray, FloatArray, IntArray
from gpubeam.simulation import dispersion_delays

Span = tuple[float, float]


class Sum(NamedTuple):
    """Beams that are summed over some time."""

    beams: FloatArray  # (channel, ...)
    counts: FloatArray  # (channel,) samples

    def mean(self) -> FloatArray:
        return np.asarray((self.beams.T / np.maximum(self.counts, 1)).T)


def within(times: FloatArray, span: Span) -> BoolArray:
    return (times >= span[0]) & (times < span[1])


class Gate:
    """Spans are seconds at the highest frequency. Without `off`, all time that is not on is off."""

    def __init__(
        self, frequencies: FloatArray, on: Span, off: Span | None, dispersion_measure: float
    ) -> None:
        for name, span in (("on", on), ("off", off)):
            if span is not None and not np.diff(as_real(name, span))[0] > 0:
                raise ValueError(f"the {name}-source time must start before it ends, got {span}")
        if off is not None and off[0] < on[1] and on[0] < off[1]:
            raise ValueError(f"the off-source time {off} overlaps the on-source time {on}")
        self.frequencies, self.on_span, self.off_span = frequencies, on, off
        self.dispersion_measure = dispersion_measure
        self.delays = dispersion_delays(frequencies, dispersion_measure)
        self.last_time = np.inf if off is None else max(on[1], off[1]) + self.delays.max()
        self.end = 0.0  # the centre of the last average that was added
        self.n_spoiled = 0  # samples, over all channels, in averages that were not finite
        self._sums: list[Sum] = []

    def add(self, power: FloatArray, counts: IntArray, times: FloatArray) -> IntArray:
        """Takes averages (time, channel, ...). One belongs to a span if its centre does.

        It gives the counts that it used, which are zero for an average that is not finite.
        """
        is_finite = np.isfinite(power.reshape(*counts.shape, -1 if power.size else 0)).all(axis=2)
        self.n_spoiled += int(counts[~is_finite].sum())
        counts, since = counts * is_finite, times[:, None] - self.delays
        self.end = times.max(initial=self.end)
        self._sums = self._sums or [
            Sum(np.zeros(power.shape[1:]), np.zeros(power.shape[1])) for _ in range(2)
        ]
        is_on = within(since, self.on_span)
        is_off = ~is_on if self.off_span is None else within(since, self.off_span)
        for (beams, totals), chosen in zip(self._sums, (is_on, is_off), strict=True):
            weights = counts * chosen
            totals += weights.sum(axis=0)
            for channel in np.flatnonzero(weights.any(axis=0)):
                rows = np.flatnonzero(weights[:, channel])
                beams[channel] += np.tensordot(weights[rows, channel], power[rows, channel], 1)
        return counts

    def sums(self) -> tuple[Sum, Sum]:
        """On, and off."""
        for index, name in enumerate(("on", "off")):
            if not self._sums or not self._sums[index].counts.any():
                raise ValueError(
                    f"no kept average has its centre in the {name}-source time; "
                    + (
                        f"the last that was read is at {self.end:.6g} s"
                        if self.end
                        else "the data end before one average does"
                    )
                )
        return self._sums[0], self._sums[1]
