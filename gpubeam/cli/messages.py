"""What the commands print."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Self

import click

from gpubeam.pipeline.progress import Progress


def printable(text: object) -> str:
    """With no control character that a file could have put in it."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(kind: str, message: str) -> None:
    """One line on standard error, unless a lost connection has taken that away."""
    with suppress(OSError):
        click.echo(f"{kind}: {printable(' '.join(message.split()))}", err=True)


def print_facts(facts: Mapping[str, object]) -> None:
    width = max(map(len, facts))
    for name, value in facts.items():
        click.echo(f"{name:<{width}}  {printable(value)}")


def format_shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def format_bytes(n_bytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5 or unit == "TB":
            break
        n_bytes /= 1000
    return f"{n_bytes:.3g} {unit}"


class ProgressBar(Progress):
    """A context manager. It draws only on a terminal."""

    def __enter__(self) -> Self:
        self._cleanup = ExitStack()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._cleanup.close()

    def start(self, n_samples: int | None) -> None:
        import rich.console
        import rich.progress

        self._cleanup.close()
        console = rich.console.Console(stderr=True)
        bar = rich.progress.Progress(
            console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
        )
        self._bar = self._cleanup.enter_context(bar)
        self._task = bar.add_task("beamforming", total=n_samples)

    def advance(self, n_samples: int) -> None:
        self._bar.advance(self._task, n_samples)

    def expect_large_output(self, growth: float, n_bytes: float | None) -> None:
        size = "" if n_bytes is None else f", {format_bytes(n_bytes)} in all"
        click.echo(
            f"The output will be larger than the input: {growth:.3g} times its size{size}. "
            "A longer --time-average makes it smaller."
        )
