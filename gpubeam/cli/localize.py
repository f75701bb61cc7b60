"""`gpubeam localize`: a burst's position, from a recording or from saved FFT beams."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from gpubeam.analysis.gating import Gate
from gpubeam.analysis.localization import Localization, localize
from gpubeam.analysis.sky import Site
from gpubeam.cli import options as shared
from gpubeam.cli import setup
from gpubeam.cli.messages import print_facts
from gpubeam.cli.streaming import Stop, piece_length, progress_bar, stream
from gpubeam.dtypes import FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.directions import angles_from_directions
from gpubeam.io.beam_file import is_beam_file, read_beams

SPAN = shared.Items(float, "start,end", 2)
ROWS_ON_SOURCE = 8  # the resolution in time with which a recording is gated
NOT_FOUND = 3


class _Beams(NamedTuple):
    array: AntennaArray
    frequencies: FloatArray
    n_pol: int
    start_mjd: float | None
    rows: Iterator[tuple[FloatArray, IntArray, FloatArray]]  # FFT beams, their counts and times


@click.command("localize", short_help="Find where a burst came from.")
@click.argument("source", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option(
    "--on",
    type=SPAN,
    required=True,
    help="When the burst is on at the highest frequency, in seconds from the first sample.",
)
@click.option("--off", type=SPAN, help="When it is off.  [default: all other times]")
@click.option(
    "--dispersion-measure",
    "--dm",
    type=float,
    default=0.0,
    help="In pc / cm³; it delays both spans.",
)
@click.option(
    "--guess", type=shared.Items(float, "east,north", 2), help="Direction cosines near the source."
)
@click.option(
    "--site",
    type=shared.Items(float, "latitude,longitude,height", 3),
    help="Degrees north, degrees east and metres, for right ascension and declination.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@shared.config_option
@shared.array_options
@shared.recording_options
@shared.machine_options
def command(source: Path, **options: Any) -> int:
    """Find a burst in SOURCE: a recording, or FFT beams that `run` saved.

    The exit status is 3 if no source is found.
    """
    site = None if options["site"] is None else Site(*options["site"])
    beams = _saved(source) if is_beam_file(source) else _recorded(source, options)
    start = beams.start_mjd if options["start_mjd"] is None else options["start_mjd"]
    if site is not None and start is None:
        raise ValueError(f"--site needs the time, which {source} does not give; give --start-mjd")
    gate = Gate(beams.frequencies, options["on"], options["off"], options["dispersion_measure"])
    for power, counts, times in beams.rows:
        gate.add(power, counts, times)
        if len(times) and times[-1] > gate.last_time:
            break
    (on, n_on), (off, n_off) = gate.means()
    result = localize(
        *(beams.array, beams.frequencies, on),
        background=off,
        n_samples=n_on * beams.n_pol,
        background_samples=n_off * beams.n_pol,
        guess=options["guess"],
    )
    mjd = None if start is None else start + sum(options["on"]) / 2 / 86400
    report = _report(result, site, mjd)
    if options["as_json"]:
        click.echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        print_facts(_describe(report))
    return 0 if result.converged else NOT_FOUND


def _saved(path: Path) -> _Beams:
    head = read_beams(path, rows=slice(0, 1))
    shaped = [
        key
        for key in ("directions", "window", "taper", "baseline_weights")
        if head.settings.get(key)
    ]
    if shaped:
        flag = shaped[0].replace("_", "-")
        raise ValueError(
            f"{path} was made with --{flag}; localize needs plain FFT beams or the recording"
        )

    def rows() -> Iterator[tuple[FloatArray, IntArray, FloatArray]]:
        start, step = 0, max(1, 2**26 // max(1, head.power.nbytes))
        while len((part := read_beams(path, rows=slice(start, start + step))).times):
            power = part.power
            if len(part.products) > 1:
                power = power[:, :, 0] if "I" in part.products else power.mean(axis=2)
            yield power, part.counts, part.times
            start += step

    return _Beams(head.array, head.frequencies, head.settings["n_pol"], head.start_mjd, rows())


def _recorded(path: Path, options: setup.Options) -> _Beams:
    array, _ = setup.load_antennas(options)
    recording = setup.load_recording(path, array, options)
    layout, mask = recording.layout, setup.load_mask(recording, options)

    def rows() -> Iterator[tuple[FloatArray, IntArray, FloatArray]]:
        duration = (options["on"][1] - options["on"][0]) / recording.sample_time
        average = max(1, round(min(duration, recording.n_samples or 2**20) / ROWS_ON_SOURCE))
        channels, n_rows = slice(0, layout.n_channels), 0
        engine = setup.make_engine(
            array, recording, {**options, "time_average": average}, None, channels
        )
        length = piece_length(recording, average, 4 * math.prod(engine.output_shape(0)[1:]))
        with progress_bar(recording.n_samples) as advance:
            for result in stream(recording, engine, channels, length, mask, Stop()):
                centres = (n_rows + np.arange(len(result.power)) + 0.5) * average
                n_rows += len(centres)
                advance(result.n_samples)
                yield result.power, result.counts, centres * recording.sample_time

    return _Beams(array, recording.frequencies, layout.n_pol, recording.start_mjd, rows())


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _report(
    result: Localization, site: Site | None = None, mjd: float | None = None
) -> dict[str, Any]:
    """All that is printed, as JSON holds it: what is unknown is null."""
    report: dict[str, Any] = {
        "converged": result.converged,
        "message": result.message,
        "snr": result.snr,
    }
    if not result.converged:
        return report
    directions = np.vstack([result.direction, result.aliases])
    columns = dict(zip(("east", "north", "up"), directions.T, strict=True))
    # A line fixes only a cone, which has no one azimuth or right ascension.
    if math.isfinite(result.ellipse[0]):
        columns["azimuth"], columns["elevation"] = angles_from_directions(directions)
        if site is not None and mjd is not None:
            columns["ra"], columns["dec"] = site.equatorial(directions, mjd)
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
        "mjd": mjd,
    }


def _describe(report: dict[str, Any]) -> dict[str, str]:
    facts = {"result": report["message"], "signal to noise": f"{report['snr']:.1f}"}
    if not report["converged"]:
        return facts
    found, ellipse, aliases = report["direction"], report["ellipse"], report["aliases"]
    facts["direction"] = "east {east:+.6f}, north {north:+.6f}".format(**found)
    if "azimuth" in found:
        facts["on the sky"] = "azimuth {azimuth:.4f}°, elevation {elevation:.4f}°".format(**found)
    if "ra" in found:
        facts["ICRS"] = "right ascension {ra:.4f}°, declination {dec:+.4f}°".format(**found)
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
