"""The CUDA source text, and compiling it for any architecture without a device."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

# CuPy adds the last two by itself; `compile_for` must match it.
OPTIONS = ("--std=c++17",)
_CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


def _kernels_folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "kernels"
    return installed if installed.is_dir() else package.parent / "kernels"


def _inline(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda m: _inline(path.parent / m[1]), text, flags=re.M)


def _spell(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_spell, value))
    return value.hex() if isinstance(value, float) else f"{value:d}"


@cache
def source(name: str, sizes: Any = None) -> str:
    """One self-contained ASCII text, so that CuPy's cache notices any change to a header.

    Each field of `sizes`, a named tuple, becomes a macro, with its name in capitals. A tuple
    becomes the items of an array.
    """
    macros = {} if sizes is None else sizes._asdict()
    header = "".join(f"#define {key.upper()} {_spell(value)}\n" for key, value in macros.items())
    text = header + _inline(_kernels_folder() / "cuda" / f"{name}.cu")
    return re.sub(r"//.*", "", text)


@cache
def parameters(code: str, kernel: str) -> tuple[tuple[str, str], ...]:
    """The (type, name) of each of a kernel's parameters, without qualifiers."""
    found = re.search(rf"__global__ void (?:__launch_bounds__\(.*?\)\s+)?{kernel}\(([^)]*)\)", code)
    if found is None:
        raise LookupError(f"there is no kernel named {kernel}")
    words = [re.sub(r"\bconst\b", "", item).split() for item in found[1].split(",")]
    return tuple((" ".join(item[:-1]), item[-1]) for item in words)


@dataclass(frozen=True)
class Compiled:
    cubin: bytes
    ptx: str
    log: str  # from ptxas: each kernel's registers, spills and shared memory


def compile_for(code: str, architecture: int) -> Compiled:
    """Compiles with NVRTC for sm_`architecture`, as CuPy would. It needs no driver."""
    from cuda.bindings import nvrtc

    options = (*OPTIONS, *_CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.nvrtcCreateProgram(code.encode(), b"gpubeam.cu", 0, [], [])[1]

    def fetch(what: str) -> bytes:
        content = bytearray(getattr(nvrtc, f"nvrtcGet{what}Size")(program)[1])
        getattr(nvrtc, f"nvrtcGet{what}")(program, content)
        return bytes(content)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        log = fetch("ProgramLog").decode().rstrip("\0")
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(f"NVRTC failed for sm_{architecture}:\n{log}")
        return Compiled(fetch("CUBIN"), fetch("PTX").decode().rstrip("\0"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)
