"""The steps that blocks pass through, between a recording and an engine.

A step takes an iterator of blocks and yields blocks. It may narrow their masks, change their
samples, or regroup them in time. `choose_steps` lists them in order.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubeam.checks import to_host
from gpubeam.dtypes import AnyArray, BoolArray, IntArray
from gpubeam.engine.flagger import Flagger
from gpubeam.names import option
from gpubeam.pipeline.inspection import FirstSamples, inspected_length
from gpubeam.pipeline.misreading import warn_if_misread
from gpubeam.pipeline.pointing import above_horizon
from gpubeam.pipeline.stage import Stage
from gpubeam.samples import Layout

FLAGGED_TOGETHER = 2048  # the fewest samples that the flagger is given, if there is room


class PlacedBlock(NamedTuple):
    """Some samples of a stage's channels, and their place in the recording."""

    voltages: Any  # in the recording's layout, on the host or on a GPU
    keep: BoolArray | None  # (time, channel) on the host; None keeps all
    times: range  # the numbers of its samples, counted from the recording's first
    n_flagged: int = 0  # of the samples that are false in `keep`


Blocks = Iterator[PlacedBlock]
Step = Callable[[Blocks], Blocks]
# From the numbers of some samples to two (time, channel) masks: of where a burst is said to be,
# and of where it will be sought.
KnownBurst = Callable[[IntArray], tuple[BoolArray, BoolArray]]


def choose_steps(stage: Stage, longest: int, burst: KnownBurst | None) -> list[Step]:
    """The steps that a stage's input asks for, when blocks have at most `longest` samples."""
    source = stage.source
    steps: list[Step] = []
    if not source.recording.paths and stage.channels.start == 0:  # A file has been inspected.
        steps.append(partial(inspect_first_block, stage=stage))
    if source.mask is not None:
        steps.append(partial(apply_mask, mask=source.mask[:, stage.channels]))
    if source.gains is not None:
        steps.append(partial(mask_channels_without_gains, stage=stage))
    if source.flags:
        steps.append(bring_to_host)
        if source.recording._is_lent:
            steps.append(copy_blocks)
        steps.append(
            partial(lengthen, layout=stage.layout, shortest=min(longest, FLAGGED_TOGETHER))
        )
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
            keep = None if block.keep is None else block.keep[head[-1]]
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
        yield block._replace(keep=wanted if block.keep is None else block.keep & wanted)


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
            block = block._replace(keep=keep if block.keep is None else keep & block.keep)
        yield block


def bring_to_host(blocks: Blocks) -> Blocks:
    """Copies samples off a GPU, for the steps that work only on the host."""
    for block in blocks:
        yield block._replace(voltages=to_host(block.voltages))


def copy_blocks(blocks: Blocks) -> Blocks:
    """Copies blocks whose owner will rewrite them, for the steps that hold several at once."""
    for block in blocks:
        keep = None if block.keep is None else block.keep.copy()
        yield block._replace(voltages=block.voltages.copy(), keep=keep)


def lengthen(blocks: Blocks, layout: Layout, shortest: int) -> Blocks:
    """Joins blocks until they have at least `shortest` samples. The last may have fewer."""
    held: list[PlacedBlock] = []
    try:
        for block in blocks:
            held.append(block)
            if block.times.stop - held[0].times.start >= shortest:
                yield _join(held, layout)
                held = []
    except (Exception, KeyboardInterrupt):
        if held:  # What was read before a failure is still good.
            yield _join(held, layout)
        raise
    if held:
        yield _join(held, layout)


def _join(blocks: list[PlacedBlock], layout: Layout) -> PlacedBlock:
    if len(blocks) == 1:
        return blocks[0]
    masks = [
        np.ones((len(block.times), layout.n_channels), bool) if block.keep is None else block.keep
        for block in blocks
    ]
    return PlacedBlock(
        voltages=np.concatenate([block.voltages for block in blocks], layout.time_axis),
        keep=np.concatenate(masks),
        times=range(blocks[0].times.start, blocks[-1].times.stop),
        n_flagged=sum(block.n_flagged for block in blocks),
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
        **layout,
    )
    gains: AnyArray | None = None
    for block in blocks:
        latest = stage.source.gains  # A live run may take up new ones.
        if latest is not None and latest is not gains:
            gains = latest
            flagger.set_gains(gains[stage.channels])
        span = block.times.start * recording.sample_time, block.times.stop * recording.sample_time
        if keeps_pulses and (directions := stage.directions_during(*span)) is not None:
            flagger.set_directions(above_horizon(directions))
        spare = search = None
        if burst is not None:
            masks = burst(np.arange(block.times.start, block.times.stop))
            spare, search = (mask[:, stage.channels] for mask in masks)
        keep = flagger.process(block.voltages, mask=block.keep, spare=spare, search=search)
        is_flagged = ~keep if block.keep is None else block.keep & ~keep
        yield block._replace(
            keep=None if keep.all() else keep, n_flagged=int(np.count_nonzero(is_flagged))
        )
