"""Writes recordings byte by byte, and reads them back through gpubeam."""

import numpy as np

import gpubeam as gb

AXES = ("time", "channel", "pol", "antenna")


def read(path, channels=None, most=3, **stated):
    """The recording, and its values (time, channel, pol, antenna) with NaN where they are lost."""
    recording = gb.open_recording(path, **stated)
    layout, parts = recording.layout, []
    for voltages, mask in recording.blocks(most, channels=channels or slice(None)):
        values = gb.decode_samples(voltages, layout.sample_format)
        names = [*layout.axes, *(name for name in AXES if name not in layout.axes)]
        values = values[(..., *[None] * (4 - values.ndim))].transpose(*map(names.index, AXES))
        parts.append(values if mask is None else np.where(mask[..., None, None], values, np.nan))
    values = np.concatenate(parts)
    assert len(values) == recording.n_samples
    return recording, values


def guppi(data, **cards):
    """Two antennas, two channels, two times and two polarizations, in 4 bits."""
    cards = {
        **{
            "BACKEND": "'GUPPI   '",
            "NANTS": 2,
            "OBSNCHAN": 4,
            "NPOL": 4,
            "NBITS": 4,
            "BLOCSIZE": len(data),
        },
        **{"OBSFREQ": "'1400.5'", "OBSBW": "2.0 / MHz", "TBIN": "1.0D-6", **cards},
    }
    lines = [f"{key:<8}= {value}" for key, value in cards.items() if value is not None]
    header = "".join(line.ljust(80) for line in [*lines, "END"]).encode()
    if cards.get("DIRECTIO"):
        return header + b" " * (-len(header) % 512) + data + b"\xff" * (-len(data) % 512)
    return header + data


def dada(data, size=4096, **keys):
    keys = {
        "HDR_SIZE": size,
        "NBIT": 8,
        "NDIM": 2,
        "NPOL": 2,
        "NCHAN": 2,
        "FREQ": "100 # MHz",
        "BW": 2,
        **keys,
    }
    return (
        "".join(f"{k}  {v}\n" for k, v in keys.items() if v is not None)
        .encode()
        .ljust(max(0, min(size, 2**14)), b"\0")
        + data
    )
