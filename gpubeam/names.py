"""How a message names an option: as Python's argument, or as the running command's flag.

Every message that names an option does so through `option`. The command line changes the spelling
with `spelled_by`, so nothing outside it knows a flag.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# From a name and a value, which is None if there is none, to a spelling, or None for Python's.
Speller = Callable[[str, object], str | None]

_speller: ContextVar[Speller | None] = ContextVar("speller", default=None)


def option(name: str, value: object = None) -> str:
    """Such as `n_pol` or `n_pol=2` for a Python user, and its flag on the command line."""
    speller = _speller.get()
    spelling = None if speller is None else speller(name, value)
    return spelling or (name if value is None else f"{name}={value!r}")


@contextmanager
def spelled_by(speller: Speller) -> Iterator[None]:
    token = _speller.set(speller)
    try:
        yield
    finally:
        _speller.reset(token)


class UnusedOption(UserWarning):
    """An option was given that has no effect here."""

    name = ""


def warn_unused(name: str, reason: str) -> None:
    warning = UnusedOption(f"{option(name)} has no effect: {reason}")
    warning.name = name
    warnings.warn(warning, stacklevel=3)
