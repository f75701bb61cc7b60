"""Checks and unit conversions of arguments, and the size limits."""

import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray, Shape
from gpubeam.names import option

MAX_ANTENNAS = 2**20
MAX_CHANNELS = 2**20
MAX_FFT_BEAMS = 2**24
MAX_DIRECTIONS = 2**24
MAX_MATRIX = 2**14
MAX_TABLE_BYTES = 2**34
LOWEST_FREQUENCY = 1e5


def check_limit(what: str, size: int, limit: int, way_out: str = "") -> None:
    if size > limit:
        advice = f"; {way_out}" if way_out else ""
        raise ValueError(f"{option(what)} is {size:,}, past the limit of {limit:,}{advice}")


def _strip_unit(name: str, value: Any, unit: str) -> Any:
    if isinstance(value, list | tuple):
        return [_strip_unit(name, item, unit) for item in value]
    if getattr(value, "unit", None) is None:
        return value
    try:
        return getattr(value, "quantity", value).to_value(unit)
    except (ValueError, TypeError):
        wanted = f"convertible to {unit}" if unit else "dimensionless"
        raise ValueError(f"{option(name)} must be {wanted}, got the unit {value.unit}") from None


def _as_numbers(name: str, value: Any, unit: str, kinds: str) -> AnyArray:
    value = _strip_unit(name, value, unit)
    if np.ma.is_masked(value):
        raise ValueError(f"{option(name)} has masked values; fill them or leave them out")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{option(name)} must be a regular array, got rows of unequal length"
        ) from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise TypeError(f"{option(name)} must be {wanted}, got {array.dtype}")
    if not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        place = f" at index {list(where)}" if where else ""
        raise ValueError(f"{option(name)} must be finite, got {array[where]}{place}")
    return array


def as_real(name: str, value: Any, unit: str = "") -> FloatArray:
    """A finite float64 copy, in `unit` if the value is an astropy quantity."""
    return _as_numbers(name, value, unit, "biuf").astype(np.float64)


def as_complex(name: str, value: Any) -> ComplexArray:
    return _as_numbers(name, value, "", "biufc").astype(np.complex128)


def as_positive(name: str, value: Any, unit: str = "", *, or_zero: bool = False) -> FloatArray:
    array = as_real(name, value, unit)
    if array.size and not (array.min() >= 0 if or_zero else array.min() > 0):
        wanted = "zero or more" if or_zero else "positive"
        raise ValueError(f"{option(name)} must be {wanted}, got {array.min()}")
    return array


def as_scalar(name: str, array: FloatArray) -> float:
    if array.size != 1:
        raise ValueError(f"{option(name)} must be one number, got shape {array.shape}")
    return float(array.item())


def as_size(name: str, value: Any, unit: str = "", *, or_zero: bool = False) -> float:
    """One positive number."""
    return as_scalar(name, as_positive(name, value, unit, or_zero=or_zero))


def as_count(name: str, value: Any, *, minimum: int = 1, limit: int = 2**40) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{option(name)} must be an integer, got {value!r}")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{option(name)} must be at least {minimum}, got {count}")
    check_limit(name, count, limit)
    return count


def as_counts(name: str, value: Any, n_axes: int) -> Shape:
    """One positive integer for each axis; a lone one serves all."""
    items = list(value) if np.ndim(value) else [value] * n_axes
    if len(items) != n_axes:
        raise ValueError(
            f"{option(name)} must have one entry for each of {n_axes} axes, got {value!r}"
        )
    return tuple(as_count(name, item) for item in items)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{option(name)} must be True or False, got {value!r}")
    return bool(value)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{option(name)} must be one of {', '.join(map(repr, choices))}, got {value!r}"
        )
    return value


def as_frequencies(value: ArrayLike, name: str = "frequencies") -> FloatArray:
    """(n_channels,) in Hz."""
    frequencies = np.atleast_1d(as_positive(name, value, "Hz"))
    if frequencies.ndim != 1 or frequencies.size == 0:
        raise ValueError(
            f"{option(name)} must be one or more values in a row, got {frequencies.shape}"
        )
    check_limit("the number of channels", frequencies.size, MAX_CHANNELS)
    if frequencies.min() < LOWEST_FREQUENCY:
        raise ValueError(
            f"{option(name)} must be in Hz, got {frequencies.min()}; multiply MHz by 1e6"
        )
    return frequencies


def as_frequency(value: ArrayLike) -> float:
    return as_scalar("frequency", as_frequencies(value, "frequency"))


def broadcast(name: str, array: AnyArray, shape: Shape, axes: str) -> AnyArray:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{option(name)} must broadcast to {axes} = {shape}, got {array.shape}"
        ) from None


def is_on_device(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return False
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] not in (1, 3)  # plain and pinned host memory
    return hasattr(array, "__cuda_array_interface__")


def as_host(name: str, array: Any) -> Any:
    if type(array) is np.ndarray:
        return array
    if is_on_device(array):
        raise TypeError(
            f"{name} is on a GPU, which needs backend='cuda' and voltages on that GPU too"
        )
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; pass plain arrays, and flags as mask=")
    if hasattr(array, "__dlpack__") and not hasattr(array, "__array__"):
        return np.from_dlpack(array)
    return np.asarray(array)


def to_host(array: Any) -> Any:
    """A copy of a CuPy array in host memory, once its stream has made it. Others pass through."""
    return array.get() if is_on_device(array) else array


def check_mask(mask: Any, n_times: int, n_channels: int) -> None:
    if mask.dtype != np.bool_:
        raise TypeError(f"{option('mask')} must be boolean, true to keep, got {mask.dtype}")
    if mask.shape != (n_times, n_channels):
        raise ValueError(
            f"{option('mask')} must have shape (time, channel) = {(n_times, n_channels)}, "
            f"got {mask.shape}"
        )


def frozen(array: AnyArray) -> AnyArray:
    array.flags.writeable = False
    return array
