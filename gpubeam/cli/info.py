"""`gpubeam info`: what a file holds, or which back ends work here."""

import importlib.metadata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rich_click as click

from gpubeam.choices import BACKENDS
from gpubeam.cli import options
from gpubeam.cli.config import config_option
from gpubeam.cli.messages import format_bytes, format_shape, print_facts
from gpubeam.cli.parsing import FILE
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instant import Instant, has_date
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.formats import open_described
from gpubeam.io.recordings.recording import Recording
from gpubeam.pipeline.settings import ArraySettings, InfoSettings, warn_of_given

MOST_NAMED = 8  # dead inputs


@click.command("info", short_help="Describe a file, or say which back ends work here.")
@click.argument("recording", type=FILE, required=False)
@config_option
@options.array_options
@options.recording_options
def command(**values: Any) -> None:
    """Describe RECORDING as `run` would read it, or a file of beams.

    \b
    For example:
      gpubeam info obs.0000.raw

    The first samples show the level, the clipping and the dead inputs, and whether the format and
    the axes can be right.

    Without a file, say which back ends work here, and why the others do not.
    """
    from gpubeam.io.outputs.hdf5.reading import is_beam_file
    from gpubeam.tasks.options import make_settings

    given = make_settings(InfoSettings, "info", values)
    recording, array, description = given.recording, given.array, given.description
    if recording is not None and not is_beam_file(recording):
        print_facts(_describe_recording(recording, array, description))
        return
    for settings in (array, description):
        warn_of_given(settings, "no recording of voltages is given")
    print_facts(_describe_machine() if recording is None else _describe_beams(recording))


def _describe_machine() -> dict[str, object]:
    from gpubeam.backends.base import BackendUnavailable
    from gpubeam.backends.choice import available_backends, describe
    from gpubeam.threads import usable_cores

    facts: dict[str, object] = {"gpubeam": importlib.metadata.version("gpubeam")}
    for name in BACKENDS:
        try:
            facts[name] = f"works: {describe(name)}"
        except BackendUnavailable as error:
            facts[name] = f"unavailable: {error}"
    return {**facts, "auto chooses": available_backends()[0], "threads": usable_cores()}


def _describe_recording(path: Path, array: ArraySettings, stated: Description) -> dict[str, str]:
    from gpubeam.io.outputs.names import name_files
    from gpubeam.pipeline.inputs import load_antennas

    cells, names = "", None
    if array.antennas is None and array.instrument is None:
        warn_of_given(array, "no array is given")
    else:
        antennas = load_antennas(array)
        stated = replace(stated, n_antennas=antennas.array.n_antennas)
        cells, names = _describe_cells(antennas.array), antennas.names
    recording = open_described(path, stated)
    layout, n_samples = recording.layout, recording.n_samples
    length = (
        "unknown, in samples"
        if n_samples is None
        else f"{n_samples * recording.sample_time:.6g} s: {n_samples:,} samples,"
    )
    size = format_bytes(sum(file.stat().st_size for file in recording.paths))
    width = "" if recording.channel_width is None else f", {recording.channel_width:.9g} Hz apart"
    return {
        "files": f"{name_files(recording.paths or [path])}, {size}",
        "format": recording.file_format,
        "samples": f"{layout.sample_format} as {','.join(layout.axes)}"
        + ", conjugated" * layout.conjugate,
        "antennas": f"{layout.n_antennas:,}{cells}",
        "polarizations": str(layout.n_pol),
        "channels": _describe_band(recording.frequencies) + width,
        "length": f"{length} {recording.sample_time * 1e6:.6g} µs apart",
        "start": _describe_time(recording.start_time),
        **_describe_samples(recording, names),
    }


def _describe_samples(recording: Recording, names: list[str] | None) -> dict[str, str]:
    """From a file's first samples. It warns if they cannot be what they are said to be."""
    from gpubeam.pipeline.inspection import measure_levels, read_first_samples
    from gpubeam.pipeline.misreading import warn_if_misread

    samples = read_first_samples(recording) if recording.paths else None
    levels = None if samples is None else measure_levels(samples)
    if samples is None or levels is None:
        return {}
    warn_if_misread(samples, recording)
    lowest, usual, highest = np.quantile(levels.rms, [0, 0.5, 1])
    facts = {
        "level": f"{usual:.3g} rms in each part; the inputs have {lowest:.3g} to {highest:.3g}",
        "mean": f"{levels.mean.real:.2g} real, {levels.mean.imag:.2g} imaginary",
    }
    if levels.clipped_share is not None:
        facts["clipped"] = f"{levels.clipped_share:.2%} of the parts"
    dead = [f"{names[antenna] if names else antenna} pol {pol}" for pol, antenna in levels.dead]
    more = f", and {len(dead) - MOST_NAMED:,} more" if len(dead) > MOST_NAMED else ""
    return {**facts, "dead inputs": ", ".join(dead[:MOST_NAMED]) + more or "none"}


def _describe_beams(path: Path) -> dict[str, str]:
    from gpubeam.io.outputs.hdf5.reading import count_rows, read_beams

    head, n_rows = read_beams(path, rows=slice(0, 1)), count_rows(path)
    # An output that rolled over starts later than its recording.
    delay = head.times[0] - head.time_step / 2 if n_rows else 0.0
    return {
        "format": "beams from gpubeam" + ", incomplete" * (not head.complete),
        "power": f"{format_shape((n_rows, *head.power.shape[1:]))}, of {', '.join(head.products)}",
        "antennas": f"{head.array.n_antennas:,}{_describe_cells(head.array)}",
        "channels": _describe_band(head.frequencies),
        "length": f"{n_rows * head.time_step:.6g} s, in steps of {head.time_step * 1e3:.6g} ms",
        "start": _describe_time(None if head.start_time is None else head.start_time + delay),
    }


def _describe_cells(array: AntennaArray) -> str:
    has_lattice = array.n_antennas == 1 or array.cells.any()
    return f", on {format_shape(array.shape)} cells" if has_lattice else ", on no lattice"


def _describe_band(frequencies: FloatArray) -> str:
    first, last = frequencies[[0, -1]] / 1e6
    return f"{len(frequencies):,}, from {first:.9g} to {last:.9g} MHz"


def _describe_time(start: Instant | None) -> str:
    if start is None:
        return "unknown"
    if not has_date(start):
        return str(start)
    return f"{start.isoformat().replace('T', ' ')} UTC, MJD {start.mjd:.11f}"
