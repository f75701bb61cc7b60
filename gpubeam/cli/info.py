"""`gpubeam info`: which back ends work here."""

import importlib.metadata

import click

from gpubeam.backends.base import BackendUnavailable
from gpubeam.backends.choice import BACKENDS, available_backends, describe
from gpubeam.backends.threads import usable_cores
from gpubeam.cli.messages import print_facts


@click.command("info")
def command() -> None:
    """Say which back ends work here, and why the others do not."""
    facts = {"gpubeam": importlib.metadata.version("gpubeam")}
    for name in BACKENDS:
        try:
            facts[name] = f"works: {describe(name)}"
        except BackendUnavailable as error:
            facts[name] = f"unavailable: {error}"
    print_facts({**facts, "auto chooses": available_backends()[0], "threads": usable_cores()})
