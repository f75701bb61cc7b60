"""`gpubeam plan`: what a configuration gives and needs, before any data."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import rich_click as click

from gpubeam.cli import options
from gpubeam.cli.config import config_option
from gpubeam.cli.messages import format_bytes, format_shape, print_facts
from gpubeam.cli.parsing import FILE
from gpubeam.pipeline.settings import PlanSettings

if TYPE_CHECKING:
    from gpubeam.tasks.plan import Forecast


@click.command("plan", short_help="Show what a configuration gives and needs.")
@click.argument("recording", type=FILE, required=False)
@config_option
@options.array_options
@options.recording_options
@options.beam_options
@options.steering_options
@options.phase_centre_option(panel="Steering")
def command(**values: Any) -> None:
    """Show a configuration's FFT size, beam width, aliases, memory and data rates.

    \b
    For example:
      gpubeam plan --instrument chime --time-average 384

    The band is that of RECORDING, or else that of --instrument. Without a recording, samples
    default to 4 + 4 bits.
    """
    from gpubeam.backends.plan import MAX_GPU_TILE_BYTES, TILE_BYTES
    from gpubeam.tasks.options import make_settings
    from gpubeam.tasks.plan import forecast

    settings = make_settings(PlanSettings, "plan", values)
    recording, array, beams = settings.recording, settings.array, settings.beams
    plan = forecast(settings)
    facts = {
        "array": f"{plan.array.n_antennas:,} antennas on {format_shape(plan.array.shape)} cells"
        if plan.fft_shape
        else f"{plan.array.n_antennas:,} antennas on no lattice",
        "FFT": format_shape(plan.fft_shape) or "none",
        "output": f"{format_shape(plan.row_shape)} every {plan.time_step * 1e3:.4g} ms",
        "products": ", ".join(plan.products),
        **_describe_beams(plan),
    }
    if plan.fft_shape:
        facts["path on a GPU"] = (
            f"general, since {plan.why_general}" if plan.why_general else "fused"
        )
    if beams.upchannelize > 1:
        facts["fine channels on a GPU"] = (
            "never stored, if blocks are contiguous" if plan.is_chained else "stored in its memory"
        )
    if beams.directions is not None:
        facts["regridding"] = plan.regridding
    if plan.phase_centre is not None:
        facts["phase centre"] = plan.phase_centre
    if plan.how_delayed is not None:
        facts["true delays"] = plan.how_delayed
    facts["delay loss"] = _describe_delay_loss(plan)
    if plan.pointing_seconds is not None:
        facts["tracking"] = f"a new pointing every {plan.pointing_seconds:.3g} s"
    if array.site is not None:
        facts["site"] = "{:g}° north, {:g}° east, {:g} m".format(*array.site)
    if beams.taps:
        facts["regridding error"] = f"{plan.regridding_error:.2%} of the peak"
    if beams.average_first:
        facts["smearing loss"] = f"{plan.smearing_loss:.2g} of the peak"
    sizes = ", ".join(f"{name} {format_bytes(size)}" for name, size in plan.memory.items())
    facts["memory"] = f"{format_bytes(sum(plan.memory.values()))} ({sizes})"
    facts["work buffers"] = (
        f"a few of {format_bytes(TILE_BYTES)} on the CPU; "
        f"up to {format_bytes(MAX_GPU_TILE_BYTES)} on a GPU"
    )
    facts["input rate"] = f"{format_bytes(plan.input_rate)}/s as {plan.sample_format}"
    facts["output rate"] = f"{format_bytes(plan.output_rate)}/s"
    if plan.duration is not None:
        size = format_bytes(plan.output_rate * plan.duration)
        facts["output size"] = f"{size} for the {plan.duration:.3g} s of {recording}"
    print_facts(facts)


def _describe_delay_loss(plan: "Forecast") -> str:
    from gpubeam.weights.delays import MOST_SILENT_LOSS

    loss = f"up to {plan.delay_loss:.1%} of a source's power"
    return f"{loss}; {plan.delay_cure}" if plan.delay_loss > MOST_SILENT_LOSS else loss


def _describe_beams(plan: "Forecast") -> dict[str, str]:
    facts = {}
    for beam in plan.beams:
        east, north = (
            f"{math.degrees(2 * math.asin(width / 2)):.3g}°" if width < 2 else "unresolved"
            for width in beam.widths
        )
        facts[f"at {beam.frequency / 1e6:.6g} MHz"] = (
            f"beam width {east} east by {north} north; {beam.n_aliases:,} aliases of the zenith"
        )
    if plan.sidelobe_level is not None:
        facts["highest sidelobe"] = f"{plan.sidelobe_level:.1f} dB"
    if plan.fft_shape and (worst := np.linalg.norm(plan.array.residuals, axis=1).max()):
        facts["off the lattice"] = (
            f"up to {worst:.3f} m, which loses up to {plan.position_loss:.2%} of a source's power"
        )
    return facts
