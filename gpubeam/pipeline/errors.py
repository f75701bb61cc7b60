"""The errors that are a user's to mend, as against faults in gpubeam."""

# What a user's arguments, files or machine can cause.
USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)


class ReportedElsewhere(Exception):
    """The job has failed, and rank 0 says why."""


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__
