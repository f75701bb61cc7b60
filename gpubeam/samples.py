"""Sample formats, and the layout of a block of voltages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_choice, as_complex
from gpubeam.dtypes import AnyArray, ComplexArray, Shape
from gpubeam.names import option

AXES = ("time", "channel", "pol", "antenna")
NIBBLE_FORMATS = ("offset4-real-high", "offset4-real-low", "int4-real-high", "int4-real-low")
PAIR_FORMATS = ("int8", "int16")
SAMPLE_FORMATS = ("complex", *PAIR_FORMATS, *NIBBLE_FORMATS)
# The same order as Encoding in kernels/common/decoders.h.
ENCODINGS = ("complex64", "complex128", *PAIR_FORMATS, *NIBBLE_FORMATS)
COMPLEX64 = 0

_DTYPES = {
    "complex": ("complex64", "complex128"),
    "int8": ("int8",),
    "int16": ("int16",),
    **dict.fromkeys(NIBBLE_FORMATS, ("uint8", "int8")),
}


def storage_dtype(sample_format: str) -> np.dtype[Any]:
    return np.dtype(_DTYPES[sample_format][0])


@cache
def find_encoding(sample_format: str, dtype: np.dtype[Any]) -> int:
    """The index into ENCODINGS of samples that are stored as `dtype`."""
    if dtype.name not in _DTYPES[sample_format]:
        advice = ""
        if sample_format == "complex" and dtype.kind in "iu":
            advice = f"; for packed samples name the format: {', '.join(SAMPLE_FORMATS[1:])}"
        raise TypeError(
            f"voltages must be {' or '.join(_DTYPES[sample_format])} for "
            f"{option('sample_format', sample_format)}, got {dtype}{advice}"
        )
    return ENCODINGS.index(dtype.name if sample_format == "complex" else sample_format)


def as_items(samples: AnyArray, sample_format: str) -> AnyArray:
    """One item in native byte order for each sample; a view wherever that is possible."""
    if not samples.dtype.isnative:
        samples = samples.astype(samples.dtype.newbyteorder("="))
    if sample_format not in PAIR_FORMATS:
        return samples
    if samples.strides[-1] != samples.itemsize:
        samples = np.ascontiguousarray(samples)
    return samples.view(np.int16 if sample_format == "int8" else np.int32)[..., 0]


def split_items(items: AnyArray, encoding: int) -> tuple[AnyArray, AnyArray]:
    """The real and imaginary parts of the result of `as_items`, of any type and strides."""
    name = ENCODINGS[encoding]
    if name in PAIR_FORMATS:
        components = items[..., None].view(name)
        return components[..., 0], components[..., 1]
    if name not in NIBBLE_FORMATS:
        return items.real, items.imag
    signed = (items.view(np.uint8) ^ np.uint8(0x88 * name.startswith("offset"))).view(np.int8)
    # Shifting a signed byte down carries its sign along.
    high, low = signed >> 4, signed * np.int8(16) >> 4
    return (high, low) if name.endswith("high") else (low, high)


@cache
def _byte_values(encoding: int) -> ComplexArray:
    """What each of the 256 bytes means in a 4-bit encoding."""
    values = np.empty(256, np.complex64)
    values.real, values.imag = split_items(np.arange(256, dtype=np.uint8), encoding)
    return values


def decode_items(items: AnyArray, encoding: int, conjugate: bool = False) -> ComplexArray:
    """A new C-contiguous complex64 array from the result of `as_items`."""
    name = ENCODINGS[encoding]
    values: ComplexArray
    if name in NIBBLE_FORMATS:
        values = _byte_values(encoding).take(items.view(np.uint8), mode="wrap")
    elif name in PAIR_FORMATS:
        values = np.ascontiguousarray(items).view(name).astype(np.float32).view(np.complex64)
    else:
        values = items.astype(np.complex64, order="C")
    return np.conjugate(values, out=values) if conjugate else values


def decode_samples(samples: ArrayLike, sample_format: str) -> ComplexArray:
    """The complex64 values of packed samples. int8 and int16 lose their last axis."""
    samples = np.asarray(samples)
    encoding = find_encoding(as_choice("sample_format", sample_format, _DTYPES), samples.dtype)
    if sample_format in PAIR_FORMATS and samples.shape[-1:] != (2,):
        raise ValueError(f"samples need a last axis of (real, imaginary), got {samples.shape}")
    items = as_items(samples, sample_format)
    return decode_items(np.atleast_1d(items), encoding).reshape(items.shape)


def encode_samples(values: ArrayLike, sample_format: str) -> AnyArray:
    """Complex values in a sample format, rounded to the nearest level and clipped to its range."""
    as_choice("sample_format", sample_format, _DTYPES)
    return _encode(as_complex("values", values), sample_format)


def _encode(values: ComplexArray, sample_format: str) -> AnyArray:
    if sample_format == "complex":
        return values.astype(np.complex64)
    components = np.rint(np.ascontiguousarray(values[..., None]).view(values.real.dtype))
    if sample_format in PAIR_FORMATS:
        limits = np.iinfo(sample_format)
        return components.clip(limits.min, limits.max).astype(sample_format)
    nibbles = (components.clip(-8, 7) + 8).astype(np.uint8)
    if sample_format.startswith("int4"):
        nibbles ^= 8
    high, low = (0, 1) if sample_format.endswith("high") else (1, 0)
    return np.asarray(nibbles[..., high] << 4 | nibbles[..., low])


@dataclass(frozen=True)
class Layout:
    """What a block of voltages looks like, whatever its length.

    `**layout` gives an engine its `sample_format`, `axes`, `n_pol` and `conjugate`.
    """

    sample_format: str
    axes: tuple[str, ...]
    n_channels: int
    n_pol: int
    n_antennas: int
    conjugate: bool = False

    def __post_init__(self) -> None:
        as_choice("sample_format", self.sample_format, SAMPLE_FORMATS)
        needed = {"time", "antenna"} | {name for name, size in self.sizes.items() if size > 1}
        names = set(self.axes)
        if len(names) != len(self.axes) or not needed <= names <= set(AXES):
            raise ValueError(
                f"{option('axes')} must name each of {AXES} once, in any order (a channel or pol "
                f"axis of length 1 may be left out), got {self.axes}"
            )

    def keys(self) -> tuple[str, ...]:
        return "sample_format", "axes", "n_pol", "conjugate"

    def __getitem__(self, key: str) -> Any:
        return {name: getattr(self, name) for name in self.keys()}[key]

    @cached_property
    def sample_bytes(self) -> int:
        """The size of one time sample of all channels and inputs."""
        return self.n_channels * self.n_pol * self.n_antennas * self.item_dtype.itemsize

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {"channel": self.n_channels, "pol": self.n_pol, "antenna": self.n_antennas}

    @cached_property
    def encoding(self) -> int:
        """The index into ENCODINGS. Complex samples count as complex64."""
        return find_encoding(self.sample_format, storage_dtype(self.sample_format))

    @cached_property
    def item_dtype(self) -> np.dtype[Any]:
        """A type that holds one whole sample, as `to_standard` gives it."""
        items = {"complex": np.complex64, "int8": np.int16, "int16": np.int32}
        return np.dtype(items.get(self.sample_format, np.uint8))

    @cached_property
    def time_axis(self) -> int:
        return self.axes.index("time")

    @cached_property
    def _around_time(self) -> tuple[Shape, Shape]:
        shape = tuple(self.sizes.get(name, 0) for name in self.axes)
        shape += (2,) * (self.sample_format in PAIR_FORMATS)
        return shape[: self.time_axis], shape[self.time_axis + 1 :]

    @cached_property
    def _order(self) -> Shape:
        names = [*self.axes, *(name for name in AXES if name not in self.axes)]
        return tuple(names.index(name) for name in AXES)

    def shape(self, n_times: int) -> Shape:
        before, after = self._around_time
        return (*before, n_times, *after)

    def times(self, some: slice) -> tuple[slice, ...]:
        """The index of some times in a block."""
        return (*[slice(None)] * self.time_axis, some)

    def check(self, shape: Shape, dtype: np.dtype[Any]) -> tuple[int, int]:
        """The number of time samples and the encoding of a block, which must fit this layout."""
        encoding = find_encoding(self.sample_format, dtype)
        n_times = shape[self.time_axis] if len(shape) > self.time_axis else 0
        if shape != self.shape(n_times):
            wanted = [f"{name}={self.sizes.get(name, 'any')}" for name in self.axes]
            wanted += ["real/imaginary=2"] * (self.sample_format in PAIR_FORMATS)
            raise ValueError(
                f"voltages must have shape ({', '.join(wanted)}), got {shape}; "
                "check axes, n_pol and the number of frequencies"
            )
        return n_times, encoding

    def to_standard(self, block: AnyArray) -> AnyArray:
        """A checked block as items with axes (time, channel, pol, antenna)."""
        items = as_items(block, self.sample_format)
        if items.ndim < 4:
            items = items[(..., *[None] * (4 - items.ndim))]
        return items.transpose(self._order)

    def standard_strides(self, strides: Sequence[int]) -> Shape:
        """A checked block's strides for (time, channel, pol, antenna)."""
        by_name = dict(zip(self.axes, strides, strict=False))
        return tuple(by_name.get(name, 0) for name in AXES)

    def pack(self, values: ComplexArray) -> AnyArray:
        """A C-contiguous block from values with axes (time, channel, pol, antenna)."""
        arranged = values.transpose(np.argsort(self._order))
        arranged = arranged.reshape(arranged.shape[: len(self.axes)])
        return np.ascontiguousarray(_encode(arranged, self.sample_format))


def as_axes(axes: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(axes, list | tuple) or not all(isinstance(name, str) for name in axes):
        raise TypeError(f"axes must be a tuple of names such as {AXES}, got {axes!r}")
    return tuple(axes)
