"""Beams that each rank has written to a part of its own, joined by HDF5 virtual datasets."""

import os
from collections.abc import Sequence
from pathlib import Path

from gpubeam.io.containers import open_hdf5
from gpubeam.io.outputs.hdf5 import file as hdf5_file
from gpubeam.io.outputs.stored import Heading


def write_joined(path: Path, parts: Sequence[Path], heading: Heading, *, complete: bool) -> None:
    """Parts are named relative to the joined file, so the set can be moved as a whole."""
    import h5py

    names = [os.path.relpath(part, path.parent) for part in parts]
    with path.open("x+b") as raw, h5py.File(raw, "w") as file, open_hdf5(parts[0]) as first:
        hdf5_file.write_tables(file, heading.beams)
        for name in {"times", "pointing"} & set(first):
            first.copy(name, file)
        layouts = {
            name: h5py.VirtualLayout((len(first["times"]), *rows.shape[1:]), rows.dtype)
            for name, rows in (("power", heading.beams.power), ("counts", heading.beams.counts))
        }
        start, identities = 0, []
        for part, relative in zip(parts, names, strict=True):
            with open_hdf5(part) as own:
                channels = slice(start, start + len(own["frequencies"]))
                start = start + len(own["frequencies"])
                identities.append(own.attrs["identity"])
                for name, layout in layouts.items():
                    source = h5py.VirtualSource(relative.replace("%", "%%"), name, own[name].shape)
                    layout[:, channels] = source
        for name, layout in layouts.items():
            file.create_virtual_dataset(name, layout).attrs["units"] = hdf5_file.UNITS[name]
        file.attrs.update(format_version=2, complete=complete)
        file["parts/files"], file["parts/identities"] = names, identities
