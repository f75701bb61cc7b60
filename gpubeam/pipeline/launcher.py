"""Whether a launcher such as mpiexec or srun started this process as one of several."""

import os

_OWN_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_SLURM_SIZES = ("PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# These say that there is a launcher, but not how many processes it started.
_RANKS = ("PMIX_RANK", "PMI_ID", "PMI_RANK")


def stated_size() -> int | None:
    """How many processes the launcher says that it started."""
    names = _OWN_SIZES if _is_typed_in_slurm_shell() else _OWN_SIZES + _SLURM_SIZES
    sizes = [int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()]
    if "PMI_ID" in os.environ and "PMI_SIZE" not in os.environ:
        return None  # `mpiexec -pmi-port`, whatever the Slurm step around it says
    return sizes[0] if sizes else None


def may_have_company() -> bool:
    if (size := stated_size()) is not None:
        return size > 1
    return any(name in os.environ for name in _RANKS) and not _is_typed_in_slurm_shell()


def _is_typed_in_slurm_shell() -> bool:
    """A shell from `srun --pty` hands the variables of its step on to every program run in it.

    A launcher that is run in that shell shows itself by the process that it names as the task, or
    by a process manager's variables in a process that has no terminal.
    """
    environment = os.environ
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID", "0") != "0":
        return False
    if environment.get("SLURM_TASK_PID") == str(os.getpid()) and not os.isatty(0):
        return False
    return os.isatty(0) or os.isatty(2) or not any(name in environment for name in _RANKS)
