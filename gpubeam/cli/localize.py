"""`gpubeam localize`: a burst's position, from a recording or from saved FFT beams."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rich_click as click

from gpubeam.cli import options
from gpubeam.cli.config import config_option
from gpubeam.cli.messages import ProgressBar, print_facts, say
from gpubeam.cli.parsing import FILE, FILE_OR_PIPE, Items, flag, panel
from gpubeam.geometry.directions import angles_from_directions

if TYPE_CHECKING:
    from gpubeam.tasks.localize import Finding

SPAN = Items(float, "start,end", 2)
NOT_FOUND = 3

burst_options = panel(
    "The burst",
    flag(
        "--on",
        type=SPAN,
        required=True,
        help="When the burst is on at the highest frequency, in seconds from the first sample.",
    ),
    flag("--off", type=SPAN, help="When it is off.  [default: all other times]"),
    flag(
        "--dispersion-measure",
        "--dm",
        type=float,
        default=0.0,
        help="In pc / cm³; it delays both spans.",
    ),
    flag("--guess", type=Items(float, "east,north", 2), help="Direction cosines near the source."),
    flag(
        "--search-radius",
        type=float,
        help="Degrees to search around --guess or the phase centre.  [default: the whole sky, or "
        "up to 24 beam widths on a wide array]",
    ),
    flag(
        "--phase-error",
        type=float,
        default=0.0,
        help="Each antenna's phase error after calibration, in radians rms. By default the "
        "file of gains tells.",
    ),
    flag(
        "--refine",
        is_flag=True,
        help="Search around --on and --dm for the best arrival, width and dispersion measure.",
    ),
)


@click.command("localize", short_help="Find where a burst came from.")
@click.argument("source", type=FILE_OR_PIPE)
@burst_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--plot", type=FILE, help="Save a page about the burst: a .png, .pdf or .svg file.")
@options.overwrite_option()
@config_option
@options.array_options
@options.recording_options
@options.correction_options
@options.machine_options
def command(source: Path, as_json: bool, **values: Any) -> int:
    """Find a burst in SOURCE: a recording, or FFT beams that `run` saved.

    \b
    For example:
      gpubeam localize obs.0000.raw --antennas antennas.csv \\
        --on 0.005,0.007 --dm 10

    The exit status is 3 if no source is found, or if the best fit is doubted.
    """
    from gpubeam.tasks.localize import localize_recording

    options.keep_to_chosen_gpu(values)
    with ProgressBar() as progress:
        finding = localize_recording(source, **values, progress=progress)
    for doubt in finding.position.doubts:
        say("warning", doubt)
    report = _report(finding)
    if as_json:
        click.echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        print_facts(_describe(report))
    return 0 if finding.position.converged else NOT_FOUND


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _report(finding: "Finding") -> dict[str, Any]:
    """All that is printed, as JSON holds it: what is unknown is null."""
    result, tally = finding.position, finding.tally
    report: dict[str, Any] = {
        "converged": result.converged,
        "message": result.message,
        "doubts": result.doubts,
        "snr": result.snr,
        "false_alarm": result.false_alarm,
        "on": finding.on,
        "dispersion_measure": finding.dispersion_measure,
        "trials": finding.n_trials,
        "channels": {"used": finding.n_channels, "given": finding.n_channels_given},
        "samples": {"on": finding.n_on, "off": finding.n_off},
        "flagged": None if tally is None else tally.share(tally.n_flagged),
        "phase_centre": None,
        "patch": None,
    }
    if finding.phase_centre is not None:
        ra, dec = finding.phase_centre
        is_from_header = finding.is_centre_from_header
        report["phase_centre"] = {"ra": ra, "dec": dec, "from_header": is_from_header}
    if finding.patch is not None:
        east, north, _ = finding.patch.centre.tolist()
        report["patch"] = {"east": east, "north": north, "radius": finding.patch.degrees}
    if not result.converged and not result.doubts:
        return report
    directions = np.vstack([result.direction, result.aliases])
    columns = dict(zip(("east", "north", "up"), directions.T, strict=True))
    # A line fixes only a cone, which has no one azimuth.
    if math.isfinite(result.ellipse[0]):
        columns["azimuth"], columns["elevation"] = angles_from_directions(directions)
    if finding.equatorial is not None:
        columns["ra"], columns["dec"] = finding.equatorial.T
    found, *aliases = (
        {key: float(column[i]) for key, column in columns.items()} for i in range(len(directions))
    )
    likelihoods = result.alias_likelihoods.tolist()
    return report | {
        "direction": found,
        "covariance": [[_known(value) for value in row] for row in result.covariance],
        "ellipse": dict(zip(("major", "minor", "angle"), map(_known, result.ellipse), strict=True)),
        "aliases": [
            alias | {"likelihood": p} for alias, p in zip(aliases, likelihoods, strict=True)
        ],
        "band": result.band,
        "misfit": result.misfit,
        "misfit_sigma": result.misfit_sigma,
        "phase_error": result.phase_error,
        "mjd": finding.mjd,
    }


def _describe(report: dict[str, Any]) -> dict[str, str]:
    facts = {"result": report["message"], "signal to noise": f"{report['snr']:.1f}"}
    facts["used"] = (
        "{used:,} of {given:,} channels, with {on:,} samples on and {off:,} off in all".format(
            **report["channels"], **report["samples"]
        )
    )
    if report["flagged"]:
        facts["flagged"] = f"{report['flagged']:.2%} of the samples"
    if centre := report["phase_centre"]:
        origin = ", from the header" if centre["from_header"] else ""
        facts["phase centre"] = "{ra:.6f},{dec:.6f} degrees".format(**centre) + origin
    if patch := report["patch"]:
        facts["searched"] = "{radius:.3g}° around east {east:+.6f}, north {north:+.6f}".format(
            **patch
        )
    if report["trials"] > 1:
        facts["refined to"] = (
            "--on {:.6g},{:.6g} ".format(*report["on"])
            + f"--dm {report['dispersion_measure']:.5g}, of {report['trials']:,.0f} trials"
        )
    if "direction" not in report:
        return facts
    facts["misfit"] = (
        "the fit leaves {misfit:.2g} times what it explains ({misfit_sigma:.1f} σ)".format(**report)
    )
    if report["phase_error"] and not report["doubts"]:
        facts["phase error"] = f"{report['phase_error']:.2g} rad rms, which the ellipse allows for"
    facts["band"] = "{:.6g} to {:.6g} MHz".format(*(end / 1e6 for end in report["band"]))
    found, ellipse, aliases = report["direction"], report["ellipse"], report["aliases"]
    facts["direction"] = "east {east:+.6f}, north {north:+.6f}".format(**found)
    if "azimuth" in found:
        facts["on the sky"] = "azimuth {azimuth:.4f}°, elevation {elevation:.4f}°".format(**found)
    if "ra" in found:
        facts["ICRS"] = "right ascension {ra:.5f}°, declination {dec:+.5f}°".format(**found)
    major = "unknown" if ellipse["major"] is None else f"{ellipse['major']:.2g}"
    facts["1 σ ellipse"] = (
        f"{major} by {ellipse['minor']:.2g} in direction cosine, "
        f"major axis {ellipse['angle']:.0f}° east of north"
    )
    facts["aliases"] = f"{len(aliases)}" + (
        "; the likeliest ten follow" if len(aliases) > 10 else ""
    )
    for number, alias in enumerate(aliases[:10], 1):
        facts[f"  {number}"] = (
            "east {east:+.6f}, north {north:+.6f}, likelihood {likelihood:.2g}".format(**alias)
        )
    return facts
