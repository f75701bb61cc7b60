"""How a file stores its samples, and reading them from one block of it."""

import math
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from gpubeam.dtypes import AnyArray, Shape
from gpubeam.io.recordings.description import Description
from gpubeam.names import option
from gpubeam.samples import AXES, Layout, storage_dtype

MAX_BLOCK_BYTES = 2**35
_COMPONENT_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))

# Gives memory for a reader to fill, as `np.empty` does. For a GPU it gives pinned memory.
Allocate = Callable[[Shape, Any], AnyArray]


def _native(samples: AnyArray) -> AnyArray:
    return samples.astype(samples.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True)
class Storage:
    """The stored array, and `convert`, which turns a piece of it into a block of `layout`."""

    layout: Layout
    dtype: np.dtype[Any]
    axes: tuple[str, ...]
    sizes: Shape  # of one time sample, along `axes` and then any axis of (real, imaginary)
    convert: Callable[[AnyArray], AnyArray] = _native

    @classmethod
    def of(cls, layout: Layout, dtype: np.dtype[Any] | None = None) -> Self:
        """Samples that are stored just as an engine takes them, in either byte order."""
        dtype = storage_dtype(layout.sample_format) if dtype is None else dtype
        return cls(layout, dtype, layout.axes, layout.shape(1))

    @classmethod
    def of_components(cls, layout: Layout, component: np.dtype[Any]) -> Self:
        """Real and imaginary parts of any type. Unsigned ones are offset by half their range."""
        sizes = (*layout.shape(1)[: len(layout.axes)], 2)
        layout = replace(layout, sample_format=format_of_components(component))
        return cls(layout, component, layout.axes, sizes, _from_components)

    @property
    def sample_bytes(self) -> int:
        return math.prod(self.sizes) * self.dtype.itemsize

    def shape(self, n_times: int) -> Shape:
        time_axis = self.axes.index("time")
        return (*self.sizes[:time_axis], n_times, *self.sizes[time_axis + 1 :])

    def select(self, times: slice, channels: slice) -> tuple[slice, ...]:
        chosen = {"time": times, "channel": channels}
        return tuple(chosen.get(name, slice(None)) for name in self.axes)

    def read_bytes(
        self,
        content: bytes | memoryview,
        length: int,
        times: range,
        channels: slice,
        empty: Allocate,
    ) -> Iterator[AnyArray]:
        """Pieces of `times.step` samples from a block of `length` samples in memory.

        They are views where they can be, and so take nothing from `empty`.
        """
        block = np.ndarray(self.shape(length), self.dtype, content)
        for piece in _pieces(times):
            yield self.convert(block[self.select(piece, channels)])

    def read_file(
        self,
        path: Path,
        offset: int,
        length: int,
        times: range,
        channels: slice,
        empty: Allocate,
        order: Literal["C", "F"] = "C",
    ) -> Iterator[AnyArray]:
        """The same from a block at a byte offset of a file.

        The file is mapped for one piece at a time. So only the pages that hold these channels are
        read, and memory does not grow with the file.
        """
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        n_bytes = skipped + length * self.sample_bytes
        for piece in _pieces(times):
            with path.open("rb") as file:
                try:
                    pages = mmap.mmap(
                        file.fileno(), n_bytes, access=mmap.ACCESS_READ, offset=offset - skipped
                    )
                except ValueError:
                    raise ValueError(f"{path} became shorter while it was being read") from None
            with pages:
                block = np.ndarray(self.shape(length), self.dtype, pages, skipped, order=order)
                samples = _copy(block[self.select(piece, channels)], empty, order)
                del block
            yield self.convert(samples)


def _copy(samples: AnyArray, empty: Allocate, order: Literal["C", "F"]) -> AnyArray:
    if order == "F":
        return _copy(samples.T, empty, "C").T
    copy = empty(samples.shape, samples.dtype)
    copy[...] = samples
    return copy


def _pieces(times: range) -> Iterator[slice]:
    return (slice(start, min(start + times.step, times.stop)) for start in times)


def format_of_components(component: np.dtype[Any]) -> str:
    """The sample format in which an engine gets real and imaginary parts of this type."""
    return (
        f"int{8 * component.itemsize}"
        if component.kind in "iu" and component.itemsize <= 2
        else "complex"
    )


def _from_components(components: AnyArray) -> AnyArray:
    components = _native(components)
    if components.dtype.kind == "u":
        components = (components ^ 2 ** (8 * components.itemsize - 1)).view(
            f"i{components.itemsize}"
        )
    if format_of_components(components.dtype) != "complex":
        return components
    return np.ascontiguousarray(components, np.float32).view(np.complex64)[..., 0]


def array_storage(
    path: Path, shape: Shape, dtype: np.dtype[Any], stated: Description
) -> tuple[Storage, int]:
    """The storage and the number of samples of an array whose file gives its shape and type."""
    axes = stated.axis_names(AXES)
    sizes = dict(zip(axes, shape, strict=False))
    try:
        if 0 in shape or sizes.get("pol", 1) > 2:
            raise ValueError(
                f"the shape {shape} does not fit the axes {','.join(axes)}; see {option('axes')}"
            )
        counts = sizes.get("channel", 1), sizes.get("pol", 1), sizes.get("antenna", 1)
        layout = Layout("complex", axes, *counts, bool(stated.conjugate))
        if dtype.names:
            storage = _compound_storage(layout, dtype, stated.sample_format)
            return storage, layout.check(shape, np.dtype(np.complex64))[0]
        is_paired = dtype.name in ("int8", "int16") and shape[len(axes) :] == (2,)
        usual = dtype.name if is_paired else "complex"
        layout = replace(layout, sample_format=stated.sample_format or usual)
        return Storage.of(layout, dtype), layout.check(shape, dtype)[0]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _compound_storage(layout: Layout, dtype: np.dtype[Any], sample_format: str | None) -> Storage:
    """Samples of two named parts, which is how HDF5 holds complex integers."""
    by_name = {name.lower(): name for name in dtype.names or ()}
    pairs = [pair for pair in _COMPONENT_NAMES if set(pair) == set(by_name)]
    if not pairs or any(dtype[name].kind not in "if" for name in by_name.values()):
        raise ValueError(
            f"a compound sample must be two signed numbers named r and i, or real and imag; "
            f"got {dtype}"
        )
    real, imaginary = (by_name[name] for name in pairs[0])
    own_format = format_of_components(np.result_type(dtype[real], dtype[imaginary]))
    if sample_format not in (None, own_format, "complex"):
        raise ValueError(f"samples of {dtype} do not fit {option('sample_format', sample_format)}")

    def convert(samples: AnyArray) -> AnyArray:
        return _from_components(np.stack([samples[real], samples[imaginary]], axis=-1))

    given_out = replace(layout, sample_format=own_format)
    return Storage(given_out, dtype, layout.axes, layout.shape(1), convert)
