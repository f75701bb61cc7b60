"""What the commands print."""

from collections.abc import Mapping

import click

# What a user's arguments, files or machine can cause.
USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def say(kind: str, message: str) -> None:
    """One line on standard error, with no control character that a file could have put in it."""
    line = " ".join(message.split())
    click.echo(
        f"{kind}: {''.join(c if c.isprintable() else repr(c)[1:-1] for c in line)}", err=True
    )


def print_facts(facts: Mapping[str, object]) -> None:
    width = max(map(len, facts))
    for name, value in facts.items():
        click.echo(f"{name:<{width}}  {value}")


def format_shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def format_bytes(n_bytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5 or unit == "TB":
            break
        n_bytes /= 1000
    return f"{n_bytes:.3g} {unit}"
