"""From flags to settings, and from a setting's name back to its flag."""

import functools
import math
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

FILE = click.Path(dir_okay=False, path_type=Path)
FILE_OR_PIPE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
COUNT = click.IntRange(1)
COUNT.name = "integer"
Decorator = Callable[[Any], Any]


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


def gathered(argument: str, settings: type, heading: str, *options: Decorator) -> Decorator:
    """Options that stand under one heading, and reach the command as one dataclass.

    An option that is no field of the dataclass fails on every use, so none can be dropped.
    """

    def decorate(command: Any) -> Any:
        @functools.wraps(command)
        def call(**values: Any) -> Any:
            own = {name: values.pop(name) for name in names}
            return command(**values, **{argument: settings(**own)})

        n_others = len(getattr(command, "__click_params__", ()))
        for option in reversed(options):
            option(call)
        added = vars(call)["__click_params__"][n_others:]
        names = [parameter.name for parameter in added]
        for parameter in added:
            parameter.panel = heading
        return call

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
