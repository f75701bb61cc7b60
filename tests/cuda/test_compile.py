"""The first layer: real NVRTC, for every architecture, and the double against the real CuPy."""

import functools
import importlib.util
import inspect
import json
import re

import fake_cupy
import pytest
from cases import SHAPES, make_array
from support import lacks, run_python

import gpubeam as gb
from gpubeam.backends.cuda.chain_sizes import specialize_chain
from gpubeam.backends.cuda.flagging_sizes import specialize_flagger
from gpubeam.backends.cuda.nufft_sizes import specialize_nufft
from gpubeam.backends.cuda.samples import Rows, Samples
from gpubeam.backends.cuda.sources import compile_for, parameters, source
from gpubeam.backends.cuda.specialization import specialize, specialize_upchannelizer
from gpubeam.backends.cuda.tied_sizes import specialize_tied
from gpubeam.samples import AXES, Layout
from gpubeam.tasks.telescopes import SHARES

pytestmark = pytest.mark.cuda
ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
STATIC_SHARED_BYTES = 48 * 1024  # the limit on all of them
# CHORD's chain has 512 threads of 128 registers. A few of its 48 sums live in the cache instead.
CHAIN_SPILL_BYTES = 160  # of stack, stores and loads together


@pytest.fixture(scope="module")
def sass():
    if not all(importlib.util.find_spec(name) for name in ("cuda", "cupy")):
        lacks('the CUDA wheels are not installed: pip install ".[test-cuda]"')
    import sass

    return sass


ARRAYS = {"×".join(map(str, shape)): shape for shape in [*SHAPES, (16, 16), (20, 30)]}
OTHERS = {
    "int8": {"sample_format": "int8"},
    "int16": {"sample_format": "int16", "upchannelize": 1024, "pfb_taps": 2},
    "complex": {"sample_format": "complex", "polarization": "separate"},
}
CASES = [
    *ARRAYS,
    *OTHERS,
    *(share.name for share in SHARES if not share.is_strided),
    "CHORD Stokes",
    "HIRAX",
    "general",
    "tied",
    "flagger",
]


def sources(sass, case, architecture):
    if case == "general":
        return [source("general"), source("counting")]
    formats = ("complex", "int8", "int16", "offset4-real-high")
    layouts = [Layout(name, AXES, 1, 1, 1, conjugate=True) for name in formats]
    if case == "flagger":
        return [source("flagging", specialize_flagger(layout)) for layout in layouts]
    if case == "tied":
        return [
            source("tied", specialize_tied(layout, divmod(architecture, 10))) for layout in layouts
        ]
    if case in ARRAYS:
        plan = sass.make_plan(make_array(ARRAYS[case]))
    elif case in OTHERS:
        plan = sass.make_plan(make_array((8, 16)), **OTHERS[case])
    elif case == "HIRAX":
        plan = sass.make_plan(gb.instrument("hirax").array, upchannelize=16, pfb_taps=4)
    elif case == "CHORD Stokes":
        plan = sass.make_plan(gb.instrument("chord").array, polarization="stokes")
    else:
        plan = sass.share_plan(next(share for share in SHARES if share.name == case))
    found = {"fused": specialize(plan), "upchannelize": specialize_upchannelizer(plan)}
    shared_bytes = 1024 * (sass.LIMITS[architecture][2] - (architecture >= 80))
    found["chain"] = specialize_chain(plan, shared_bytes)
    if case in ARRAYS or "1024 directions" in case:
        found["nufft"] = specialize_nufft(plan.grid.lengths, shared_bytes)
    assert found["fused"] is not None
    codes = [source(name, sizes) for name, sizes in found.items() if sizes is not None]
    if found["upchannelize"] is not None:
        codes.append(source("upchannelize", found["upchannelize"]._replace(has_gains=True)))
    return codes


