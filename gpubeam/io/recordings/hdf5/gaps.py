"""Finds the parts of an HDF5 dataset that hold no data, for which HDF5 gives a fill value.

Those are chunks that were never written, and in a virtual dataset whatever no source supplies.
"""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.dtypes import BoolArray, IntArray
from gpubeam.io.containers import check_filters, open_hdf5

MAX_NESTING = 8  # of virtual datasets in virtual datasets


class Coverage:
    """The written part of a dataset, as boxes: (box, 2, axis) first and end indices."""

    def __init__(self, dataset: Any, axes: tuple[str, ...]) -> None:
        self.sources: list[Path] = []  # the files that a virtual dataset draws on
        self._absent: list[str] = []
        self._axes, self._shape = axes, dataset.shape
        self._boxes = self._find_boxes(dataset, depth=0)
        if self._boxes is None:
            return
        name, written = dataset.file.filename, _volumes(self._boxes).sum() / dataset.size
        absent = f" (there is no {', '.join(self._absent[:5])})" if self._absent else ""
        if written == 0:
            raise ValueError(f"{name}: nothing was written to {dataset.name}{absent}")
        if written < 1:
            warnings.warn(
                f"{name}: {100 * (1 - written):.3g}% of {dataset.name} holds no data{absent}; "
                "every time and channel that lacks any of its inputs is masked",
                stacklevel=2,
            )

    def mask(self, times: slice, channels: slice) -> BoolArray | None:
        """(time, channel), true where all inputs were written; None if that is everywhere."""
        if self._boxes is None:
            return None
        time_axis = self._axes.index("time")
        starts, ends = self._boxes[:, :, time_axis].T
        boxes = self._boxes[(starts < times.stop) & (ends > times.start)]
        rows = boxes[:, :, time_axis].clip(times.start, times.stop) - times.start
        columns, both = np.tile([0, 1], (len(boxes), 1)), [time_axis]
        if "channel" in self._axes:
            both.append(self._axes.index("channel"))
            columns = boxes[:, :, both[1]].clip(channels.start, channels.stop) - channels.start
        # Each box adds its number of inputs to a rectangle: mark the corners, and sum.
        counts = np.zeros((times.stop - times.start + 1, channels.stop - channels.start + 1), int)
        n_inputs = _volumes(np.delete(boxes, both, axis=2))
        for row, column in np.ndindex(2, 2):
            np.add.at(counts, (rows[:, row], columns[:, column]), (-1) ** (row + column) * n_inputs)
        keep = counts.cumsum(0).cumsum(1)[:-1, :-1] >= np.delete(self._shape, both).prod()
        return None if keep.all() else keep

    def _find_boxes(self, dataset: Any, depth: int) -> IntArray | None:
        """None if all of the dataset was written."""
        if dataset.is_virtual:
            return self._virtual_boxes(dataset, depth)
        if dataset.chunks is None:
            is_written = dataset.id.get_storage_size() > 0
            return None if is_written else np.zeros((0, 2, dataset.ndim), int)
        n_chunks = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        if dataset.id.get_num_chunks() >= n_chunks:
            return None
        corners: list[tuple[int, ...]] = []
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        first = np.array(corners, int).reshape(-1, dataset.ndim)
        boxes: IntArray = np.stack([first, first + dataset.chunks], axis=1).clip(max=dataset.shape)
        return boxes

    def _virtual_boxes(self, dataset: Any, depth: int) -> IntArray | None:
        import h5py

        here = Path(dataset.file.filename)
        if depth > MAX_NESTING:
            raise ValueError(f"{here}: virtual datasets are nested over {MAX_NESTING} deep")
        found = [np.zeros((0, 2, dataset.ndim), int)]
        for target, file_name, dataset_name, selection in dataset.virtual_sources():
            if "%b" in file_name + dataset_name:
                message = f"{here} names its sources by a pattern, so a missing one goes unnoticed"
                warnings.warn(message, stacklevel=2)
                return None
            path = here if file_name == "." else _locate(here, file_name.replace("%%", "%"))
            if path is None:
                self._absent.append(file_name)
                continue
            self.sources += [path] * (path != here and path not in self.sources)
            with open_hdf5(path) as file:
                source = file.get(dataset_name)
                if not isinstance(source, h5py.Dataset):
                    self._absent.append(f"{dataset_name} in {file_name}")
                    continue
                check_filters(source)
                written, shape = self._find_boxes(source, depth + 1), source.shape
            places = _selected_boxes(target, dataset.shape)
            found.append(_supplied(path, places, _selected_boxes(selection, shape), written, shape))
        return np.concatenate(found)


