"""`gpubeam selftest`: each back end and path against a float64 direct sum."""

import json
from typing import Any

import rich_click as click

from gpubeam.cli.config import config_option


@click.command("selftest")
@click.option("--device", type=click.IntRange(0), help="The GPU's number.")
@click.option(
    "--time-average", type=click.IntRange(1, 4096), default=384, help="Samples in one average."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@config_option
def command(device: int | None, time_average: int, as_json: bool) -> int:
    """Check every back end and path against a direct sum, and time it.

    On a GPU it then times that GPU's share of CHIME, CHORD and CASM against real time: beams,
    flags, tied-array beams, visibilities and a whole run. In the first table, the time of a
    dual-polarization snapshot is from a small block; benchmarks/ has larger ones.
    """
    from gpubeam.backends.choice import describe
    from gpubeam.backends.cuda.probe import keep_to_device
    from gpubeam.names import warn_unused
    from gpubeam.tasks.selftest import check_paths, time_shares

    if device is not None:
        keep_to_device(device)
    show = (lambda line: None) if as_json else click.echo
    show(f"{'back end':<9}{'path':<9}{'array':<7}{'result':<8}{'error':<9}µs a snapshot")
    checks = []
    for check in check_paths(device, time_average):
        checks.append(check)
        show(_describe_check(check))
    gpu = None if checks[0]["result"] == "skip" else describe("cuda", device)
    timings = []
    if gpu is not None:
        show(f"\nTime over real time on {gpu}; below 1 keeps up")
        show(f"{'share of one GPU':<44}result  error    host    in all  ns a snapshot")
        for timing in time_shares():
            timings.append(timing)
            show(_describe_timing(timing))
    elif device is not None:
        warn_unused("device", "no GPU can be used")
    if as_json:
        click.echo(json.dumps({"gpu": gpu, "checks": checks, "real_time": timings}, indent=2))
    return int(any(row["result"] == "FAIL" for row in checks + timings))


def _describe_check(row: dict[str, Any]) -> str:
    detail = row.get("reason") or f"{row['error']:<9.1e}{row['snapshot_seconds'] * 1e6:.3g}"
    path, array = row.get("path", ""), row.get("array", "")
    return f"{row['backend']:<9}{path:<9}{array:<7}{row['result']:<8}{detail}"


def _describe_timing(row: dict[str, Any]) -> str:
    name = f"{row['setting']}, {row['n_channels']} channels"
    detail = row.get("reason") or (
        f"{row['error']:<9.1e}{row['host_time']:<8.2g}{row['total_time']:<8.2g}"
        f"{row['snapshot_seconds'] * 1e9:.3g}"
    )
    return f"{name:<44}{row['result']:<8}{detail}"
