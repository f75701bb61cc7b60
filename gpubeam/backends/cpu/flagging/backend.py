"""Streams blocks through the flagger's rules, a few channels at a time."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpubeam.backends.base import check_host_block, host_output
from gpubeam.backends.cpu.flagging.lost import find_lost
from gpubeam.backends.cpu.flagging.powers import SumPowers
from gpubeam.backends.cpu.flagging.sky import is_from_the_sky
from gpubeam.backends.cpu.flagging.statistics import Measured, WindowStatistics, measure
from gpubeam.backends.cpu.flagging.waves import Wave, could_be_a_burst, strongest_wave
from gpubeam.backends.flagging.interface import (
    FlagBackend,
    FlagPlan,
    Masks,
    RecentWindows,
    check_host_masks,
)
from gpubeam.backends.flagging.rules import N_REMEMBERED, WINDOW, count_windows
from gpubeam.backends.flagging.watch import NO_ANTENNA, Cores, Watch
from gpubeam.dtypes import AnyArray, BoolArray, FloatArray, IntArray
from gpubeam.samples import decode_items

GROUP_VALUES = 2**18  # of single inputs in single windows, that are judged together in the cache


@dataclass(frozen=True, eq=False)
class _FlaggedBlock:
    """A checked block, and what holds while it is judged."""

    items: AnyArray  # (time, channel, pol, antenna)
    encoding: int
    conjugate: bool
    keep: BoolArray  # (time, channel), which is narrowed in place
    masks: Masks
    watch: Watch  # with a row for every channel
    beams: FloatArray | None
    windows: list[slice]

    def find_wave(
        self, times: slice, channel: int, pol: int, antennas: IntArray, units: FloatArray
    ) -> Wave:
        """The strongest on a list of antennas. `units` has a power for every antenna."""
        items = self.items[times, channel, pol][:, antennas][self.keep[times, channel]]
        own_units = np.where(antennas == NO_ANTENNA, np.nan, units[antennas])
        return strongest_wave(decode_items(items, self.encoding, self.conjugate), own_units)


class HostFlagger(FlagBackend):
    def __init__(self, plan: FlagPlan, name: str, sum_powers: SumPowers) -> None:
        super().__init__(plan)
        self.name = name
        self._sum_powers = sum_powers
        layout = plan.layout
        self._n_inputs = layout.n_pol * layout.n_antennas
        # As in `RecentWindows`. A slot is read only after it has been written.
        # Each input's slots lie together in memory, since their median is taken for every block.
        by_input = np.empty((layout.n_channels, self._n_inputs, N_REMEMBERED), np.float32)
        self._powers = by_input.swapaxes(1, 2)
        self._trends = np.empty((layout.n_channels, N_REMEMBERED, 2), np.float32)

    def process(
        self,
        voltages: Any,
        masks: Masks,
        out: Any,
        stream: Any,
        watch: Watch,
        beams: FloatArray | None,
    ) -> BoolArray:
        layout = self.plan.layout
        voltages, _, n_times, encoding = check_host_block(layout, voltages, None)
        masks = check_host_masks(masks, n_times, layout.n_channels)
        result: BoolArray = host_output(out, (n_times, layout.n_channels), bool, voltages)
        if n_times == 0:
            return result
        n_windows = count_windows(n_times)
        edges = [*range(0, n_windows * WINDOW, WINDOW), n_times]
        block = _FlaggedBlock(
            items=layout.to_standard(voltages),
            encoding=encoding,
            conjugate=layout.conjugate,
            keep=np.ones(result.shape, bool) if masks.mask is None else masks.mask.copy(),
            masks=masks,
            watch=_for_every_channel(watch, layout.n_channels),
            beams=beams,
            windows=list(itertools.starmap(slice, itertools.pairwise(edges))),
        )
        step = max(1, GROUP_VALUES // (self._n_inputs * (N_REMEMBERED + n_windows)))
        for first in range(0, layout.n_channels, step):
            self._flag_channels(block, slice(first, min(first + step, layout.n_channels)))
        self.n_seen += n_windows
        result[...] = block.keep
        return result

    def _flag_channels(self, block: _FlaggedBlock, channels: slice) -> None:
        for channel in channels.start + np.flatnonzero(block.keep[:, channels].any(axis=0)):
            live = block.watch.live[channel]
            spread = block.watch.spread[channel]
            block.keep[:, channel] &= ~find_lost(block.items[:, channel], live, spread)

        measured = self._measure(block, channels)
        n_filled = min(self.n_seen, N_REMEMBERED)
        earlier = channels, slice(n_filled)
        found = WindowStatistics(measured, self._powers[earlier], self._trends[earlier], self.plan)
        self._remember(channels, measured.powers, found.trends)

        is_suspect = found.find_suspects()
        if not is_suspect.any():
            return
        is_no_burst = found.has_loud_input | found.find_tones()
        is_faint = found.find_faint()
        by_pol = self.plan.layout.n_pol, -1
        for row, window in np.argwhere(is_suspect):
            suspect = _Suspect(
                channel=channels.start + row,
                times=block.windows[window],
                levels=found.levels[row].reshape(by_pol),
                powers=measured.powers[row, window].reshape(by_pol),
                rise=found.rise[row, window],
                is_faint=is_faint[row, window],
            )
            if is_no_burst[row, window] or not _is_worth_keeping(suspect, block):
                block.keep[suspect.times, suspect.channel] = False

    def _measure(self, block: _FlaggedBlock, channels: slice) -> Measured:
        n_channels = channels.stop - channels.start
        sums = np.zeros((2, n_channels, len(block.windows), self._n_inputs))
        counts = np.zeros(sums.shape[1:3], int)
        for window, times in enumerate(block.windows):
            keep = block.keep[times, channels]
            if keep.any():
                counts[:, window] = keep.sum(axis=0)
                found = self._sum_powers(block.items[times, channels], block.encoding, keep)
                sums[:, :, window] = found.reshape(2, n_channels, -1)
        live = block.watch.live[channels].reshape(n_channels, -1)
        return measure(sums, counts, live, is_integer=block.items.dtype.kind != "c")

    def _remember(self, channels: slice, powers: FloatArray, trends: FloatArray) -> None:
        latest = np.arange(powers.shape[1])[-N_REMEMBERED:]
        slots = (self.n_seen + latest) % N_REMEMBERED
        self._powers[channels, slots] = powers[:, latest]
        self._trends[channels, slots] = trends[:, latest]

    def save(self) -> RecentWindows:
        return RecentWindows(self.n_seen, self._powers.copy(), self._trends.copy())

    def restore(self, history: RecentWindows) -> None:
        self.n_seen = history.n_seen
        self._powers[...] = history.powers
        self._trends[...] = history.trends


def _for_every_channel(watch: Watch, n_channels: int) -> Watch:
    return replace(
        watch,
        live=np.broadcast_to(watch.live, (n_channels, *watch.live.shape[1:])),
        spread=np.broadcast_to(watch.spread, (n_channels, *watch.spread.shape[1:])),
    )


@dataclass(frozen=True, eq=False)
class _Suspect:
    """A window that stands out."""

    channel: int
    times: slice
    levels: FloatArray  # (pol, antenna) recent powers
    powers: FloatArray  # (pol, antenna) in this window; NaN for an input that is not judged
    rise: float
    is_faint: bool


def _is_worth_keeping(suspect: _Suspect, block: _FlaggedBlock) -> bool:
    """Whether it holds a burst that is faint, or known, or from the sky."""
    channel = suspect.channel
    times = suspect.times
    levels = np.where(np.isnan(suspect.powers), np.nan, suspect.levels)
    waves = [
        block.find_wave(times, channel, pol, antennas, levels[pol])
        for pol, antennas in enumerate(block.watch.spread[channel])
    ]
    pol = int(np.argmax([wave.power for wave in waves]))
    n_samples = int(block.keep[times, channel].sum())
    if not could_be_a_burst(waves[pol], n_samples, suspect.rise):
        return False

    _, spare, search = block.masks
    is_known = spare is not None and spare[times, channel].any()
    if suspect.is_faint or is_known:
        return True
    is_sought = search is None or search[times, channel].any()
    if block.watch.cores is None or not is_sought:
        return False
    core = Cores(*(table[channel, pol] for table in block.watch.cores))
    wave = block.find_wave(times, channel, pol, core.antennas, suspect.powers[pol])
    return is_from_the_sky(wave, core, block.beams)
