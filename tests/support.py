"""Helpers for tests that need tools."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def lacks(reason):
    """Skips for want of a tool, except in CI, which must have them all."""
    if os.environ.get("CI"):
        pytest.fail(f"CI must not skip this: {reason}")
    pytest.skip(reason)


def run_python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=False,
    )


def sanitizer_environment(sanitizer):
    """What lets an ordinary Python load a library that was built with a sanitizer."""
    names = [{"address": "libasan.so", "thread": "libtsan.so"}[sanitizer], "libstdc++.so"]
    found = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in names
    ]
    if not os.path.isabs(found[0]):
        lacks(f"g++ has no {names[0]}")
    return {
        "LD_PRELOAD": " ".join(found),
        "GPUBEAM_SANITIZER": sanitizer,
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }


def mpiexec(n_ranks, line, prelude="pass", flags=()):
    program = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}")
    if program is None:
        lacks("mpiexec is not installed: pip install mpich")
    code = f"import os, sys\n{prelude}\nfrom gpubeam.cli.main import main\nsys.exit(main())"
    command = [
        program,
        "-launcher",
        "fork",
        "-hosts",
        "localhost",
        *flags,
        "-n",
        str(n_ranks),
        sys.executable,
        "-c",
        code,
        *line.split(),
    ]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL
    )


def free_ports(count):
    """The first of some ports in a row on 127.0.0.1."""
    while True:
        sockets = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(count)]
        try:
            sockets[0].bind(("127.0.0.1", 0))
            first = sockets[0].getsockname()[1]
            for number, other in enumerate(sockets[1:], first + 1):
                other.bind(("127.0.0.1", number))
            return first
        except (OSError, OverflowError):
            continue
        finally:
            for each in sockets:
                each.close()
