"""The beams around a burst, in short bins of time, from which other gates can be cut."""

import math
import tempfile
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import FloatArray, IntArray
from gpubeam.localization.gate import Gate, Span, Sum, within
from gpubeam.localization.matched_filter import chunks
from gpubeam.localization.measures import Measure
from gpubeam.simulation import dispersion_delays

BINS_PER_WIDTH = 16
REACH = 2  # how many of its given widths a burst may lie before or after its given time
MAX_SWEEP = 8  # likewise, by how many its sweep across the band may be longer or shorter


class Trial(NamedTuple):
    """A gate, in bins."""

    first: int  # at the highest frequency
    width: int
    sweep: int  # by which the lowest frequency comes later than the given dispersion says


class History:
    """Bins (bin, channel, *fft_shape) of the time since the gate's sweep reached each channel.

    They are kept in a temporary file, since a large array's would not fit in memory.
    """

    def __init__(self, gate: Gate, time_step: float) -> None:
        self.gate, (start, end) = gate, gate.on_span
        self.bin_seconds = max((end - start) / BINS_PER_WIDTH, time_step)
        self.width = max(1, round((end - start) / self.bin_seconds))
        unit_delays = dispersion_delays(gate.frequencies, 1.0)
        self._unit_sweep = float(unit_delays.max()) or math.inf  # s for each pc / cm³
        self._sweep_shares = unit_delays / self._unit_sweep
        # The dispersion measure may be off by half, or by 10, but is never below zero.
        per_unit, given = unit_delays.max() / self.bin_seconds, gate.dispersion_measure
        most = int(min(MAX_SWEEP * self.width, max(given / 2, 10) * per_unit))
        self.sweeps = range(-min(most, int(given * per_unit)), most + 1)
        self.firsts = range(-self.sweeps[0], -self.sweeps[0] + (2 * REACH + 1) * self.width)
        self.given = Trial(self.firsts[0] + REACH * self.width, self.width, 0)
        self._start = start - self.given.first * self.bin_seconds
        self.counts = np.zeros((self.firsts.stop + most, len(unit_delays)))
        self.last_time = self.times[-1] + self.bin_seconds + gate.delays.max()
        self._sums: FloatArray | None = None

    @property
    def times(self) -> FloatArray:
        """The bins' centres at the highest frequency, in seconds."""
        return self._start + (np.arange(len(self.counts)) + 0.5) * self.bin_seconds

    @property
    def span(self) -> Span:
        """All the time that a trial may take in, in seconds at the highest frequency."""
        return self._start, self._start + len(self.counts) * self.bin_seconds

    def add(self, power: FloatArray, counts: IntArray, times: FloatArray) -> None:
        if self._sums is None:
            with tempfile.TemporaryFile() as file:
                shape = (len(self.counts), *power.shape[1:])
                self._sums = np.memmap(file, np.float32, "w+", shape=shape)
        since = times[:, None] - self.gate.delays
        bins = np.floor((since - self._start) / self.bin_seconds).astype(int)
        is_kept = (bins >= 0) & (bins < len(self.counts)) & (counts > 0)
        if self.gate.off_span is not None:
            is_kept &= ~within(since, self.gate.off_span)
        for row in np.flatnonzero(is_kept.any(axis=1)):
            channels = np.flatnonzero(is_kept[row])
            places, weights = (bins[row, channels], channels), counts[row, channels]
            self._sums[places] += (power[row, channels].T * weights).T
            self.counts[places] += weights

    def shifts(self, sweep: int) -> IntArray:
        """The bins by which each channel comes later."""
        return np.asarray(np.rint(sweep * self._sweep_shares), int)

    def cut(self, trial: Trial) -> tuple[Sum, Sum]:
        """The sums on and off the burst, if it is where `trial` says."""
        assert self._sums is not None
        channels, firsts = np.arange(self.counts.shape[1]), trial.first + self.shifts(trial.sweep)
        beams, counts = np.zeros(self._sums.shape[1:]), np.zeros(len(channels))
        for step in range(trial.width):
            beams += self._sums[firsts + step, channels]
            counts += self.counts[firsts + step, channels]
        given_on, off = self.gate.sums()
        if self.gate.off_span is None:
            off = Sum(off.beams + given_on.beams - beams, off.counts + given_on.counts - counts)
            off.beams[off.counts == 0] = 0
        return Sum(beams, counts), off

    def waterfall(self, measure: Measure, direction: FloatArray) -> FloatArray:
        """(bin, channel) a beam's excess over the noise, without the zero baseline; 0 if empty."""
        assert self._sums is not None
        off = self.gate.sums()[1].mean()

        def pointed(values: FloatArray) -> FloatArray:
            return measure.pointed(values, direction) - measure.level(values)

        some_bins = chunks(len(self.counts), self._sums[0].size // 32)
        sums = np.concatenate([pointed(np.asarray(self._sums[some])) for some in some_bins])
        excess, level = sums / np.maximum(self.counts, 1) - pointed(off[None]), measure.level(off)
        return np.where((self.counts > 0) & (level > 0), excess / np.where(level > 0, level, 1), 0)

    def describe(self, trial: Trial) -> tuple[Span, float]:
        """A trial's on-source time and its dispersion measure."""
        start = self._start + trial.first * self.bin_seconds
        change = trial.sweep * self.bin_seconds / self._unit_sweep
        return (
            start,
            start + trial.width * self.bin_seconds,
        ), self.gate.dispersion_measure + change
