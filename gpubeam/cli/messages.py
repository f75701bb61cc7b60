"""What the commands print."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Self

import click

from gpubeam.pipeline.progress import Progress, Tally

STATUS_SECONDS = 10.0


def printable(text: object) -> str:
    """With no control character that a file could have put in it."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(kind: str, message: str) -> None:
    """One line on standard error, unless a lost connection has taken that away."""
    with suppress(OSError):
        click.echo(f"{kind}: {printable(' '.join(message.split()))}", err=True)


def show_lines(text: str) -> None:
    """Several lines on standard error."""
    for line in text.splitlines():
        click.echo(printable(line), err=True)


def print_facts(facts: Mapping[str, object], *, err: bool = False) -> None:
    width = max(map(len, facts))
    for name, value in facts.items():
        click.echo(f"{name:<{width}}  {printable(value)}", err=err)


def format_shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def format_bytes(n_bytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5 or unit == "TB":
            break
        n_bytes /= 1000
    return f"{n_bytes:.3g} {unit}"


def describe_losses(tally: Tally) -> dict[str, str]:
    masked = f"{tally.n_masked:,} samples over all channels ({tally.share(tally.n_masked):.2%})"
    facts = {"masked": masked}
    if tally.n_flagged:
        facts["flagged"] = f"{tally.n_flagged:,} of those ({tally.share(tally.n_flagged):.2%})"
    if tally.n_dropped:
        facts["dropped"] = f"{tally.n_dropped:,} of those, while the engine was behind the stream"
    if tally.n_missing:
        share = tally.share(tally.n_missing)
        facts["missing"] = f"{share:.2%} of the antennas' samples, which count as zeros"
    return facts


class ProgressBar(Progress):
    """A context manager. Without a terminal it gives a line of status now and then.

    With `is_piped`, standard output is the beams' alone.
    """

    def __init__(self, *, is_piped: bool = False) -> None:
        self._cleanup, self._is_piped = ExitStack(), is_piped

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._cleanup.close()

    def start(self, total: int | None, what: str = "beamforming") -> None:
        import rich.console
        import rich.progress

        self._cleanup.close()
        console = rich.console.Console(stderr=True)
        bar = rich.progress.Progress(
            console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
        )
        # Older versions of rich print an empty line even for a bar that is disabled.
        self._bar = bar if bar.disable else self._cleanup.enter_context(bar)
        self._task = bar.add_task(what, total=total)
        self._told_at, self._told_seconds = time.monotonic(), 0.0

    def advance(self, amount: int, tally: Tally | None = None) -> None:
        self._bar.advance(self._task, amount)
        waited = time.monotonic() - self._told_at
        if tally is None or not self._bar.disable or waited < STATUS_SECONDS:
            return
        speed = (tally.seconds - self._told_seconds) / waited
        self._told_at, self._told_seconds = self._told_at + waited, tally.seconds
        counts = {"masked": tally.n_masked, "dropped": tally.n_dropped, "missing": tally.n_missing}
        shares = ", ".join(f"{tally.share(count):.2%} {name}" for name, count in counts.items())
        say("status", f"{tally.seconds:.6g} s of data, now {speed:.3g} times real time; {shares}")

    def tell(self, news: str) -> None:
        say("note", news)

    def expect_large_output(self, growth: float, n_bytes: float | None) -> None:
        size = "" if n_bytes is None else f", {format_bytes(n_bytes)} in all"
        click.echo(
            f"The output will be larger than the input: {growth:.3g} times its size{size}. "
            "Fewer beams or a longer average make it smaller.",
            err=self._is_piped,
        )
