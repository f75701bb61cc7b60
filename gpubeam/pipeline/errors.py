"""Tells the errors that are a user's to mend from faults in gpubeam, and puts either in a line."""

import traceback
from pathlib import Path

from gpubeam.names import option

# What a user's arguments, files or machine can cause.
USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)

_PACKAGE = Path(__file__).parents[1]


class ReportedElsewhere(RuntimeError):
    """The job has failed, and rank 0 says why."""


def explain(error: BaseException) -> str:
    """The error's message and its notes. A fault in gpubeam is named as one, with its place."""
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif (place := _place_of_fault(error)) is not None:
        message = (
            f"this looks like a fault in gpubeam: {type(error).__name__} at {place}: {error}; "
            f"please report it, with what {option('traceback', True)} prints"
        )
    else:
        message = str(error) or type(error).__name__
    return "; ".join([message, *getattr(error, "__notes__", ())])


def full_traceback(error: BaseException) -> str:
    """Python's own account of an error, with the earlier errors that `from None` would hide."""
    account = traceback.TracebackException.from_exception(error)
    link: traceback.TracebackException | None = account
    while link is not None:
        link.__suppress_context__ = False
        link = link.__cause__ or link.__context__
    return "".join(account.format())


def _place_of_fault(error: BaseException) -> str | None:
    """The line of gpubeam that an unforeseen TypeError or ValueError came from.

    A user's mistake is refused by a `raise` of our own. Such an error from anywhere else, as from
    NumPy, means that a check is missing or that the code is wrong.
    """
    if not isinstance(error, TypeError | ValueError):
        return None
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)]
    if not own:
        return None
    innermost = own[-1]
    is_refusal = innermost is frames[-1] and (innermost.line or "raise").startswith("raise")
    if is_refusal:
        return None
    return f"{Path(innermost.filename).relative_to(_PACKAGE.parent)}:{innermost.lineno}"
