"""Blocks that a program lends from its own memory, such as a ring buffer.

The owner may rewrite a block as soon as the next is asked for. So nothing here asks early, and no
block is copied.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from gpubeam.checks import as_host, check_mask, is_on_device, to_host
from gpubeam.io.recordings.storage import Allocate
from gpubeam.io.recordings.timeline import Block
from gpubeam.samples import Layout

NAME = "the stream of blocks"


class LentBlocks:
    """Reads an iterable of (voltages, mask or None), or of bare voltages."""

    def __init__(self, blocks: Iterable[Any], layout: Layout, *, finds_antennas: bool) -> None:
        """With `finds_antennas`, the first block is taken now, and gives the number of antennas."""
        if not isinstance(blocks, Iterable) or hasattr(blocks, "shape"):
            raise TypeError(
                f"blocks must yield (voltages, mask or None), got {type(blocks).__name__}; "
                "for one array of voltages give [(voltages, None)]"
            )
        self._blocks = blocks
        self._is_repeatable = not isinstance(blocks, Iterator)
        self._unread: Iterator[Any] | None = iter(blocks)
        self.layout = layout
        if finds_antennas:
            first = next(self._unread, None)
            if first is None:
                raise ValueError("blocks yielded nothing")
            self.layout = replace(layout, n_antennas=_count_antennas(_unpack(first)[0], layout))
            self._unread = itertools.chain([first], self._unread)

    def read(self, channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        """Some channels of each block, in pieces of at most `most` samples. They are views."""
        layout = self.layout
        for number, item in enumerate(self._start_reading()):
            voltages, mask = _unpack(item)
            try:
                n_times, _ = layout.check(voltages.shape, voltages.dtype)
                if mask is not None:
                    check_mask(mask, n_times, layout.n_channels)
            except (TypeError, ValueError) as error:
                raise type(error)(f"block {number}: {error}") from None
            for start in range(0, n_times, most):
                cuts = {"time": slice(start, start + most), "channel": channels}
                index = tuple(cuts.get(axis, slice(None)) for axis in layout.axes)
                yield voltages[index], None if mask is None else mask[cuts["time"], channels]
            if is_on_device(voltages):
                _finish_work_on(voltages)

    def _start_reading(self) -> Iterator[Any]:
        unread, self._unread = self._unread, None
        if unread is not None:
            return unread
        if not self._is_repeatable:
            raise ValueError(
                "this recording's blocks have been read, and an iterator cannot start again; "
                "call Recording.from_blocks with a new one"
            )
        return iter(self._blocks)


def _unpack(item: Any) -> tuple[Any, Any]:
    """NumPy or CuPy arrays on the same memory. Host voltages get their mask on the host too."""
    is_pair = isinstance(item, tuple | list)
    if is_pair and len(item) != 2:
        raise ValueError(f"blocks must yield (voltages, mask or None), got {len(item)} items")
    voltages, mask = item if is_pair else (item, None)
    voltages = _as_array("voltages", voltages)
    if mask is not None:
        mask = _as_array("mask", mask)
    return voltages, mask if is_on_device(voltages) else to_host(mask)


def _as_array(name: str, array: Any) -> Any:
    if not is_on_device(array):
        return as_host(name, array)
    from gpubeam.backends.cuda import guest

    with guest.on_device(guest.device_of(array)):
        return guest.as_cupy(array)


def _count_antennas(voltages: Any, layout: Layout) -> int:
    axis = layout.axes.index("antenna")
    if voltages.ndim != len(layout.shape(0)) or voltages.shape[axis] == 0:
        raise ValueError(
            f"the first block has shape {voltages.shape}, which does not fit axes={layout.axes} "
            f"and sample_format={layout.sample_format!r}"
        )
    return int(voltages.shape[axis])


def _finish_work_on(voltages: Any) -> None:
    """Waits for the kernels that were queued on a block, so that its owner can have it back."""
    import cupy

    from gpubeam.backends.cuda import guest

    with guest.on_device(guest.device_of(voltages)):
        cupy.cuda.get_current_stream().synchronize()
