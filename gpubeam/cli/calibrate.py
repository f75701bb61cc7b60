"""`gpubeam calibrate`: from a raw recording to a file of gains."""

from typing import TYPE_CHECKING, Any

import numpy as np
import rich_click as click

from gpubeam.choices import CALIBRATION_METHODS
from gpubeam.cli import options
from gpubeam.cli.config import config_option
from gpubeam.cli.messages import ProgressBar, print_facts, say
from gpubeam.cli.parsing import FILE, FILE_OR_PIPE, flag, panel
from gpubeam.dtypes import BoolArray

if TYPE_CHECKING:
    from gpubeam.tasks.calibrate import Calibrated

NO_SOLUTION = 3

output_options = panel(
    "The output",
    flag("--output", "-o", type=FILE, required=True, help="An HDF5 file of gains."),
    options.overwrite_option,
)
flag_options = panel(
    "Phase centre and flags",
    options.phase_centre_option,
    options.mask_option,
    flag("--flag/--no-flag", default=True, help="Mask interference."),
)


@click.command("calibrate", short_help="Solve for each input's gains.")
@click.argument("recording", type=FILE_OR_PIPE)
@click.option(
    "--sources",
    type=FILE,
    help="The bright sources in view, as a table of directions.  [default: the phase centre]",
)
@click.option(
    "--method",
    type=click.Choice(CALIBRATION_METHODS),
    default="sources",
    help="Fit the sources alone; or on a lattice, make equal baselines agree first.",
)
@click.option(
    "--duration",
    type=float,
    help="Seconds of data to use.  [default: a whole file; of a stream at most 120]",
)
@output_options
@config_option
@options.array_options
@options.recording_options
@flag_options
@options.machine_options
def command(**values: Any) -> int:
    """Solve RECORDING for the gains that `run`, `tie` and `localize` take as --gains.

    \b
    For example:
      gpubeam calibrate obs.0000.raw --antennas antennas.csv \\
        --sources sources.csv -o gains.h5

    If no channel has a good solution, nothing is written and the exit status is 3.
    """
    from gpubeam.tasks.calibrate import calibrate_recording

    options.keep_to_chosen_gpu(values)
    with ProgressBar() as progress:
        result = calibrate_recording(**values, progress=progress)
    for doubt in result.calibration.doubts:
        say("warning", doubt)
    print_facts(_describe(result))
    return NO_SOLUTION if result.file is None else 0


def _describe(result: "Calibrated") -> dict[str, str]:
    found = result.calibration
    facts = {
        "result": found.message,
        "used": f"{result.seconds:.3g} s of data, {result.masked_share:.2%} of it masked",
    }
    if result.phase_centre is not None:
        facts["phase centre"] = result.phase_centre
    if result.file is None:
        return facts
    chi_square, delays = found.chi_square[found.converged], found.delays * 1e9
    facts["χ² per freedom"] = f"median {np.median(chi_square):.3g}, at most {chi_square.max():.3g}"
    assert found.rival is not None and found.phase_error is not None
    if np.isfinite(delays).any() or found.rival.any():
        rivals = found.rival[found.converged]
        brightest = f"up to {rivals.max():.2g} times the flux of the brightest source"
        facts["unlisted sky"] = brightest if rivals.any() else "none above the noise"
    facts["phase error"] = f"median {np.median(found.phase_error[found.converged]):.2g} rad rms"
    if np.isfinite(delays).any():
        facts["delays"] = f"{np.nanmin(delays):+.4g} to {np.nanmax(delays):+.4g} ns"
    for kind in ("dead", "hot"):
        facts[f"{kind} inputs"] = _list_inputs(getattr(found, kind), found.antenna_names)
    return facts | {"output": str(result.file)}


def _list_inputs(chosen: BoolArray, names: list[str] | None) -> str:
    listed = [
        f"{names[antenna] if names else antenna} pol {pol}"
        for antenna, pol in np.argwhere(chosen.T)
    ]
    more = f", and {len(listed) - 10:,} more" if len(listed) > 10 else ""
    return ", ".join(listed[:10]) + more or "none"
