"""Follows each guide in an empty folder, and keeps the picture that it draws."""

import contextlib
import shutil
import tempfile
from pathlib import Path

from test_docs import run_page

DOCS = Path(__file__).resolve().parent

for name in ("own-array", "calibrate", "burst", "pulsar", "embedding", "live"):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(DOCS / f"{name}.md", on_gpu=False)
        shutil.copy(f"{name}.png", DOCS / "pictures")
