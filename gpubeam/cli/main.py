"""The `gpubeam` command. A user's mistake ends in one line, unless a traceback is asked for."""

import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import click
import rich_click

from gpubeam.cli import calibrate, demo, info, localize, plan, plot, run, selftest, simulate, tie
from gpubeam.cli.config import is_meant_for_another_command
from gpubeam.cli.messages import say, show_lines
from gpubeam.cli.parsing import spell_as_flag
from gpubeam.names import UnusedOption, spelled_by
from gpubeam.pipeline.errors import USER_ERRORS, ReportedElsewhere, explain, full_traceback

_HELP_LAYOUT = {
    "theme": "default-slim",
    "max_width": 100,
    "options_table_column_types": ["opt_long", "opt_short", "help"],
    "options_table_help_sections": ["help", "metavar", "default", "required"],
}


# `main` looks for this flag itself, since an error may come before click has reached it.
traceback_option = rich_click.option(
    "--traceback",
    is_flag=True,
    expose_value=False,
    help="After an error, show where in the code it arose.",
)


@rich_click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@rich_click.rich_config(_HELP_LAYOUT)
@rich_click.version_option(package_name="gpubeam")
@traceback_option
def gpubeam() -> None:
    """FFT beamforming for radio telescopes. Units are hertz, metres and seconds."""


for module in (run, tie, calibrate, localize, plot, plan, simulate, demo, info, selftest):
    gpubeam.add_command(traceback_option(module.command))


def _wants_traceback(arguments: Sequence[str] | None) -> bool:
    has_flag = "--traceback" in (sys.argv[1:] if arguments is None else arguments)
    return has_flag or os.environ.get("GPUBEAM_TRACEBACK", "") not in ("", "0")


def main(arguments: Sequence[str] | None = None) -> int:
    shown: set[str] = set()

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if isinstance(message, UnusedOption) and is_meant_for_another_command(message.name):
            return
        if str(message) not in shown:
            shown.add(str(message))
            say("warning", str(message))

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), spelled_by(partial(spell_as_flag, gpubeam)):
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
        except ReportedElsewhere:
            return 1
        except USER_ERRORS as error:
            if _wants_traceback(arguments):
                show_lines(full_traceback(error))
            say("error", explain(error))
            return 1
