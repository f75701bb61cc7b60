"""Compiles CUDA source for the host with emulator.h, and launches its kernels."""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cache
from pathlib import Path

HEADER = Path(__file__).with_name("emulator.h")
CACHE = Path(__file__).parents[2] / "build" / "emulator"
FLAGS = {
    "": ["-O1"],
    "address": [
        *("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
        "-fsanitize-sections=cuda_shared",
    ],
    "thread": ["-O1", "-fsanitize=thread"],
}


@cache
def build(code):
    flags = FLAGS[os.environ.get("GPUBEAM_SANITIZER", "")]
    names = re.findall(r"__global__ void (?:__launch_bounds__\(.*?\)\s+)?(\w+)\(", code)
    has_barriers = f"#define HAS_BARRIERS {'__syncthreads' in code or 'wait_at<' in code:d}"
    text = "\n".join(
        [has_barriers, HEADER.read_text(), code, *(f"EXPORT_KERNEL({name})" for name in names)]
    )
    library = CACHE / f"{hashlib.sha256(f'{flags}{text}'.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++17", "-shared", "-fPIC", "-Wl,-Bsymbolic", *flags]
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        subprocess.run(
            [*command, "-x", "c++", "-", "-o", partial],
            input=text.encode(),
            env=environment,
            check=True,
        )
        partial.replace(library)
    return ctypes.PyDLL(library)


class HostKernel:
    def __init__(self, code, name):
        library = build(code)
        self._launch = getattr(library, f"launch_{name}")
        self._launch.restype = ctypes.c_bool
        self.large_shared_bytes = library.large_shared_bytes  # known once it has run
        sizes, kinds = (ctypes.c_int * 32)(), ctypes.create_string_buffer(32)
        count = getattr(library, f"describe_{name}")(sizes, kinds)
        # As the C++ compiler sees them, and so independent of the package's own parser.
        self.parameters = list(zip(sizes[:count], kinds.value.decode(), strict=True))

    def run(self, n_blocks, n_threads, values):
        buffers = [ctypes.create_string_buffer(value, len(value) + 8) for value in values]
        pointers = (ctypes.c_void_p * len(buffers))(*map(ctypes.addressof, buffers))
        assert self._launch(pointers, n_blocks, n_threads), "threads diverged at a barrier"
