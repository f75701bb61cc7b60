"""The flagger on the GPU, by the kernels of kernels/cuda/flagging.cu.

They take every decision, so a block on the device is flagged without a wait.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.base import check_host_block, host_output
from gpubeam.backends.cuda.feeder import Feeder
from gpubeam.backends.cuda.flagging_sizes import specialize_flagger
from gpubeam.backends.cuda.launch import Kernel, Replay, Steps, kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, allocate, constant
from gpubeam.backends.cuda.portions import Slot
from gpubeam.backends.cuda.samples import Addresses, Offset, Samples, describe_block, describe_mask
from gpubeam.backends.cuda.uploads import HostTables, Tables, Upload
from gpubeam.backends.flagging import rules
from gpubeam.backends.flagging.interface import (
    FlagBackend,
    FlagPlan,
    Masks,
    RecentWindows,
    check_host_masks,
)
from gpubeam.backends.flagging.watch import Cores, Watch
from gpubeam.backends.plan import Resources
from gpubeam.checks import is_on_device
from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.samples import Layout

TEAM = 64  # the same as in kernels/cuda/flagging_common.cuh
SUMMARY_FLOATS = 6  # in a Summary of kernels/cuda/flagging_statistics.cuh
WHOLE_SKY = -1  # in place of a number of beams
SHORTER_BLOCKS = "pass shorter blocks"


@dataclass(frozen=True)
class _Portion:
    """Some channels of a block. It holds all that their launches depend on."""

    samples: Samples  # with the caller's mask
    spare: Samples  # These two have only masks.
    search: Samples
    first_channel: int  # among the flagger's
    n_remembered: int
    next_slot: int


class CudaFlagger(FlagBackend):
    name = "cuda"

    def __init__(self, plan: FlagPlan, resources: Resources) -> None:
        super().__init__(plan)
        layout = plan.layout
        self._n_inputs = layout.n_pol * layout.n_antennas
        self._feeder = Feeder(layout, resources)
        self._feeder.outlast(self)
        self._replay = Replay()
        self._arranged_for: object = None
        self._n_beams = WHOLE_SKY
        with self._feeder.ordered():
            self._kurtosis = constant(plan.kurtosis_of_noise, "tables")
            # As in `RecentWindows`. A slot is read only after it has been written.
            slots = layout.n_channels, rules.N_REMEMBERED
            self._powers = allocate((*slots, self._n_inputs), np.float32, "levels", FEWER_CHANNELS)
            self._trends = allocate((*slots, 2), np.float32, "levels", FEWER_CHANNELS)
            self._watch = Tables(self._arrange_watch, "the flagger's tables")
            self._beams = Tables(self._arrange_beams, "directions", "use fewer directions")
            self._uploads = {name: Upload(name, SHORTER_BLOCKS) for name in Masks._fields}
            self._slot = Slot()
        make_buffer = partial(Buffer, "the flagger's sums", SHORTER_BLOCKS)
        self._buffers: dict[str, Buffer] = defaultdict(make_buffer)

    def stage_watch(self, watch: Watch) -> None:
        self._watch.stage(watch)

    def stage_beams(self, beams: FloatArray | None) -> None:
        if beams is not None:
            self._beams.stage(beams)

    def _arrange_watch(self, watch: Watch) -> HostTables:
        cores = {} if watch.cores is None else watch.cores._asdict()
        return {"live": watch.live, "spread": watch.spread, **cores}

    def _arrange_beams(self, beams: FloatArray) -> HostTables:
        return {"beams": beams} if len(beams) else {}

    def process(
        self,
        voltages: Any,
        masks: Masks,
        out: Any,
        stream: Any,
        watch: Watch,
        beams: FloatArray | None,
    ) -> Any:
        with self._feeder.ordered(stream):
            self._watch.update(watch)
            if beams is not None:
                self._beams.update(beams)
            self._n_beams = WHOLE_SKY if beams is None else len(beams)
            if is_on_device(voltages):
                out = self._process_device(voltages, masks, out)
            else:
                out = self._process_host(voltages, masks, out)
        if len(out):
            self.n_seen += rules.count_windows(len(out))
        return out

    def _process_device(self, voltages: Any, masks: Masks, out: Any) -> Any:
        layout = self.plan.layout
        feeder = self._feeder
        voltages = feeder.view("voltages", voltages)
        n_times, _ = layout.check(voltages.shape, voltages.dtype)
        masks = self._on_device(masks, n_times)
        out = feeder.device_output(out, (n_times, layout.n_channels), bool, (voltages, *masks))
        if n_times:
            self._queue(layout, voltages, masks, 0, out)
        feeder.hold_on(voltages, *masks, out)
        return out

    def _process_host(self, voltages: Any, masks: Masks, out: Any) -> BoolArray:
        """A channel is judged over the whole block, so the portions are sets of channels."""
        layout = self.plan.layout
        voltages, _, n_times, _ = check_host_block(layout, voltages, None)
        masks = check_host_masks(masks, n_times, layout.n_channels)
        result: BoolArray = host_output(out, (n_times, layout.n_channels), bool, voltages)
        if n_times == 0:
            return result
        masks = self._on_device(masks, n_times)
        step = max(1, self._feeder.tile_bytes * layout.n_channels // voltages.nbytes)
        for first in range(0, layout.n_channels, step):
            channels = slice(first, min(first + step, layout.n_channels))
            index = tuple(channels if axis == "channel" else slice(None) for axis in layout.axes)
            portion = self._slot.send("voltages", voltages[index], cupy.cuda.get_current_stream())
            own_masks = Masks(*(None if mask is None else mask[:, channels] for mask in masks))
            keep = self._slot.on_device("output", result[:, channels])
            own_layout = replace(layout, n_channels=channels.stop - first)
            self._queue(own_layout, portion, own_masks, first, keep)
            result[:, channels] = keep.get()
        return result

    def _on_device(self, masks: Masks, n_times: int) -> Masks:
        checked = {
            name: self._feeder.device_mask(name, mask, n_times, self._uploads[name])
            for name, mask in masks._asdict().items()
        }
        return Masks(**checked)

    def _queue(
        self, layout: Layout, voltages: Any, masks: Masks, first_channel: int, keep: Any
    ) -> None:
        portion = _Portion(
            samples=describe_block(layout, voltages, masks.mask),
            spare=Samples() if masks.spare is None else describe_mask(masks.spare),
            search=Samples() if masks.search is None else describe_mask(masks.search),
            first_channel=first_channel,
            n_remembered=min(self.n_seen, rules.N_REMEMBERED),
            next_slot=self.n_seen % rules.N_REMEMBERED,
        )
        work = self._take_buffers(portion.samples)
        addresses = [array.data.ptr for array in work.values()]
        places = addresses, self._watch.places, self._beams.places, self._n_beams
        if places != self._arranged_for:
            self._replay.clear()
            self._arranged_for = places
        mask_address = 0 if masks.mask is None else masks.mask.data.ptr
        block = Addresses(voltages.data.ptr, mask_address, keep.data.ptr)
        shape = portion.samples, first_channel
        self._replay.run(shape, partial(self._mask_lost, portion, work), block)
        # From here on, the samples' mask is the one that those kernels have written.
        block = block._replace(mask=block.out)
        self._replay.run(portion, partial(self._mask_suspects, portion, work), block)

    def _take_buffers(self, samples: Samples) -> dict[str, Any]:
        """The arrays that pass from kernel to kernel, by the names of their parameters."""
        inputs = samples.n_channels, self._n_inputs
        windows = samples.n_channels, rules.count_windows(samples.n_times)
        kinds = {
            "shortest_runs": (inputs, np.int32),
            "powers": ((*windows, self._n_inputs), np.float32),
            "peakedness": ((*windows, self._n_inputs), np.float32),
            "levels": (inputs, np.float32),
            "ceilings": (inputs, np.float32),
            "summaries": ((*windows, SUMMARY_FLOATS), np.float32),
            "scatters": ((samples.n_channels, 2), np.float32),
        }
        return {name: self._buffers[name].take(*kind) for name, kind in kinds.items()}

    def _kernel(self, name: str) -> Kernel:
        return kernel(name, "flagging", specialize_flagger(self.plan.layout))

    def _rows_of(self, name: str, portion: _Portion) -> dict[str, Any]:
        """A kernel's two arguments for a table that has a row for each channel, or one for all."""
        table = self._watch.arrays[name]
        if len(table) == 1:
            return {name: table, f"{name}_stride": 0}
        return {name: table[portion.first_channel :], f"{name}_stride": table.size // len(table)}

    def _mask_lost(self, portion: _Portion, work: dict[str, Any]) -> Steps:
        samples = portion.samples
        live = self._rows_of("live", portion)
        keep = {"keep": Offset("out", 0), "keep_stride": samples.n_channels}
        runs = work["shortest_runs"]
        yield self._kernel("find_gaps")(
            total=runs.size, samples=samples, **live, shortest_runs=runs
        )
        yield self._kernel("keep_found")(
            total=samples.n_channels * samples.n_times,
            samples=samples,
            **live,
            shortest_runs=runs,
            **keep,
        )
        yield self._kernel("mask_silence").on_grid(
            samples.n_channels, TEAM, samples=samples, **self._rows_of("spread", portion), **keep
        )

    def _mask_suspects(self, portion: _Portion, work: dict[str, Any]) -> Steps:
        n_channels, n_windows, _ = work["powers"].shape
        samples = portion.samples._replace(keep_time_stride=n_channels, keep_channel_stride=1)
        slots = {"n_remembered": portion.n_remembered, "next_slot": portion.next_slot}
        yield self._kernel("measure_inputs")(
            total=work["powers"].size,
            samples=samples,
            n_windows=n_windows,
            **self._rows_of("live", portion),
            powers=work["powers"],
            peakedness=work["peakedness"],
        )
        yield self._kernel("find_levels")(
            total=work["levels"].size,
            n_inputs=self._n_inputs,
            n_windows=n_windows,
            powers=work["powers"],
            history=self._powers[portion.first_channel :],
            **slots,
            levels=work["levels"],
            ceilings=work["ceilings"],
        )
        yield self._kernel("sum_up_windows").on_grid(
            n_channels * n_windows,
            TEAM,
            samples=samples,
            n_windows=n_windows,
            powers=work["powers"],
            peakedness=work["peakedness"],
            levels=work["levels"],
            ceilings=work["ceilings"],
            kurtosis_of_noise=self._kurtosis,
            summaries=work["summaries"],
        )
        yield self._kernel("find_scatters")(
            total=work["scatters"].size,
            n_windows=n_windows,
            summaries=work["summaries"],
            history=self._trends[portion.first_channel :],
            **slots,
            scatters=work["scatters"],
        )
        tables = self._watch.arrays
        cores = {
            name: tables[name][portion.first_channel :] if name in tables else None
            for name in Cores._fields
        }
        yield self._kernel("judge_windows").on_grid(
            n_channels * n_windows,
            TEAM,
            samples=samples,
            spare=portion.spare,
            search=portion.search,
            n_windows=n_windows,
            summaries=work["summaries"],
            scatters=work["scatters"],
            powers=work["powers"],
            levels=work["levels"],
            **self._rows_of("spread", portion),
            **cores,
            beams=self._beams.arrays.get("beams"),
            n_beams=self._n_beams,
            keep=Offset("out", 0),
            keep_stride=n_channels,
        )

    def save(self) -> RecentWindows:
        with self._feeder.ordered():
            return RecentWindows(self.n_seen, self._powers.get(), self._trends.get())

    def restore(self, history: RecentWindows) -> None:
        self.n_seen = history.n_seen
        with self._feeder.ordered() as stream:
            self._powers.set(history.powers)
            self._trends.set(history.trends)
            stream.synchronize()
