"""`gpubeam plan`: what a configuration gives and needs, before any data."""

import math
from dataclasses import replace
from typing import Any

import click
import numpy as np

from gpubeam.analysis.response import alias_directions, beam_width, sidelobe_level
from gpubeam.backends.choice import why_not
from gpubeam.backends.plan import MAX_GPU_TILE_BYTES, TILE_BYTES, channel_unit
from gpubeam.cli import options as shared
from gpubeam.cli import setup
from gpubeam.cli.messages import format_bytes, format_shape, print_facts
from gpubeam.formats import AXES, Layout, storage_dtype
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.instruments import instrument
from gpubeam.io.binary import bytes_per_sample
from gpubeam.io.layout_tables import read_directions
from gpubeam.io.recording import Description, Header, Recording, choose, make_recording


@click.command("plan", short_help="Show what a configuration gives and needs.")
@shared.config_option
@shared.array_options
@shared.band_options
@shared.beam_options
def command(**options: Any) -> None:
    """Show a configuration's FFT size, beam width, aliases, memory and data rates.

    With --instrument the band defaults to that instrument's. Samples default to 4 + 4 bits.
    """
    array, _ = setup.load_antennas(options)
    band = _imagined_recording(array, options)
    layout, n_fine = band.layout, options["upchannelize"]
    directions = None
    if options["directions"] is not None:
        directions = read_directions(options["directions"], options["encoding"]).vectors
    # An engine for the last few channels checks the options, and everything scales from it.
    unit = channel_unit(options["channel_average"], n_fine)
    unit = layout.n_channels if layout.n_channels % unit else unit
    few = slice(layout.n_channels - unit, layout.n_channels)
    # The native back end chooses its regridding as a GPU does, and needs none.
    backend = "native" if why_not("native") is None else "numpy"
    engine = setup.make_engine(
        array, band, {**options, "gains": None, "backend": backend}, directions, few
    )
    n_units = layout.n_channels // unit
    n_outputs, *beam_shape = engine.output_shape(0)[1:]
    time_step = band.sample_time * n_fine * options["time_average"]
    sample_bytes = bytes_per_sample(layout, storage_dtype(layout.sample_format))

    facts = {
        "array": f"{array.n_antennas:,} antennas on {format_shape(array.shape)} cells",
        "FFT": format_shape(engine.fft_shape),
        "output": f"{format_shape((n_units * n_outputs, *beam_shape))} "
        f"every {time_step * 1e3:.4g} ms",
    }
    facts |= _beam_facts(array, band, options) if max(array.shape) > 1 else {}
    if directions is not None:
        facts["regridding"] = engine.regridding
    if options["taps"]:
        facts["regridding error"] = f"{engine.regridding_error:.2%} of the peak"
    if options["average_first"]:
        facts["smearing loss"] = f"{engine.smearing_loss:.2g} of the peak"
    memory = {name: n_units * n_bytes for name, n_bytes in engine._memory().items()}
    parts = ", ".join(f"{name} {format_bytes(n_bytes)}" for name, n_bytes in memory.items())
    facts["memory"] = f"{format_bytes(sum(memory.values()))} ({parts})"
    facts["work buffers"] = (
        f"a few of {format_bytes(TILE_BYTES)} on the CPU; "
        f"up to {format_bytes(MAX_GPU_TILE_BYTES)} on a GPU"
    )
    facts["input rate"] = (
        f"{format_bytes(sample_bytes / band.sample_time)}/s as {layout.sample_format}"
    )
    facts["output rate"] = (
        f"{format_bytes(4 * n_units * n_outputs * math.prod(beam_shape) / time_step)}/s"
    )
    print_facts(facts)


def _imagined_recording(array: AntennaArray, options: setup.Options) -> Recording:
    keys = "first_frequency", "channel_width", "sample_time"
    stated = Description(n_antennas=array.n_antennas, **{key: options[key] for key in keys})
    n_channels, n_pol = None, 2
    if options["instrument"] is not None:
        preset = instrument(options["instrument"])
        n_channels, n_pol, (first, second) = (
            len(preset.frequencies),
            preset.n_pol,
            preset.frequencies[:2],
        )
        stated = replace(
            stated,
            first_frequency=stated.first_frequency or first,
            channel_width=stated.channel_width or second - first,
        )
    n_channels = choose("the plan", "--channels", options["n_channels"], n_channels)
    sample_format = options["sample_format"] or "offset4-real-high"
    layout = Layout(sample_format, AXES, n_channels, options["n_pol"] or n_pol, array.n_antennas)
    return make_recording("the plan", (), layout, Header(), stated, 0, lambda *_: iter(()))


def _beam_facts(array: AntennaArray, band: Recording, options: setup.Options) -> dict[str, str]:
    shape = {key: setup.load_window(options, key) for key in ("window", "taper")}
    facts = {}
    for frequency in sorted({band.frequencies.min(), band.frequencies.max()}):
        widths = beam_width(array, frequency, **shape)
        east, north = (
            f"{np.degrees(2 * np.arcsin(w / 2)):.3g}°" if w < 2 else "unresolved" for w in widths
        )
        n_aliases = len(alias_directions(array, frequency, [0, 0]))
        facts[f"at {frequency / 1e6:.6g} MHz"] = (
            f"beam width {east} east by {north} north; {n_aliases:,} aliases of the zenith"
        )
    facts["highest sidelobe"] = f"{sidelobe_level(array, **shape):.1f} dB"
    if array.residuals.any():
        worst, loss = (
            np.linalg.norm(array.residuals, axis=1).max(),
            array.position_loss(band.frequencies.max()),
        )
        facts["off the lattice"] = (
            f"up to {worst:.3f} m, which loses up to {loss:.2%} of a source's power"
        )
    return facts
