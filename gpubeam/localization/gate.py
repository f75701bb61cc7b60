"""Averages a stream of beams on and off a dispersed burst."""

import numpy as np

from gpubeam.checks import as_real
from gpubeam.dtypes import BoolArray, FloatArray, IntArray
from gpubeam.simulation import dispersion_delays

Span = tuple[float, float]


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
        self._on, self._off = on, off
        self._delays = dispersion_delays(frequencies, dispersion_measure)
        self.last_time = np.inf if off is None else max(on[1], off[1]) + self._delays.max()
        self._sums: list[FloatArray] = []
        self._counts = np.zeros((2, len(frequencies)))
        self._end = 0.0

    def add(self, power: FloatArray, counts: IntArray, times: FloatArray) -> None:
        """Takes beams (time, channel, ...), each of which belongs where its centre lies."""
        since = times[:, None] - self._delays

        def within(span: Span) -> BoolArray:
            return (since >= span[0]) & (since < span[1])

        self._end = times.max(initial=self._end)
        self._sums = self._sums or [np.zeros(power.shape[1:]) for _ in range(2)]
        on = within(self._on)
        for i, chosen in enumerate((on, ~on if self._off is None else within(self._off))):
            weights = counts * chosen
            self._counts[i] += weights.sum(axis=0)
            for channel in np.flatnonzero(weights.any(axis=0)):
                rows = np.flatnonzero(weights[:, channel])
                self._sums[i][channel] += np.tensordot(
                    weights[rows, channel], power[rows, channel], 1
                )

    def means(self) -> list[tuple[FloatArray, FloatArray]]:
        """The mean beams and each channel's number of samples: on, then off."""
        for name, counts in zip(("on", "off"), self._counts, strict=True):
            if not counts.any():
                raise ValueError(
                    f"no kept average has its centre in the {name}-source time; "
                    f"the last that was read is at {self._end:.6g} s"
                )
        pairs = zip(self._sums, self._counts, strict=True)
        return [((sums.T / np.maximum(counts, 1)).T, counts) for sums, counts in pairs]
