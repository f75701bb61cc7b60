"""Sorts heaps by time. The time moves on only when most antennas agree that it has."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from gpubeam.io.recordings.spead.heaps import Heap
from gpubeam.io.recordings.timeline import MAX_LOST
from gpubeam.names import option

# A heap is awaited for this much data time, or for as many batches as fit in this much memory.
LATE_SECONDS, LATE_BYTES = 0.1, 2**27
N_STEPS_SEEN = 4  # at the start, to check the step between timestamps
MAX_STRAY_VOTES = 256  # in a row for a time that cannot be, which then is no stray


@dataclass(frozen=True)
class StreamShape:
    """Of a stream."""

    n_antennas: int
    n_channels: int
    n_pol: int
    first_channel: int  # the number that heaps give to channel 0
    n_spectra: int  # in a heap
    step: int  # from one heap's timestamp to the next
    seconds: float  # that a heap lasts

    @property
    def channel_bytes(self) -> int:
        return 2 * self.n_pol * self.n_spectra

    @property
    def batch_bytes(self) -> int:
        return self.n_antennas * self.n_channels * self.channel_bytes


class HeapBatch(NamedTuple):
    """The heaps of one time."""

    timestamp: int
    heaps: list[Heap]


class Sorter:
    def __init__(self, name: str, shape: StreamShape, channels: slice) -> None:
        self.name, self._shape, self._channels = name, shape, channels
        n_late = min(max(8, int(LATE_SECONDS / shape.seconds)), LATE_BYTES // shape.batch_bytes)
        self._window = max(2, n_late) * shape.step
        self._most_bytes = (3 * max(2, n_late) + 2 * N_STEPS_SEEN) * shape.batch_bytes
        # By timestamp, and then by antenna, first channel and number of channels.
        self._held: dict[int, dict[tuple[int, int, int], Heap]] = {}
        self._n_bytes = self._n_votes = self._n_stray_votes = 0
        self._earliest: dict[int, int] = {}  # each antenna's earliest timestamp since the last vote
        self._first_time: int | None = None
        self._now, self._moved_at = 0, time.monotonic()
        self._heap_bytes = self._n_heaps = 0  # of each heap, and in a whole batch
        self._due: int | None = None  # the next batch to give out

    def _warn(self, cause: str) -> None:
        warnings.warn(f"{self.name}: heaps are left out {cause}", stacklevel=2)

    def sort(self, heaps: Iterable[Heap]) -> Iterator[HeapBatch]:
        for heap in heaps:
            self._add(heap)
            yield from self.release()

    def _add(self, heap: Heap) -> None:
        shape, (timestamp, antenna, channel, samples) = self._shape, heap
        n_channels, left = divmod(len(samples), shape.channel_bytes)
        start = channel - shape.first_channel
        if left or not n_channels or self._heap_bytes not in (0, len(samples)):
            return self._warn(f"for their size; see {option('block_samples')}")
        if antenna >= shape.n_antennas:
            return self._warn(f"whose feng_id is past the array's {shape.n_antennas:,} antennas")
        if start + n_channels <= 0 or start >= shape.n_channels:
            return self._warn(f"that lie outside the band; see {option('first_channel')}")
        self._earliest[antenna] = min(timestamp, self._earliest.get(antenna, timestamp))
        if self._due is not None and timestamp < self._due:
            self._warn("that repeat or come too late")
        elif start < self._channels.stop and start + n_channels > self._channels.start:
            batch, key = self._held.setdefault(timestamp, {}), (antenna, channel, n_channels)
            self._n_bytes += len(samples) * (key not in batch)
            batch[key] = heap
        self._n_votes += 1
        if self._n_votes >= max(8, 2 * shape.n_antennas):
            self._vote()
        if self._n_bytes > self._most_bytes:
            self._make_room()

    def _vote(self) -> None:
        """Each antenna's vote is its earliest timestamp, which one wild heap cannot raise."""
        times = sorted(self._earliest.values())
        if len(times) < min(2, self._shape.n_antennas):
            return
        self._earliest, self._n_votes, middle = {}, 0, times[(len(times) - 1) // 2]
        if 2 * sum(abs(other - middle) <= self._window for other in times) <= len(times):
            return
        if self._first_time is None:
            self._first_time = self._now = middle
        waited = 2 * (time.monotonic() - self._moved_at) / self._shape.seconds
        if -self._window <= middle - self._now <= (MAX_LOST + waited) * self._shape.step:
            self._now, self._moved_at = max(self._now, middle), time.monotonic()
            self._n_stray_votes = 0
        elif self._due is None:
            self._first_time = self._now = middle
        elif (n_votes := self._n_stray_votes + 1) > MAX_STRAY_VOTES:
            raise ValueError(f"{self.name}: the timestamps jump from {self._now:,} to {middle:,}")
        else:
            self._n_stray_votes = n_votes

    def _make_room(self) -> None:
        if self._due is None:
            self.begin()
        for timestamp in sorted(self._held, key=lambda held: -abs(held - self._now)):
            if self._n_bytes <= 0.9 * self._most_bytes:
                return
            self._take(timestamp)
            self._warn("whose timestamps are far from the others")

    def _take(self, timestamp: int) -> list[Heap]:
        heaps = list(self._held.pop(timestamp).values())
        self._n_bytes -= sum(len(heap.samples) for heap in heaps)
        return heaps

    def _shared_times(self) -> list[int]:
        """Those of which more than one antenna has sent heaps."""
        fewest = min(2, self._shape.n_antennas)
        return sorted(t for t, batch in self._held.items() if len({k[0] for k in batch}) >= fewest)

    def begin(self) -> None:
        """Settles where the stream starts, if enough has come."""
        if self._first_time is None:
            self._vote()
        if self._first_time is None or self._due is not None:
            return
        step, lowest = self._shape.step, self._first_time - self._window
        self._check_step([t for t in self._shared_times() if t >= lowest])
        if on_grid := [t for t in self._held if t >= lowest and (t - self._now) % step == 0]:
            self._settle_size([heap for t in on_grid for heap in self._held[t].values()])
            self._due = min(on_grid)

    def _check_step(self, times: list[int]) -> None:
        step, jumps = self._shape.step, Counter(b - a for a, b in pairwise(times))
        usual = max(jumps, key=lambda jump: (jumps[jump], jump == step), default=step)
        if jumps[usual] > 1 and usual != step and (usual % step or step not in jumps):
            raise ValueError(
                f"{self.name}: the timestamps step by {usual:,}, and not by {step:,}; see "
                f"{option('block_samples')} and {option('adc_rate')}"
            )

    def _settle_size(self, heaps: list[Heap]) -> None:
        """All heaps must have the size that most of these have."""
        ((self._heap_bytes, _),) = Counter(len(heap.samples) for heap in heaps).most_common(1)
        n_channels = self._heap_bytes // self._shape.channel_bytes
        for batch in self._held.values():
            for key in [key for key in batch if key[2] != n_channels]:
                self._n_bytes -= len(batch.pop(key).samples)
        usual = next(heap for heap in heaps if len(heap.samples) == self._heap_bytes)
        start = self._channels.start + self._shape.first_channel - usual.channel
        last = start + self._channels.stop - self._channels.start - 1
        self._n_heaps = (last // n_channels - start // n_channels + 1) * self._shape.n_antennas

    def release(self) -> Iterator[HeapBatch]:
        """The batches that are whole, or are no longer awaited."""
        if self._due is None and self._first_time is not None:
            is_settled = self._now - self._first_time >= self._window
            if is_settled and len(self._shared_times()) >= N_STEPS_SEEN:
                self.begin()
        if self._due is not None:
            yield from self._release_to(self._now - self._window)

    def finish(self) -> Iterator[HeapBatch]:
        """The rest, as far as several antennas vouch for its times."""
        self.begin()
        self._vote()
        if self._due is not None:
            step, now = self._shape.step, self._now
            near = [t for t in self._shared_times() if t - now <= MAX_LOST * step]
            believed = (
                t for t in near if t <= now + self._window or 2 * len(self._held[t]) > self._n_heaps
            )
            last = max([now, *believed])
            yield from self._release_to(last + step if last + step in self._held else last)
        if self._held:
            self._warn("whose timestamps are far from the others")

    def _release_to(self, last: int) -> Iterator[HeapBatch]:
        assert self._due is not None
        step = self._shape.step
        if self._due <= last:
            for timestamp in sorted(t for t in self._held if t <= last):
                if timestamp >= self._due and (timestamp - self._due) % step == 0:
                    yield HeapBatch(timestamp, self._take(timestamp))
                else:
                    self._take(timestamp)
                    self._warn("whose timestamps fit no others")
            self._due += ((last - self._due) // step + 1) * step
        while len(self._held.get(self._due, ())) >= self._n_heaps:
            yield HeapBatch(self._due, self._take(self._due))
            self._due += step