def test_the_presets_use_the_specializations_that_are_compiled(sass):
    compiled = [specialize(sass.make_plan(make_array(shape))) for shape in ARRAYS.values()]
    for name in ("chime", "chord", "hirax"):
        assert specialize(sass.make_plan(gb.instrument(name).array)) in compiled


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("case", CASES)
def test_kernels_compile_without_spills(sass, case, architecture):
    for code in sources(sass, case, architecture):
        check_compiled(sass, code, architecture)


def check_compiled(sass, code, architecture):
    compiled = compile_for(code, architecture)
    kernels = sass.resources(compiled.log)
    assert len(kernels) == code.count("__global__") and "warning" not in compiled.log
    for name, (_, spilled, shared) in kernels.items():
        assert (
            spilled <= (CHAIN_SPILL_BYTES if name == "chain" else 0)
            and shared <= STATIC_SHARED_BYTES
        )
        # The widths that the launch wrapper passes are those that the kernel was built for.
        declared = re.search(rf"\.entry {name}\((.*?)\)", compiled.ptx, re.S)[1].split(",")
        sizes = [
            int(re.search(r"\[(\d+)\]", d)[1])
            if "[" in d
            else int(re.search(r"\.[usfb](\d+)", d)[1]) // 8
            for d in declared
        ]
        widths = {"int": 4, "float": 4, "Samples": len(Samples().pack())}
        widths["Rows"] = len(Rows(*[0] * 7).pack())
        assert sizes == [widths.get(kind, 8) for kind, _ in parameters(code, name)]
    assert not re.search(r"\b(atom|red)\.", compiled.ptx)


def test_instructions_for_a_snapshot_of_chord(sass):
    assert 2000 < sass.count(sass.make_plan(make_array((24, 24))))["warp instructions"] <= 4104


def test_a_compile_error_is_reported(sass):
    with pytest.raises(RuntimeError, match="nonsense"):
        compile_for("nonsense", 86)


# Run where the real CuPy is imported. Cython classes state their signature in their docstring.
REAL_PARAMETERS = r"""
import functools, importlib, inspect, json, re, sys
def parameters(module, name):
    member = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    line = (member.__doc__ or "").strip().split("\n")[0]
    if found := re.fullmatch(r"[\w.]+\((.*)\)( ->.*)?", line):
        items = re.sub(r"\(.*?\)", "", found[1]).split(",")
        return [item.split("=")[0].split()[-1] for item in items if item.strip()]
    try:
        return list(inspect.signature(member).parameters)
    except (TypeError, ValueError):
        return []
print(json.dumps([parameters(*item) for item in json.loads(sys.argv[1])]))
"""


def test_the_double_has_the_signatures_of_the_real_cupy(sass):
    members = []
    for module, entries in fake_cupy.API.items():
        for entry in entries:
            own = (
                [n for n in vars(entry) if not n.startswith("_")] if inspect.isclass(entry) else []
            )
            own = [n for n in own if n not in ("queue", "sum", "min", "max", "astype")]
            names = [entry.__name__, *(f"{entry.__name__}.{n}" for n in own)]
            members += [(module, name) for name in names]
    members += [("cupy", f"ndarray.{n}") for n in ("data", "device", "flags", "nbytes", "strides")]
    members += [("cupy.cuda", "Device.attributes"), ("cupy.cuda", "Device.id")]
    result = run_python("-c", REAL_PARAMETERS, json.dumps(members))
    assert result.returncode == 0, result.stderr
    n_compared = 0
    for (module, name), real in zip(members, json.loads(result.stdout), strict=True):
        member = functools.reduce(
            lambda o, n: getattr(o, n, None), name.split("."), fake_cupy.MODULES[module]
        )
        # Only the double itself builds arrays and kernels.
        if (
            not callable(member)
            or name in ("ndarray", "RawKernel")
            or name.endswith(("Error", "Exception"))
        ):
            continue
        ours = [p for p in inspect.signature(member).parameters if p != "self"]
        theirs = [p.strip("*\\") for p in real if p not in ("self", "cls", "*", "/")]
        assert [p for p in theirs if p in ours] == ours and ours[:1] == theirs[:1], name
        n_compared += 1
    assert n_compared >= 20
