"""A recording's blocks after all their steps, where the engine works on them.

A thread reads a file or a stream, and takes it through the steps that work on the host. For a GPU
it reads into pinned memory, and the caller's thread queues the uploads and the remaining steps.
"""

import contextvars
import queue
import threading
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Any, cast

from gpubeam.checks import is_on_device
from gpubeam.pipeline.stage import Stage
from gpubeam.pipeline.steps import (
    Blocks,
    KnownBurst,
    PlacedBlock,
    Step,
    choose_flagging_steps,
    choose_steps,
    place,
)
from gpubeam.pipeline.stopping import Stop

if TYPE_CHECKING:
    from gpubeam.backends.cuda.conveyor import CudaConveyor

STOP_SECONDS = 0.1  # how often a wait for a block looks for a wish to stop

# What the reading thread hands over: a block, its failure, or None at the end.
_Item = PlacedBlock | Exception | None


def prepared_blocks(
    stage: Stage, stop: Stop, longest: int, burst: KnownBurst | None
) -> Generator[PlacedBlock]:
    """Until the recording ends or the work is stopped. It is read `longest` samples at a time."""
    recording, conveyor = stage.source.recording, stage.conveyor
    blocks = place(recording._read(stage.channels, longest, conveyor.empty), stage.layout)
    if recording._is_lent:
        blocks = _until_stopped(blocks, stop)
    blocks = _through(choose_steps(stage), blocks)
    flagging = choose_flagging_steps(stage, longest, burst)
    gpu = None if conveyor.device is None else cast("CudaConveyor", conveyor)

    # To ask early for a lent block would let its owner rewrite the one that is in use.
    if recording._is_lent:
        yield from _through(flagging, blocks if gpu is None else _upload_lent(blocks, gpu))
    elif gpu is None:
        with closing(_ReadAhead(_through(flagging, blocks), conveyor.adopt_thread)) as reader:
            yield from _blocks_of(reader, stop)
    else:
        pinned = (block._replace(voltages=gpu.pin(block.voltages)) for block in blocks)
        with closing(_ReadAhead(pinned, gpu.adopt_thread)) as reader:
            yield from _through(flagging, _upload_ahead(reader, stop, gpu))


def _through(steps: list[Step], blocks: Blocks) -> Blocks:
    for step in steps:
        blocks = step(blocks)
    return blocks


def _until_stopped(blocks: Blocks, stop: Stop) -> Blocks:
    while not stop.ends_work() and (block := next(blocks, None)) is not None:
        yield block


class _ReadAhead:
    """Takes blocks from a thread that stays one block ahead."""

    def __init__(self, blocks: Blocks, begin: Callable[[], None]) -> None:
        self._ready: queue.Queue[_Item] = queue.Queue(1)
        self._next: list[_Item] = []  # one that has been looked at, and not yet taken
        self._abandoned = threading.Event()
        # A daemon, since it may be waiting on a pipe when the program ends. It takes this thread's
        # context, so that its messages spell options in the same way.
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(self._read, blocks, begin), daemon=True).start()

    def _read(self, blocks: Blocks, begin: Callable[[], None]) -> None:
        try:
            begin()
            for block in blocks:
                self._ready.put(block)
                if self._abandoned.is_set():
                    return
            self._ready.put(None)
        except Exception as error:
            self._ready.put(error)

    def has_block(self) -> bool:
        """Whether `take` would give a block at once."""
        self._look(0)
        return bool(self._next) and isinstance(self._next[0], PlacedBlock)

    def take(self, stop: Stop) -> PlacedBlock | None:
        """The next block, or None if there is none or the work is stopped."""
        while not stop.ends_work():
            self._look(STOP_SECONDS)
            if self._next:
                item = self._next.pop()
                if isinstance(item, Exception):
                    raise item
                return item
        return None

    def _look(self, seconds: float) -> None:
        if not self._next:
            with suppress(queue.Empty):
                self._next.append(self._ready.get(timeout=seconds))

    def close(self) -> None:
        self._abandoned.set()
        if self._ready.full():
            self._ready.get()


def _blocks_of(reader: _ReadAhead, stop: Stop) -> Blocks:
    while (block := reader.take(stop)) is not None:
        yield block


def _upload_ahead(reader: _ReadAhead, stop: Stop, gpu: "CudaConveyor") -> Blocks:
    """Starts the next block's upload before it gives this one, but never waits for it to come."""

    def send_next() -> tuple[PlacedBlock, Any] | None:
        block = reader.take(stop)
        if block is None:
            return None
        return block._replace(voltages=None), gpu.send(block.voltages)

    sent = send_next()
    while sent is not None:
        block, arrival = sent
        block = block._replace(voltages=gpu.receive(arrival))
        is_next_ready = reader.has_block()
        try:
            if is_next_ready:
                sent = send_next()
        except Exception:
            yield block  # There may be no room for the next one, but this one is good.
            raise
        yield block
        if stop.ends_work():
            return
        if not is_next_ready:
            sent = send_next()


def _upload_lent(blocks: Blocks, gpu: "CudaConveyor") -> Blocks:
    """The GPU has done with each block before the next is asked for."""
    for block in blocks:
        voltages = gpu.receive(gpu.send(block.voltages))
        keep = gpu.receive(gpu.send(block.keep)) if is_on_device(block.keep) else block.keep
        yield block._replace(voltages=voltages, keep=keep)
        gpu.finish()
