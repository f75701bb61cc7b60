"""Runs the examples of the README and the docs, and checks their links."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import ROOT, free_ports

import gpubeam as gb
from gpubeam.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "data").glob("examples-*/*.md"))
BLOCK = re.compile(r"(?:<!-- (\S+) -->\n)?```(python|console|toml|text)\n(.*?)```", re.S)


def run_lines(lines):
    """A line that ends in & is left running, once it has said something."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"env": os.environ | {"PATH": path}, "stderr": subprocess.PIPE}
    with ExitStack() as cleanup:
        others = []
        for line in (line.removeprefix("$ ") for line in lines):
            if line.endswith("&") or " | " in line:
                command = ["bash", "-o", "pipefail", "-c", line.removesuffix("&")]
                others.append(cleanup.enter_context(subprocess.Popen(command, **options)))
                others[-1].stderr.readline()
            else:
                assert main(shlex.split(line.removeprefix("gpubeam "))) == 0, line
        for process in others:
            assert process.wait(60) == 0, process.stderr.read()


def run_page(page, *, on_gpu):
    names, n_run = {}, 0
    # Two pages that run at the same time must not listen on the same port.
    content = page.read_text("utf-8").replace("127.0.0.1:7148", f"127.0.0.1:{free_ports(1)}")
    for label, language, text in BLOCK.findall(content):
        if language == "console":
            run_lines(text.splitlines())
        elif language == "python" and (on_gpu or label != "gpu"):
            exec(compile(text, str(page), "exec"), names)
        elif language != "python" and label:
            Path(label).write_text(text)
        n_run += 1
    assert n_run


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))]
    + [pytest.param(page, marks=pytest.mark.slow) for page in RELEASED],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, on_gpu=False)


@pytest.mark.cuda
def test_embedding_on_the_cuda_back_end(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "cuda" not in gb.available_backends():
        request.getfixturevalue("double")
    run_page(ROOT / "docs" / "embedding.md", on_gpu=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in gb.__all__ if not re.search(rf"`{name}\b", text)] == []
