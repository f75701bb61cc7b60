"""On-source beams with their noise, as both localizers take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.checks import as_positive, as_real, broadcast
from gpubeam.dtypes import FloatArray


@dataclass(frozen=True, eq=False)
class Observation:
    """Only the channels that hold something; every field starts with that axis."""

    frequencies: FloatArray
    excess: FloatArray  # the beams less the background
    level: FloatArray  # the background's mean
    n_samples: FloatArray
    n_background: FloatArray  # infinite where the background is known exactly
    spectrum: FloatArray

    @property
    def variance(self) -> FloatArray:
        """Of an unwindowed beam's excess, without a source."""
        return self.level**2 * (1 / self.n_samples + 1 / self.n_background)


def observe(
    frequencies: FloatArray,
    beams: FloatArray,
    background: Any,
    n_samples: Any,
    background_samples: Any,
    spectrum: Any,
) -> Observation:
    """`beams` is (channel, ...). Channels with no background, samples or spectrum are left out."""

    def for_each_channel(name: str, value: Any) -> FloatArray:
        values = as_positive(name, value, or_zero=True)
        return broadcast(name, values, frequencies.shape, "(channel,)")

    off = as_real("background", background)
    if off.shape == beams.shape[1:] and len(beams) == 1:
        off = off[None]
    if off.shape == beams.shape:
        level = for_each_channel("background", off.reshape(len(off), -1).mean(axis=1))
    elif off.shape in ((), (1,), frequencies.shape):
        level = for_each_channel("background", off)
        off = level.reshape(-1, *[1] * (beams.ndim - 1))
    else:
        raise ValueError(
            f"background must be a number, ({len(beams)},) for the channels, or off-source beams "
            f"{beams.shape}; got {off.shape}"
        )
    counts = for_each_channel("n_samples", n_samples)
    weights = for_each_channel("spectrum", 1 if spectrum is None else spectrum)
    n_background = np.full(len(beams), np.inf)
    if background_samples is not None:
        n_background = for_each_channel("background_samples", background_samples)
    used = (level > 0) & (counts > 0) & (weights > 0) & (n_background > 0)
    if not used.any():
        raise ValueError("no channel has a positive background, n_samples and spectrum")
    return Observation(
        frequencies[used],
        beams[used] - off[used],
        *(values[used] for values in (level, counts, n_background, weights / weights.max())),
    )


def check_finite(observation: Observation) -> None:
    spoiled = ~np.isfinite(observation.excess.reshape(len(observation.level), -1)).all(axis=1)
    if spoiled.any():
        raise ValueError(
            f"beams must be finite, and are not at {observation.frequencies[spoiled][0]:.0f} Hz; "
            "leave that channel out with a zero in spectrum"
        )
