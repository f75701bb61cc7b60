"""What `run` and `tie` share: they take a recording to files of beams, and sum up."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import rich_click as click

from gpubeam.cli.config import config_path
from gpubeam.cli.messages import ProgressBar, describe_losses, format_shape, print_facts, say
from gpubeam.cli.options import keep_to_chosen_gpu
from gpubeam.cli.parsing import flag

if TYPE_CHECKING:
    from gpubeam.pipeline.job import Summary

rollover_option = flag(
    "--rollover",
    type=click.FloatRange(0, 1e9, min_open=True),
    help="Begin a new, numbered file after this many seconds of data.",
)
independent_option = click.option(
    "--independent",
    is_flag=True,
    panel="The machine",
    help="Work alone, even if mpiexec or srun started other processes too.",
)


def write_beams(task: Callable[..., "Summary"], values: dict[str, Any]) -> int:
    """Calls `run` or `tie` with a command's values, prints the summary, and gives the status."""
    from gpubeam.io.outputs.names import name_files

    keep_to_chosen_gpu(values)
    is_piped = str(values["output"]) == "-"
    with ProgressBar(is_piped=is_piped) as progress:
        summary = task(
            **values, progress=progress, stop_on_signals=True, options_file=config_path()
        )
    if summary.rank == 0 and summary.has_reader:
        if summary.signal_number:
            say("error", f"interrupted; what was computed is in {name_files(summary.files)}")
        print_facts(_describe(summary, name_files(summary.files)), err=is_piped)
    return 128 + summary.signal_number if summary.signal_number else 0


def _describe(summary: "Summary", files: str) -> dict[str, str]:
    ranks = f", {summary.n_ranks} ranks" if summary.n_ranks > 1 else ""
    path = "" if summary.path is None else f", {summary.path} path"
    data, wall = summary.tally.seconds, summary.wall_seconds
    facts = {
        "output": f"{files}, {format_shape(summary.shape)}",
        "back end": f"{summary.backend}{path}{ranks}",
        "regridding": summary.regridding,
        **_describe_steering(summary),
        "speed": f"{data:.3g} s of data in {wall:.3g} s, {data / wall:.3g} times real time",
        **describe_losses(summary.tally),
        "clipped": None if summary.n_clipped is None else f"{summary.n_clipped:,} values",
        "left over": f"{summary.n_left_over:,} samples, too few for another average",
    }
    return {name: fact for name, fact in facts.items() if fact is not None}


def _describe_steering(summary: "Summary") -> dict[str, str | None]:
    from gpubeam.pipeline import phase_centre

    facts = {"true delays": summary.true_delays}
    if summary.phase_centre is not None:
        facts["phase centre"] = phase_centre.describe(
            summary.phase_centre, is_from_header=summary.phase_centre_is_from_header
        )
    if summary.pointing_interval is not None:
        facts["tracking"] = f"a new pointing every {summary.pointing_interval:.3g} s"
    return facts