def _volumes(boxes: IntArray) -> IntArray:
    return np.asarray((boxes[:, 1] - boxes[:, 0]).clip(0).prod(axis=1))


def _locate(virtual: Path, name: str) -> Path | None:
    """A source file, looked for where HDF5 looks."""
    given = Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(virtual.parent))
    folders: list[str | Path] = [
        *filter(None, prefixes.split(os.pathsep)),
        virtual.parent,
        ".",
        virtual.resolve().parent,
    ]
    places = [given] if given.is_absolute() else []
    places += [Path(folder, given.name if given.is_absolute() else given) for folder in folders]
    return next((path for path in places if path.is_file()), None)


def _selected_boxes(space: Any, shape: tuple[int, ...]) -> IntArray:
    """The boxes of a selection. One that has no end stops where `shape` does."""
    import h5py

    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return np.array([[np.zeros(len(shape), int), shape]])
    if not space.is_regular_hyperslab():
        first_and_last = space.get_select_hyper_blocklist().astype(int)
        return np.asarray(first_and_last + np.array([[0], [1]]))
    ranges = []
    for start, stride, count, block, size in zip(
        *space.get_regular_hyperslab(), shape, strict=True
    ):
        is_endless = h5py.h5s.UNLIMITED in (count, block)
        if count == 1 or stride == block:
            ranges.append(np.array([[start, size if is_endless else start + count * block]]))
        else:
            firsts = np.arange(start, size if is_endless else start + count * stride, stride)
            ranges.append(np.column_stack([firsts, firsts + block]))
    choices = np.indices([len(axis) for axis in ranges]).reshape(len(ranges), -1)
    return np.stack([axis[choice] for axis, choice in zip(ranges, choices, strict=True)], axis=2)


def _supplied(
    source: Path,
    places: IntArray,
    selected: IntArray,
    written: IntArray | None,
    shape: tuple[int, ...],
) -> IntArray:
    """Those parts of `places` that a source fills with data from its `selected` boxes."""
    is_inside = (selected[:, 1] <= shape).all()
    if written is None and is_inside and _volumes(selected).sum() >= _volumes(places).sum():
        return places
    written = np.array([[np.zeros(len(shape), int), shape]]) if written is None else written
    # A box that is copied to a box keeps the order of its long axes, whatever else differs.
    sizes, source_sizes = places[0, 1] - places[0, 0], selected[0, 1] - selected[0, 0]
    axes, source_axes = np.flatnonzero(sizes > 1), np.flatnonzero(source_sizes > 1)
    is_copy = len(places) == len(selected) == 1 and len(axes) == len(source_axes)
    if not is_copy or (source_sizes[source_axes] > sizes[axes]).any():
        raise ValueError(
            f"{source} lacks some of the data that a virtual dataset takes from it, in a pattern "
            "that gpubeam cannot mask; read the source files themselves"
        )
    filled = written.clip(selected[0, 0], selected[0, 1]) - selected[0, 0]
    filled = filled[_volumes(filled) > 0]
    boxes = np.repeat(places, len(filled), axis=0)
    boxes[:, :, axes] = places[0, 0, axes] + filled[:, :, source_axes]
    return boxes
