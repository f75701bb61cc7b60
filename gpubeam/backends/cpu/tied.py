"""Tied-array voltage beams on the CPU: by BLAS, or by a kernel that decodes as it multiplies."""

from typing import Any

import numpy as np

from gpubeam.backends.base import Updatable, check_host_block, host_output
from gpubeam.backends.cpu.native_transforms import count_threads, load_extension
from gpubeam.backends.cpu.numpy_transforms import TILE_VALUES, apply_gains
from gpubeam.backends.plan import Resources
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray
from gpubeam.samples import Layout, decode_items
from gpubeam.threads import share_work

# The kernel has a time sample in each lane, and a copy of one channel's weights for each thread.
MIN_NATIVE_TIMES, MAX_NATIVE_WEIGHTS = 8, 2**22


class NumpyTied(Updatable):
    name = "numpy"

    def __init__(self, layout: Layout, resources: Resources) -> None:
        self._layout, self._threads = layout, resources.threads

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
        self._form_beams(layout.to_standard(voltages), encoding, mask, gains, steering, out)
        return out

    def _form_beams(
        self,
        samples: AnyArray,
        encoding: int,
        keep: BoolArray | None,
        gains: ComplexArray,
        steering: ComplexArray,
        out: ComplexArray,
    ) -> None:
        layout, n_times = self._layout, len(samples)
        samples = samples.swapaxes(0, 1)
        gains = np.broadcast_to(gains, (layout.n_channels, *gains.shape[1:]))

        def form_tile(tile: tuple[slice, slice]) -> None:
            channels, times = tile
            values = decode_items(samples[tile], encoding, layout.conjugate)
            apply_gains(values, gains[channels, None], None if keep is None else keep.T[tile])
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


class NativeTied(NumpyTied):
    name = "native"

    def __init__(self, layout: Layout, resources: Resources, instruction_set: str) -> None:
        super().__init__(layout, resources)
        self._instruction_set, self._n_beams = instruction_set, 0

    def _form_beams(
        self,
        samples: AnyArray,
        encoding: int,
        keep: BoolArray | None,
        gains: ComplexArray,
        steering: ComplexArray,
        out: ComplexArray,
    ) -> None:
        _, n_antennas, n_beams = steering.shape
        if len(samples) < MIN_NATIVE_TIMES or n_antennas * n_beams > MAX_NATIVE_WEIGHTS:
            return super()._form_beams(samples, encoding, keep, gains, steering, out)
        if n_beams != self._n_beams:
            self._kernel = load_extension().Tied(n_antennas, n_beams, self._instruction_set)
            self._n_beams = n_beams
        self._kernel.form_beams(
            samples=samples[:, :, None],
            encoding=encoding,
            conjugate=self._layout.conjugate,
            keep=keep,
            gains=gains,
            steering=steering,
            out=out,
            n_threads=count_threads(self._threads, out.size * n_antennas // 8),
        )
