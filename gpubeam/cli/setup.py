"""Turns a command's options into an array, a recording and an engine."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.backends.base import check_mask
from gpubeam.backends.cuda.probe import keep_to_device
from gpubeam.checks import as_complex, broadcast
from gpubeam.cli.options import names_a_file
from gpubeam.dtypes import AnyArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instruments import instrument
from gpubeam.io.arrays import load_array
from gpubeam.io.layout_tables import read_antennas
from gpubeam.io.opening import open_recording
from gpubeam.io.recording import Description, Recording
from gpubeam.weights.channels import signed_width

Options = dict[str, Any]
_PASSED_ON = (
    *("taps", "polarization", "feeds", "time_average", "channel_average", "average_first"),
    *("upchannelize", "pfb_taps", "fft_shape"),
    *("backend", "threads", "device", "fused", "self_check", "tile_bytes"),
)


def load_antennas(options: Options) -> tuple[AntennaArray, list[str] | None]:
    if (options["antennas"] is None) == (options["instrument"] is None):
        raise ValueError("give either --antennas or --instrument")
    if options["instrument"] is not None:
        return instrument(options["instrument"]).array, None
    names, positions = read_antennas(options["antennas"], options["encoding"])
    try:
        sizes = {key: options[key] for key in ("tolerance", "cell_size")}
        return AntennaArray.from_positions(positions, **sizes), names
    except ValueError as error:
        message = str(error).replace("cell_size", "--cell-size").replace("raise tol", "raise --tol")
        for index, name in enumerate(names or ()):
            message = message.replace(f"antenna {index} is", f"antenna {index} ({name!r}) is")
        raise ValueError(f"{options['antennas']}: {message}") from None


def load_recording(path: Path, array: AntennaArray, options: Options) -> Recording:
    stated = {field.name: options.get(field.name) for field in fields(Description)}
    values: Options = {**stated, "n_antennas": array.n_antennas}
    return open_recording(path, Description(**values))


def load_mask(recording: Recording, options: Options) -> AnyArray | None:
    if options["mask"] is None:
        return None
    mask = load_array(options["mask"], "mask")
    check_mask(mask, recording.n_samples or len(np.atleast_1d(mask)), recording.layout.n_channels)
    return mask


def load_window(options: Options, key: str) -> Any:
    if options.get(key) is None:
        return None
    items = tuple(
        load_array(Path(item), key) if names_a_file(item) else item for item in options[key]
    )
    return items[0] if len(items) == 1 else items


def input_paths(options: Options) -> list[Path]:
    """Every file that the options name, except the output."""
    paths = [value for key, value in options.items() if isinstance(value, Path) and key != "output"]
    windows = [item for key in ("window", "taper") for item in options.get(key) or ()]
    return paths + [Path(item) for item in windows if names_a_file(item)]


def make_engine(
    array: AntennaArray, recording: Recording, options: Options, directions: Any, channels: slice
) -> Beamformer:
    """An engine for some of a recording's channels."""
    layout, passed = recording.layout, {key: options[key] for key in _PASSED_ON if key in options}
    if options["gains"] is not None:
        name = str(options["gains"])
        gains = as_complex(name, load_array(options["gains"], "gains"))
        passed["gains"] = broadcast(
            name, gains, tuple(layout.sizes.values()), "(channel, pol, antenna)"
        )[channels]
    if options.get("baseline_weights") is not None:
        weights = load_array(options["baseline_weights"], "baseline_weights")
        if weights.ndim == len(array.shape) + 2 and channels != slice(0, layout.n_channels):
            start, stop = (
                len(weights) * end // layout.n_channels for end in (channels.start, channels.stop)
            )
            weights = weights[start:stop]
        passed["baseline_weights"] = weights
    if options.get("upchannelize", 1) > 1:
        # From the whole band, since a share of one channel has no sense of its own.
        passed["channel_width"] = signed_width(recording.frequencies, recording.channel_width)
    if options.get("device") is not None and options["backend"] in ("auto", "cuda"):
        keep_to_device(options["device"])
    return Beamformer(
        array,
        recording.frequencies[channels],
        directions=directions,
        window=load_window(options, "window"),
        taper=load_window(options, "taper"),
        n_pol=layout.n_pol,
        sample_format=layout.sample_format,
        axes=layout.axes,
        conjugate=layout.conjugate,
        **passed,
    )
