"""The types and panels of flags, and the way from a setting's name back to its flag."""

import functools
import math
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import click
import rich_click
from click.core import ParameterSource

FILE = click.Path(dir_okay=False, path_type=Path)
FILE_OR_PIPE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
COUNT = click.IntRange(1)
COUNT.name = "integer"
Decorator = Callable[[Any], Any]
Flag = Callable[..., Decorator]


class ExactNumber(click.types.FloatParamType):
    """A number that keeps every digit that was typed, as a time must."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        rounded = super().convert(value, param, ctx)
        return Decimal(str(value)) if math.isfinite(rounded) and rounded else rounded


EXACT = ExactNumber()


class Items(click.types.StringParamType):
    """Values with commas between them, or a TOML array."""

    def __init__(self, kind: type, name: str, count: int | None = None) -> None:
        self.kind, self.name, self.count = kind, name, count

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        try:
            if self.count in (None, len(items)):
                return tuple(self.kind(str(item).strip()) for item in items)
        except ValueError:
            pass
        self.fail(f"expected {self.name.upper()}, got {value!r}", param, ctx)


def flag(*spellings: str, **attributes: Any) -> Flag:
    """An option that is not yet on a command. Call it for a decorator, or put it in a `panel`."""
    return functools.partial(rich_click.option, *spellings, **attributes)


def none_unless_given(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    """A callback for an option whose default holds only if the recording says nothing."""
    source = context.get_parameter_source(str(parameter.name))
    return None if source == ParameterSource.DEFAULT else value


def panel(heading: str, *flags: Flag) -> Decorator:
    """Adds options to a command, under one heading of its help."""

    def decorate(command: Any) -> Any:
        for make_option in reversed(flags):
            command = make_option(panel=heading)(command)
        return command

    return decorate


def spell_as_flag(group: click.Group, name: str, value: object) -> str | None:
    """A setting's flag in the running command, or else in `run`, which made its input."""
    context = click.get_current_context(silent=True)
    commands = [context.command] if context is not None else []
    for command in (*commands, group.commands["run"]):
        for parameter in command.params:
            if parameter.name == name and isinstance(parameter, click.Option):
                if value is False and parameter.secondary_opts:
                    return parameter.secondary_opts[0]
                return parameter.opts[0] + ("" if value is None or value is True else f" {value}")
    return None
