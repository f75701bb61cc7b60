"""On-source beams with their noise, as both localizers take them."""

import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from gpubeam.checks import as_positive, as_real, broadcast
from gpubeam.dtypes import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Observation:
    """The channels that hold something, in rising order. Every field starts with that axis.

    Powers are in units of the background's mean, so that a channel's gain does not matter.
    """

    channels: IntArray  # the place of each among those that were given
    frequencies: FloatArray
    excess: FloatArray  # the beams less the background
    background: FloatArray | None  # off-source beams, or None if only their level is known
    n_samples: FloatArray
    n_background: FloatArray  # infinite where the background is known exactly
    spectrum: FloatArray  # the source's expected power

    def take(self, chosen: BoolArray | IntArray) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[chosen] for k, v in values.items() if v is not None})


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

    # A channel whose background is not finite goes the way of one whose beams are not.
    is_floats = isinstance(background, np.ndarray) and background.dtype.kind == "f"
    is_spoiled = is_floats and not np.isfinite(background).all()
    off = np.array(background, float) if is_spoiled else as_real("background", background)
    if off.shape == beams.shape[1:] and len(beams) == 1:
        off = off[None]
    has_beams = off.shape == beams.shape
    if not has_beams and off.shape not in ((), (1,), frequencies.shape):
        raise ValueError(
            f"background must be a number, ({len(beams)},) for the channels, or off-source beams "
            f"{beams.shape}; got {off.shape}"
        )
    with np.errstate(invalid="ignore"):
        means = off.reshape(len(off), -1).mean(axis=1) if has_beams else off
    level = for_each_channel("background", np.where(np.isfinite(means), means, 1))
    counts = for_each_channel("n_samples", n_samples)
    powers = level if spectrum is None else for_each_channel("spectrum", spectrum)
    n_background = np.full(len(beams), np.inf)
    if background_samples is not None:
        n_background = for_each_channel("background_samples", background_samples)
    used = np.flatnonzero((level > 0) & (counts > 0) & (powers > 0) & (n_background > 0))
    if not used.size:
        raise ValueError("no channel has a positive background, n_samples and spectrum")
    used = used[np.argsort(frequencies[used], kind="stable")]

    to_beams = (slice(None), *[None] * (beams.ndim - 1))
    scale, relative = level[used][to_beams], powers[used] / level[used]
    off = off[used] / scale if has_beams else (means / level.clip(1e-300))[used][to_beams]
    with np.errstate(invalid="ignore"):
        excess = beams[used] / scale - off
    return Observation(
        channels=used,
        frequencies=frequencies[used],
        excess=excess,
        background=off if has_beams else None,
        n_samples=counts[used],
        n_background=n_background[used],
        spectrum=relative / relative.max(),
    )


def finite_channels(seen: Observation) -> Observation:
    """Without the channels that hold a NaN or an infinity, of which it warns."""
    is_finite = np.asarray(np.isfinite(seen.excess.reshape(len(seen.excess), -1)).all(axis=1))
    if is_finite.all():
        return seen
    if not is_finite.any():
        raise ValueError("beams and background must be finite in at least one channel")
    warnings.warn(
        f"{(~is_finite).sum()} channels are not finite and are left out, the first at "
        f"{seen.frequencies[~is_finite][0]:.0f} Hz",
        stacklevel=3,
    )
    return seen.take(is_finite)
