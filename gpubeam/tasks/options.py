"""From a task's keyword arguments to its settings, with the same checks for every caller."""

import difflib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import MISSING, astuple, fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpubeam.calibration.gains import Calibration, plain_gains
from gpubeam.checks import as_choice, as_count, as_flag, as_host, as_real, as_scalar, as_size
from gpubeam.choices import (
    BACKENDS,
    CALIBRATION_METHODS,
    FEEDS,
    POLARIZATIONS,
    PRECISIONS,
    WEIGHTINGS,
)
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import as_directions
from gpubeam.geometry.site import as_site
from gpubeam.geometry.sky import as_equatorial
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.angles import read_angle
from gpubeam.io.tables.vectors import AntennaTable, DirectionTable
from gpubeam.names import option
from gpubeam.pipeline.phase_centre import NO_CENTRE
from gpubeam.pipeline.progress import Progress

Settings = TypeVar("Settings")

# Names in a config file that are not those of their settings.
_ALIASES = {"channels": "n_channels", "dm": "dispersion_measure"}
# Settings that are no options: the number of antennas always comes from the array.
_NO_OPTIONS = ("n_antennas",)


def make_settings(
    kind: type[Settings], task: str, given: Mapping[str, Any], *, but: Collection[str] = ()
) -> Settings:
    """Fills a dataclass of settings, and the groups within it, from options by their names.

    An option that is None is left at its default. The task does not take the names in `but`.
    """
    known = set(_option_names(kind)) - {*but, *_NO_OPTIONS}
    values: dict[str, Any] = {}
    for spelling, value in given.items():
        name = spelling.replace("-", "_")
        name = _ALIASES.get(name, name)
        if name not in known:
            alike = difflib.get_close_matches(name, known, 1)
            advice = f"; did you mean {alike[0]}?" if alike else ""
            raise TypeError(f"{task} has no option {spelling!r}{advice}")
        if value is None:
            continue
        if name in values:
            raise TypeError(f"{task} got {name} twice, once as {spelling!r}")
        values[name] = _CONVERTERS[name](name, value) if name in _CONVERTERS else value
    settings: Settings = _fill(kind, task, values)
    return settings


def as_progress(progress: Progress | None) -> Progress:
    if progress is not None and not isinstance(progress, Progress):
        raise TypeError(f"progress must be a Progress, got {progress!r}")
    return Progress() if progress is None else progress


def _option_names(kind: Any) -> Iterator[str]:
    for entry in fields(kind):
        yield from _option_names(entry.type) if is_dataclass(entry.type) else [entry.name]


def _fill(kind: Any, task: str, values: Mapping[str, Any]) -> Any:
    arguments = {}
    for entry in fields(kind):
        if is_dataclass(entry.type):
            arguments[entry.name] = _fill(entry.type, task, values)
        elif entry.name in values:
            arguments[entry.name] = values[entry.name]
        elif entry.default is MISSING:
            raise TypeError(f"{task} needs {option(entry.name)}")
    return kind(**arguments)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _as_path(name: str, value: Any) -> Path:
    if not _is_path(value):
        raise TypeError(f"{option(name)} must be a file's name, got {type(value).__name__}")
    return Path(value)


def _as_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{option(name)} must be text, got {value!r}")
    return value


def _as_recording(name: str, value: Any) -> Path | Recording:
    if not _is_path(value) and not isinstance(value, Recording):
        raise TypeError(
            f"{name} must be a path, an address or a Recording, got {type(value).__name__}; "
            "Recording.from_blocks takes voltages that are in memory"
        )
    return value if isinstance(value, Recording) else Path(value)


def _as_antennas(name: str, value: Any) -> Path | AntennaTable | AntennaArray:
    if _is_path(value):
        return Path(value)
    if isinstance(value, AntennaArray):
        return value
    if not isinstance(value, AntennaTable):
        return AntennaTable(as_real(name, value, "m"))
    _check_names(name, value.names, len(value))
    return value


def _as_targets(name: str, value: Any) -> Path | DirectionTable:
    if _is_path(value):
        return Path(value)
    if hasattr(value, "icrs"):
        return DirectionTable(sources=as_equatorial(value))
    if not isinstance(value, DirectionTable):
        return DirectionTable(directions=as_directions(value, name))
    if (value.directions is None) == (value.sources is None):
        raise ValueError(f"{name} must have either directions or sources")
    if value.directions is None:
        table = DirectionTable(sources=as_equatorial(value.sources), names=value.names)
    else:
        table = DirectionTable(directions=as_directions(value.directions, name), names=value.names)
    _check_names(name, table.names, len(table))
    return table


def _check_names(name: str, names: list[str] | None, n_rows: int) -> None:
    if names is not None and len(names) != n_rows:
        raise ValueError(f"{name} has {len(names):,} names for {n_rows:,} rows")


def _as_gains(name: str, value: Any) -> Path | Calibration:
    if _is_path(value):
        return Path(value)
    value = getattr(value, "calibration", value)  # from `calibrate_recording`
    return value if isinstance(value, Calibration) else plain_gains(value, name)


def _as_file_or_array(name: str, value: Any) -> Any:
    return Path(value) if _is_path(value) else as_host(name, value)


