"""What a release promises, and the shape of the package."""

import ast
import dataclasses
import inspect
import re
import shutil
from collections import Counter

import h5py
import numpy as np
import pytest
from support import ROOT, run_python

import gpubeam as gb
from gpubeam.cli.main import gpubeam

STORED = ROOT / "tests" / "data" / "beams-v1.h5"
# Each part may import those in the rows above it.
LAYERS = [
    {"dtypes", "names", "choices", "threads"},
    {"checks"},
    {"samples", "waves"},
    {"geometry"},
    {"weights"},
    {"backends"},
    {"simulation", "sensitivity", "io"},
    {"engine", "calibration", "localization"},
    {"plots"},
    {"pipeline"},
    {"tasks"},
    {"cli"},
    {"__init__", "__main__"},
]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def public_interface():
    for name in gb.__all__:
        member = getattr(gb, name)
        if dataclasses.is_dataclass(member):
            fields = [field.name for field in dataclasses.fields(member) if field.name[0] != "_"]
            yield f"{name}: {', '.join(fields)}"
        else:
            yield name + ("" if name == "BackendUnavailable" else signature(member))
        own = [kind for kind in getattr(member, "__mro__", ()) if "gpubeam" in kind.__module__]
        for key in sorted({key for kind in own for key in vars(kind)}):
            if not key.startswith("_") and key not in getattr(member, "__dataclass_fields__", ()):
                part = getattr(member, key)
                yield f"{name}.{key}{signature(part) if callable(part) else ''}"
    for name, command in sorted(gpubeam.commands.items()):
        for option in command.params:
            choices = "|".join(map(str, getattr(option.type, "choices", ())))
            default = f"= {option.default}" if type(option.default) in (str, int, float) else ""
            yield " ".join(
                filter(
                    None, ["gpubeam", name, *option.opts, *option.secondary_opts, choices, default]
                )
            )


def test_public_signatures_and_flags_are_as_pinned():
    assert list(public_interface()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def test_a_stored_file_of_format_1_opens_whole():
    """Two antennas 0.5 m apart saw (1, 1j) at wavelengths of 1 and 2 m, with one sample masked."""
    stored = gb.read_beams(STORED)
    np.testing.assert_allclose(stored.power, [[[2, 1], [1 + 0.5**0.5, 1]]] * 2, rtol=1e-6)
    assert stored.counts.tolist() == [[2, 2], [2, 1]] and stored.times.tolist() == [0.25, 0.75]
    assert stored.frequencies.tolist() == [299792458, 149896229]
    np.testing.assert_allclose(stored.directions, [[0.5, 0, 0.75**0.5], [0, 0, 1]])
    assert (stored.beam_names, stored.antenna_names) == (["east", "zénith"], ["A", "B"])
    np.testing.assert_allclose(
        stored.array.origin + stored.array.positions, [[10, 20, 0], [10.5, 20, 0]]
    )
    assert (stored.products, stored.time_step, stored.start_mjd) == (("I",), 0.5, 60000.5)
    assert stored.complete and stored.settings["time_average"] == 2


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    with h5py.File(shutil.copy(STORED, tmp_path), "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match="format version 3.*upgrade"):
        gb.read_beams(tmp_path / STORED.name)


def sources():
    for path in (ROOT / "gpubeam").rglob("*.py"):
        part = path.relative_to(ROOT / "gpubeam").parts[0].removesuffix(".py")
        yield path, part, ast.parse(path.read_text("utf-8"))


def imported_modules(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path, own, tree in sources():
        for module in imported_modules(tree):
            package, other = [*module.split("."), ""][:2]
            if package == "gpubeam" and other != own:
                assert height[other] < height[own], f"{path}: {module}"
            assert own == "cli" or package not in ("click", "rich", "rich_click"), path


def test_no_two_classes_share_a_name():
    classes = [node for _, _, tree in sources() for node in ast.walk(tree)]
    names = Counter(node.name.lstrip("_") for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_command_line_knows_a_flag():
    flags = {flag for c in gpubeam.commands.values() for p in c.params for flag in p.opts}
    for path, own, tree in sources():
        texts = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
        found = set(re.findall(r"--[a-z-]+", " ".join(map(str, texts))))
        assert own == "cli" or not found & flags, path


@pytest.mark.parametrize("line", ["--version", "--help", "run --help"])
def test_help_loads_no_scipy(line):
    code = (
        f"from gpubeam.cli.main import main; main({line.split()}); import sys; print(*sys.modules)"
    )
    printed = run_python("-c", code).stdout.split()
    assert "gpubeam.cli.run" in printed and not {"scipy", "h5py"} & set(printed)


def test_importing_loads_nothing_heavy():
    loaded = run_python(
        "-c", "import sys; from gpubeam import *; print(*sys.modules)"
    ).stdout.split()
    assert "gpubeam.plots" in loaded
    assert not {"cupy", "cuda", "h5py", "matplotlib", "mpi4py", "astropy", "click"} & set(loaded)
