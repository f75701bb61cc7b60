"""SIGPROC filterbank output: one file for each beam, of float32 in descending channels."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpubeam.dtypes import FloatArray, IntArray
from gpubeam.geometry.directions import angles_from_directions
from gpubeam.io.beam_file import StoredBeams


def filterbank_paths(output: Path, empty: StoredBeams) -> list[Path]:
    """Files are told apart by number, so that no name from a table can steer a path."""
    if empty.directions is None:
        raise ValueError("filterbank output needs --directions; FFT beams move with frequency")
    return [
        output.with_name(f"{output.stem}-{i:04d}{output.suffix}")
        for i in range(len(empty.directions))
    ]


def _field(value: str | int | float) -> bytes:
    if isinstance(value, str):
        # Readers take ASCII, into 80 bytes.
        text = value.encode("ascii", "backslashreplace")[:79]
        return struct.pack("<i", len(text)) + text
    return struct.pack("<i" if isinstance(value, int) else "<d", value)


class FilterbankWriter:
    def __init__(self, paths: Sequence[Path], empty: StoredBeams) -> None:
        self._paths, self._order = paths, np.argsort(-empty.frequencies)
        megahertz = empty.frequencies[self._order] / 1e6
        settings = empty.settings
        lone = (settings["channel_width"] or 1 / settings["sample_time"]) * settings[
            "channel_average"
        ]
        steps = (
            np.diff(megahertz)
            if len(megahertz) > 1
            else np.array([-abs(lone) / settings["upchannelize"] / 1e6])
        )
        if steps.max() == 0 or np.ptp(steps) > 1e-3 * abs(steps[0]):
            raise ValueError(
                "filterbank output needs evenly spaced frequencies; write HDF5 instead"
            )
        assert empty.directions is not None
        azimuths, elevations = angles_from_directions(empty.directions)
        # A filter bank's first average begins some samples into the recording.
        delay = (settings["pfb_taps"] - 1) * settings["upchannelize"] * settings["sample_time"] / 2
        for beam, path in enumerate(paths):
            header: dict[str, str | int | float] = {
                "source_name": (empty.beam_names and empty.beam_names[beam]) or f"beam{beam}",
                **{"telescope_id": 0, "machine_id": 0, "data_type": 1, "nbits": 32},
                **{"nbeams": len(paths), "ibeam": beam, "nifs": len(empty.products)},
                **{"nchans": len(megahertz), "fch1": megahertz[0], "foff": steps.mean()},
                **{"tstart": (empty.start_mjd or 0.0) + delay / 86400, "tsamp": empty.time_step},
                **{"az_start": azimuths[beam], "za_start": 90 - elevations[beam]},
                **{"src_raj": 0.0, "src_dej": 0.0},
            }
            fields = [
                "HEADER_START",
                *(part for item in header.items() for part in item),
                "HEADER_END",
            ]
            with path.open("xb") as file:
                file.write(b"".join(map(_field, fields)))

    def append(self, power: FloatArray, counts: IntArray, times: FloatArray) -> None:
        # (beam, time, [product,] channel). Files are opened in turn: there may be thousands.
        by_beam = np.moveaxis(power[:, self._order], (-1, 1), (0, -1))
        for path, rows in zip(self._paths, by_beam, strict=True):
            with path.open("ab") as file:
                file.write(rows.astype("<f4").tobytes())

    def close(self, *, complete: bool) -> None:
        """The format cannot say that a file is incomplete; its name does."""