def _as_window(name: str, value: Any) -> tuple[Any, ...]:
    """One entry for all axes, or one for each: a name, a file or an array."""
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(","))
    has_entries = isinstance(value, list | tuple) and all(
        _is_path(item) or np.ndim(item) for item in value
    )
    entries = value if has_entries else [value]
    return tuple(os.fspath(item) if _is_path(item) else as_real(name, item) for item in entries)


def _split(name: str, value: Any, kind: type) -> Any:
    """Splits text such as "1,2" at its commas. A value that is not text is given back."""
    if not isinstance(value, str):
        return value
    try:
        return tuple(kind(item.strip()) for item in value.split(","))
    except ValueError:
        raise ValueError(f"{option(name)} must be numbers, got {value!r}") from None


def _as_site(name: str, value: Any) -> tuple[float, ...]:
    return astuple(as_site(_split(name, value, float)))


def _as_pair(name: str, value: Any, unit: str) -> tuple[float, ...]:
    numbers = as_real(name, _split(name, value, float), unit)
    if numbers.shape != (2,):
        raise ValueError(f"{option(name)} must be a start and an end, got {value!r}")
    return tuple(numbers.tolist())


def _as_phase_centre(name: str, value: Any) -> tuple[float, float] | str:
    """ICRS degrees, from text, two numbers or a SkyCoord. "none" or False says there is none."""
    wanted = f'{option(name)} must be a right ascension and a declination, or "{NO_CENTRE}"'
    angles = value.split(",") if isinstance(value, str) else value
    if hasattr(value, "icrs"):
        angles = as_equatorial(value).ravel()
    is_one_word = isinstance(angles, list | tuple) and len(angles) == 1
    if value is False or (is_one_word and str(angles[0]).strip().lower() == NO_CENTRE):
        return NO_CENTRE
    if not isinstance(angles, list | tuple | np.ndarray) or len(angles) != 2:
        raise ValueError(f"{wanted}; got {value!r}")
    texts = [a if isinstance(a, str) else f"{_as_number(name, a, 'deg'):.12f}" for a in angles]
    try:
        ra = read_angle(texts[0], None, is_right_ascension=True)
        dec = read_angle(texts[1], None, is_right_ascension=False)
    except ValueError as error:
        raise ValueError(f"{wanted}; in {value!r} an angle {error}") from None
    return ra % 360, dec


def _as_lengths(name: str, value: Any) -> Any:
    lengths = _split(name, value, int)
    return (
        tuple(as_count(name, n) for n in lengths) if np.ndim(lengths) else as_count(name, lengths)
    )


def _as_bits(name: str, value: Any) -> int:
    if as_count(name, value) not in (8, 32):
        raise ValueError(f"{option(name)} must be 8 or 32, got {value}")
    return int(value)


def _as_number(name: str, value: Any, unit: str) -> float:
    return as_scalar(name, as_real(name, value, unit))


_COUNTS = ("taps", "time_average", "channel_average", "upchannelize", "pfb_taps", "tile_bytes")
_FLAGS = ("flag", "average_first", "fused", "self_check", "split_products", "parts", "refine")
# Each takes an option's name and its value. A recording's description has checks of its own.
_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "recording": _as_recording,
    "antennas": _as_antennas,
    "gains": _as_gains,
    "site": _as_site,
    "phase_centre": _as_phase_centre,
    "pointing_interval": partial(as_size, unit="s"),
    "true_delays": as_flag,
    "fft_shape": _as_lengths,
    "bits": _as_bits,
    "axes": partial(_split, kind=str),
    "guess": partial(_split, kind=float),
    "search_radius": partial(as_size, unit="deg"),
    "rollover": partial(as_size, unit="s"),
    "dispersion_measure": partial(_as_number, unit="pc / cm3"),
    "phase_error": partial(as_size, unit="rad", or_zero=True),
    "telescope_id": partial(as_count, minimum=0, limit=2**31 - 1),
    "device": lambda name, device: as_count(name, getattr(device, "id", device), minimum=0),
    "backend": partial(as_choice, choices=("auto", *BACKENDS)),
    "polarization": partial(as_choice, choices=POLARIZATIONS),
    "weighting": partial(as_choice, choices=WEIGHTINGS),
    "duration": partial(as_size, unit="s"),
    "precision": partial(as_choice, choices=PRECISIONS),
    "feeds": partial(as_choice, choices=FEEDS),
    "method": partial(as_choice, choices=CALIBRATION_METHODS),
    **dict.fromkeys(("directions", "sources"), _as_targets),
    **dict.fromkeys(("mask", "baseline_weights"), _as_file_or_array),
    **dict.fromkeys(("window", "taper"), _as_window),
    **dict.fromkeys(("output", "plot", "options_file"), _as_path),
    **dict.fromkeys(("instrument", "encoding", "dataset"), _as_text),
    **dict.fromkeys(("on", "off"), partial(_as_pair, unit="s")),
    **dict.fromkeys(("tolerance", "cell_size"), partial(_as_number, unit="m")),
    **dict.fromkeys((*_COUNTS, "threads"), as_count),
    **dict.fromkeys((*_FLAGS, "overwrite", "independent"), as_flag),
}
