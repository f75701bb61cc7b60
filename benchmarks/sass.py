"""Counts each fused CUDA kernel's instructions, from its SASS. No GPU is used, and none is timed.

python benchmarks/sass.py [architecture]
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from cases import SHAPES as TIMED_SHAPES
from cases import label, make_array, markdown
from cuda.pathfinder import find_nvidia_binary_utility

import gpubeam as gb
from gpubeam.backends.cuda.sources import compile_for, source
from gpubeam.backends.cuda.specialization import specialize
from gpubeam.tasks.telescopes import CASM, CHIME, CHIME_STOKES, CHORD

SHAPES = [*TIMED_SHAPES, (16, 16), (20, 30)]
# Warps, blocks and kilobytes of shared memory on one SM, from the CUDA programming guide.
LIMITS = {
    75: (32, 16, 64),
    80: (64, 32, 164),
    86: (48, 16, 100),
    89: (48, 24, 100),
    90: (64, 32, 228),
    100: (64, 32, 228),
    120: (48, 24, 100),
}


def make_plan(array, **options):
    options = {"n_pol": 2, "sample_format": "offset4-real-high", **options}
    return gb.Beamformer(array, [600e6, 601e6], backend="numpy", **options)._plan


def share_plan(share):
    return share.make_engine(backend="numpy", directions=None)._plan


def resources(log):
    """Each kernel's registers, bytes spilled or on the stack, and shared bytes."""
    found = {}
    for name, text in re.findall(r"entry function '(\w+)'(.*?)(?=entry function|\Z)", log, re.S):
        shared = re.search(r"(\d+) bytes smem", text)
        spilled = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack)", text)))
        found[name] = (
            int(re.search(r"(\d+) registers", text)[1]),
            spilled,
            int(shared[1]) if shared else 0,
        )
    return found


def main_loop(cubin):
    """The instructions of the longest loop, which does one batch of snapshots."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(cubin)
        text = subprocess.check_output(
            [find_nvidia_binary_utility("nvdisasm"), "-c", path], text=True
        )
    labels, instructions, loops = {}, [], []
    for line in text.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(instructions)
        elif instruction := re.search(r"/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", line):
            instructions.append(instruction[1])
            target = re.search(r"BRA.*`\((\.L_\w+)\)", line)
            if target and target[1] in labels:
                loops.append(instructions[labels[target[1]] :])
    *others, longest = sorted(loops, key=len)
    assert not any("BAR" in line for loop in others for line in loop), "more than one main loop"
    return longest


def count(plan, architecture=86):
    """An upper bound: every warp is charged for every instruction of the loop, skipped or not."""
    sizes = specialize(plan)
    compiled = compile_for(source("fused", sizes), architecture)
    registers, _, shared = resources(compiled.log)["fused"]
    warps = sizes.threads // 32
    most_warps, most_blocks, kilobytes = LIMITS[architecture]
    by_registers = 4 * (16384 // (32 * 8 * -(-registers // 8))) // warps
    by_shared = kilobytes * 1024 // (shared + 1024 * (architecture >= 80))
    blocks = min(most_blocks, most_warps // warps, by_registers, by_shared)
    return {
        "threads": sizes.threads,
        "registers": registers,
        "shared bytes": shared,
        "warps on an SM": f"{blocks * warps} of {most_warps}",
        "warp instructions": len(main_loop(compiled.cubin)) * warps * 2 // sizes.batch,
    }


def table(architecture=86):
    plans = {label(shape): make_plan(make_array(shape)) for shape in SHAPES}
    plans |= {share.name: share_plan(share) for share in (CHIME, CHORD, CHIME_STOKES, CASM)}
    rows = {name: count(plan, architecture) for name, plan in plans.items()}
    return markdown(["Array", *rows["256"]], [[name, *row.values()] for name, row in rows.items()])


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])))
