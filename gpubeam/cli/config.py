"""The TOML file that can stand for any option."""

import difflib
import os
import tomllib
from pathlib import Path
from typing import Any

import click
import rich_click
from click.core import ParameterSource

from gpubeam.cli.parsing import FILE, Items
from gpubeam.io.tables.text import read_text
from gpubeam.pipeline.settings import names_a_file

_PATH, _OWN_KEYS = "gpubeam.config.path", "gpubeam.config.own_keys"
# Shared by all commands, these would have each write over the output of another.
_ONLY_FOR_RUN = ("output", "overwrite")


def config_path() -> Path | None:
    """The file that the running command was given."""
    path: Path | None = click.get_current_context().meta.get(_PATH)
    return path


def is_meant_for_another_command(name: str) -> bool:
    """Whether a setting comes from the shared part of a config file, and `run` would take it."""
    context = click.get_current_context(silent=True)
    if context is None or context.get_parameter_source(name) != ParameterSource.DEFAULT_MAP:
        return False
    return context.command.name != "run" and name not in context.meta[_OWN_KEYS]


def _load(context: click.Context, _: Any, path: Path | None) -> None:
    """Makes the file's values the defaults: its shared keys, and then this command's table."""
    if path is None:
        return
    path = Path(os.path.expanduser(path))
    try:
        values = tomllib.loads(read_text(path), parse_float=_as_typed)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: {error}") from None
    commands: dict[str, click.Command] = getattr(context.find_root().command, "commands", {})
    tables = {
        name: _defaults(path, values.pop(name), [commands[name]], f" of {name}")
        for name in commands
        if isinstance(values.get(name), dict)
    }
    shared = _defaults(path, values, [*commands.values(), context.command], "")
    if context.command.name != "run":
        shared = {name: value for name, value in shared.items() if name not in _ONLY_FOR_RUN}
    own = tables.get(str(context.command.name), {})
    context.default_map = shared | own
    context.meta.update({_PATH: path, _OWN_KEYS: set(own)})


def _as_typed(number: str) -> str:
    """A TOML float as text, so that a time keeps all its digits."""
    return number.replace("_", "")


def _defaults(
    path: Path, values: dict[str, Any], commands: list[click.Command], where: str
) -> dict[str, Any]:
    known = {
        flag[2:]: option
        for command in commands
        for option in command.params
        for flag in option.opts
        if flag.startswith("--") and flag not in ("--config", "--traceback")
    }
    defaults = {}
    for key, value in values.items():
        option = known.get(flag := key.lower().replace("_", "-"))
        if option is None:
            alike = difflib.get_close_matches(flag, known, 1)
            advice = f"; did you mean {alike[0]}?" if alike else ""
            kind = "a command" if isinstance(value, dict) and not where else f"an option{where}"
            raise ValueError(f"{path}: {key!r} is not {kind}{advice}")
        if value == "" or (isinstance(value, list | dict) and not isinstance(option.type, Items)):
            raise ValueError(f"{path}: {key} takes one value, got {value!r}")
        # As text, so that 2.5 is refused where a whole number is needed, and not cut to 2.
        items = [str(item) for item in (value if isinstance(value, list) else [value])]
        is_path = isinstance(option.type, click.Path)
        is_window = isinstance(option.type, Items)
        items = [
            _from_folder(path.parent, item)
            if (is_path and item != "-") or (is_window and names_a_file(item))
            else item
            for item in items
        ]
        defaults[str(option.name)] = items if isinstance(value, list) else items[0]
    return defaults


def _from_folder(folder: Path, name: str) -> str:
    return str(folder / os.path.expanduser(name))


config_option = rich_click.option(
    "--config",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="A TOML file of options. Flags overrule it, and its paths start from its own folder.",
)
