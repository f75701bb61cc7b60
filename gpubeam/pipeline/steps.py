"""The steps that blocks pass through, between a recording and an engine.

A step takes an iterator of blocks and yields blocks. It may narrow their masks, change their
samples, or regroup them in time. `choose_steps` lists in order those that work on the host, and
`choose_flagging_steps` those that follow, and work where the engine does.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubeam.backends.cpu.conveyor import Conveyor
from gpubeam.checks import is_on_device, to_host
from gpubeam.dtypes import AnyArray, BoolArray, FloatArray, IntArray
from gpubeam.engine.flagger import Flagger
from gpubeam.geometry.array import steering_vectors
from gpubeam.names import option
from gpubeam.pipeline.inspection import FirstSamples, inspected_length
from gpubeam.pipeline.misreading import warn_if_misread
from gpubeam.pipeline.pointing import above_horizon, longest_pointing
from gpubeam.pipeline.stage import Stage, is_all_masked
from gpubeam.samples import Layout

FLAGGED_TOGETHER = 2048  # the fewest samples that the flagger is given, if there is room


class PlacedBlock(NamedTuple):
    """Some samples of a stage's channels, and their place in the recording."""

    voltages: Any  # in the recording's layout, on the host or on a GPU
    keep: Any  # (time, channel) bool, or None to keep all; on a GPU only if it was lent there
    times: range  # the numbers of its samples, counted from the recording's first
    unflagged: Any = None  # what the flagger leaves of `keep`, where the voltages are; None for all

    @property
    def mask(self) -> Any:
        """For the engine."""
        return self.keep if self.unflagged is None else self.unflagged


Blocks = Iterator[PlacedBlock]
Step = Callable[[Blocks], Blocks]
# From the numbers of some samples to two (time, channel) masks: of where a burst is said to be,
# and of where it will be sought.
KnownBurst = Callable[[IntArray], tuple[BoolArray, BoolArray]]


def choose_steps(stage: Stage) -> list[Step]:
    """The steps that a stage's input asks for, before any upload."""
    source = stage.source
    steps: list[Step] = []
    if not source.recording.paths and stage.channels.start == 0:  # A file has been inspected.
        steps.append(partial(inspect_first_block, stage=stage))
    if source.mask is not None:
        steps.append(partial(apply_mask, mask=source.mask[:, stage.channels]))
    if source.gains is not None:
        steps.append(partial(mask_channels_without_gains, stage=stage))
    return steps


def choose_flagging_steps(stage: Stage, longest: int, burst: KnownBurst | None) -> list[Step]:
    """The last steps, when blocks have at most `longest` samples."""
    if not stage.source.flags:
        return []
    steps: list[Step] = []
    if stage.conveyor.device is None:
        steps.append(bring_to_host)
    steps.append(partial(lengthen, stage=stage, shortest=min(longest, FLAGGED_TOGETHER)))
    steps.append(partial(flag, stage=stage, burst=burst))
    return steps


def place(blocks: Iterator[tuple[Any, BoolArray | None]], layout: Layout) -> Blocks:
    """Numbers the samples of a recording's blocks."""
    times = range(0)
    for voltages, keep in blocks:
        times = range(times.stop, times.stop + voltages.shape[layout.time_axis])
        yield PlacedBlock(voltages, keep, times)


def inspect_first_block(blocks: Blocks, stage: Stage) -> Blocks:
    """Warns if a stream's samples cannot be what they are said to be."""
    for block in blocks:
        if block.times.start == 0:
            recording, layout = stage.source.recording, stage.layout
            head = layout.times(slice(inspected_length(layout)))
            keep = None if block.keep is None else to_host(block.keep)[head[-1]]
            warn_if_misread(FirstSamples(to_host(block.voltages[head]), keep, layout), recording)
        yield block


def apply_mask(blocks: Blocks, mask: BoolArray) -> Blocks:
    """Masks what is false in the user's (time, channel) mask of the whole recording."""
    for block in blocks:
        if block.times.stop > len(mask):
            raise ValueError(
                f"{option('mask')} has {len(mask):,} samples, and the recording has more"
            )
        wanted = mask[block.times.start : block.times.stop]
        yield block._replace(keep=wanted if block.keep is None else to_host(block.keep) & wanted)


def mask_channels_without_gains(blocks: Blocks, stage: Stage) -> Blocks:
    """A channel whose gains are all zero holds nothing, and must not count in an average."""
    gains: AnyArray | None = None
    has_gains: BoolArray = np.ones(stage.layout.n_channels, bool)
    for block in blocks:
        latest = stage.source.gains  # A live run may take up new ones.
        if latest is not None and latest is not gains:
            gains = latest
            has_gains = np.asarray(gains[stage.channels].any(axis=(1, 2)))
        if not has_gains.all():
            keep = np.tile(has_gains, (len(block.times), 1))
            block = block._replace(keep=keep if block.keep is None else keep & to_host(block.keep))
        yield block


