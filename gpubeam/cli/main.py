"""The `gpubeam` command. A user's mistake ends in one line, never in a traceback."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from gpubeam.cli import demo, info, localize, plan, plot, run, selftest, simulate
from gpubeam.cli.messages import USER_ERRORS, explain, say


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="gpubeam")
def gpubeam() -> None:
    """FFT beamforming for radio telescopes. Units are hertz, metres and seconds."""


for module in (run, localize, plot, plan, simulate, demo, info, selftest):
    gpubeam.add_command(module.command)


def main(arguments: Sequence[str] | None = None) -> int:
    shown: set[str] = set()

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say("warning", str(message))

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = show_warning
        try:
            return int(gpubeam.main(arguments, "gpubeam", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return 2
        except click.ClickException as error:
            say("error", error.format_message())
            return 2
        except click.Abort:
            say("error", "interrupted")
            return 130
        except USER_ERRORS as error:
            say("error", explain(error))
            return 1
