"""Tied-array voltage beams on the CPU. BLAS does the work, for numpy and native alike."""

from typing import Any

import numpy as np

from gpubeam.backends.base import check_host_block, host_output
from gpubeam.backends.numpy_transforms import TILE_VALUES, apply_gains
from gpubeam.backends.plan import Resources
from gpubeam.backends.threads import share_work
from gpubeam.dtypes import ComplexArray
from gpubeam.formats import Layout, decode_items


class HostTied:
    def __init__(self, name: str, layout: Layout, resources: Resources) -> None:
        self.name, self._layout, self._threads = name, layout, resources.threads

    def process(
        self,
        voltages: Any,
        mask: Any,
        out: Any,
        stream: Any,
        gains: ComplexArray,
        steering: ComplexArray,
    ) -> Any:
        """`steering` is complex64 (channel, antenna, beam)."""
        layout = self._layout
        voltages, mask, n_times, encoding = check_host_block(layout, voltages, mask)
        shape = (n_times, layout.n_channels, layout.n_pol, steering.shape[2])
        out = host_output(out, shape, np.complex64, voltages)
        samples = layout.to_standard(voltages).swapaxes(0, 1)
        gains = np.broadcast_to(gains, (layout.n_channels, *gains.shape[1:]))

        def form_tile(tile: tuple[slice, slice]) -> None:
            channels, times = tile
            values = decode_items(samples[tile], encoding, layout.conjugate)
            apply_gains(values, gains[channels, None], None if mask is None else mask.T[tile])
            beams = values.reshape(len(values), -1, layout.n_antennas) @ steering[channels]
            out[times, channels] = beams.reshape(*values.shape[:3], -1).swapaxes(0, 1)

        room = max(1, TILE_VALUES // (layout.n_pol * max(steering.shape[1:])))
        time_step = max(1, min(n_times, room))
        channel_step = room // time_step
        tiles = [
            (slice(channel, channel + channel_step), slice(time, time + time_step))
            for channel in range(0, layout.n_channels, channel_step)
            for time in range(0, n_times, time_step)
        ]
        share_work(form_tile, tiles, self._threads)
        return out