def bring_to_host(blocks: Blocks) -> Blocks:
    """Copies samples off a GPU, for an engine that works on the host."""
    for block in blocks:
        yield block._replace(voltages=to_host(block.voltages), keep=to_host(block.keep))


def lengthen(blocks: Blocks, stage: Stage, shortest: int) -> Blocks:
    """Joins blocks until they have at least `shortest` samples. The last may have fewer."""
    layout, conveyor = stage.layout, stage.conveyor
    held: list[PlacedBlock] = []

    def release() -> PlacedBlock:
        joined = held[0] if len(held) == 1 else _join(held, layout, conveyor)
        held.clear()
        return joined

    try:
        for block in blocks:
            start = held[0].times.start if held else block.times.start
            if block.times.stop - start >= shortest:
                held.append(block)
                yield release()
            elif stage.source.recording._is_lent:
                held.append(_join([block], layout, conveyor))  # a copy: its owner will rewrite it
            else:
                held.append(block)
    except (Exception, KeyboardInterrupt):
        if held:  # What was read before a failure is still good.
            yield release()
        raise
    if held:
        yield release()


def _join(blocks: list[PlacedBlock], layout: Layout, conveyor: Conveyor) -> PlacedBlock:
    """A new block, which shares no memory with these."""
    keep = None
    if any(block.keep is not None for block in blocks):
        masks = [
            np.ones((len(block.times), layout.n_channels), bool)
            if block.keep is None
            else block.keep
            for block in blocks
        ]
        keep = conveyor.join(masks, 0)
    return PlacedBlock(
        voltages=conveyor.join([block.voltages for block in blocks], layout.time_axis),
        keep=keep,
        times=range(blocks[0].times.start, blocks[-1].times.stop),
    )


def flag(blocks: Blocks, stage: Stage, burst: KnownBurst | None) -> Blocks:
    """Masks interference and lost samples. It spares a known burst, and pulses from the sky."""
    layout, recording = stage.layout, stage.source.recording
    keeps_pulses = stage.wants_pulses or burst is not None
    flagger = Flagger(
        layout.n_antennas,
        layout.n_channels,
        positions=stage.source.antennas.positions if keeps_pulses else None,
        frequencies=recording.frequencies[stage.channels] if keeps_pulses else None,
        backend=stage.engine.backend,
        device=stage.conveyor.device,
        self_check=stage.machine.self_check,
        **layout,
    )
    gains: AnyArray | None = None
    directions: FloatArray | None = None
    unphased_until = -math.inf  # s
    for block in blocks:
        if is_all_masked(block.keep):
            yield block
            continue
        span = block.times.start * recording.sample_time, block.times.stop * recording.sample_time
        latest = stage.source.gains  # A live run may take up new ones.
        if keeps_pulses and stage.source.phase_centre is not None:
            if latest is not gains or span[1] > unphased_until:
                gains = latest
                length = max(span[1] - span[0], longest_pointing(stage.source))
                unphased_until = span[0] + length
                flagger.set_gains(_unphasing_gains(stage, span[0] + length / 2))
        elif latest is not None and latest is not gains:
            gains = latest
            flagger.set_gains(gains[stage.channels])
        present = stage.directions_during(*span) if keeps_pulses else None
        if present is not None and present is not directions:
            directions = present
            flagger.set_directions(above_horizon(directions))
        spare = search = None
        if burst is not None:
            masks = burst(np.arange(block.times.start, block.times.stop))
            spare, search = (mask[:, stage.channels] for mask in masks)
        with stage.conveyor.computing():
            unflagged = flagger.process(block.voltages, mask=block.keep, spare=spare, search=search)
        keeps_all = not is_on_device(unflagged) and unflagged.all()  # Engines are faster so.
        yield block._replace(unflagged=None if keeps_all else unflagged)


def _unphasing_gains(stage: Stage, seconds: float) -> AnyArray:
    """Gains that undo the F-engines' phasing at that time, and so put the horizon in its place."""
    source = stage.source
    assert source.phase_centre is not None
    band = source.recording.frequencies[stage.channels]
    centre = source.phase_centre.directions([seconds])
    phasors: AnyArray = steering_vectors(source.antennas.positions, band, centre)
    return phasors if source.gains is None else phasors * source.gains[stage.channels]
