"""Carries gains over to a recording's own antennas and frequencies."""

import warnings

import numpy as np

from gpubeam.calibration.delays import alias_period, best_delays
from gpubeam.dtypes import ComplexArray, FloatArray, IntArray

WIDEST_GAP = 4.5  # usual steps between the channels, across which gains are interpolated


def match_antennas(own: list[list[str]], n_own: int, wanted: list[str]) -> IntArray:
    """The place of each wanted antenna among those of the gains, or -1 if it has none.

    `own` holds each way in which the gains name their antennas. They are matched by name if both
    sides have names that tell the antennas apart, and otherwise in order.
    """
    usable = [names for names in own if tell_apart(names)]
    if not usable or not tell_apart(wanted):
        if n_own != len(wanted):
            raise ValueError(
                f"the gains have {n_own:,} antennas and the array {len(wanted):,}, "
                "and without names in both they cannot be matched"
            )
        if any(map(any, own)):
            cause = "the array has no names that match" if usable else "their names repeat"
            message = f"the gains name their antennas, but {cause}; they are taken in row order"
            warnings.warn(message, stacklevel=2)
        return np.arange(n_own)
    names = max(usable, key=lambda names: len(set(names) & set(wanted)))
    places = {name: place for place, name in enumerate(names)}
    missing = [name for name in wanted if name not in places]
    listed = ", ".join(map(repr, missing[:5])) + (", ..." if len(missing) > 5 else "")
    if 2 * len(missing) >= len(wanted):
        raise ValueError(f"the gains have no antennas named {listed}; their first is {names[0]!r}")
    if missing:
        warnings.warn(f"there are no gains for {listed}, which are left out", stacklevel=2)
    return np.array([places.get(name, -1) for name in wanted])


def tell_apart(names: list[str]) -> bool:
    return len(set(names)) == len(names) and all(names)


def nearest_channels(own: FloatArray, wanted: FloatArray) -> IntArray:
    """The place among `own` of the frequency that is nearest to each wanted one."""
    order = np.argsort(own)
    borders = (own[order][1:] + own[order][:-1]) / 2
    return np.asarray(order[np.searchsorted(borders, wanted)])


def match_frequencies(
    gains: ComplexArray, own: FloatArray, wanted: FloatArray, known_delays: FloatArray | None = None
) -> ComplexArray:
    """Between two channels, each input's delay is taken out and its size and phase interpolated.

    A gain that is zero in either neighbour is zero. Beyond half a step past the band, or in a gap
    of the band, there is no gain, and that is refused. The gains tell their delays only to within
    whole turns from one channel to the next; `known_delays` (pol, antenna) settle those.
    """
    order = np.argsort(own)
    own, gains = own[order], gains[order]
    step = float(np.median(np.diff(own))) if len(own) > 1 else 0.0
    upper = np.searchsorted(own, wanted).clip(0, len(own) - 1)
    lower = (upper - (own[upper] > wanted)).clip(0)
    nearest = np.where(np.abs(own[lower] - wanted) < np.abs(own[upper] - wanted), lower, upper)
    distances = np.abs(own[nearest] - wanted)
    is_same = distances <= max(1.0, 0.01 * step)
    if is_same.all():
        return np.asarray(gains[nearest])
    is_between = (lower != upper) & (own[upper] - own[lower] <= WIDEST_GAP * step)
    if (is_far := ~is_between & ~is_same & (distances > 0.501 * step)).any():
        raise ValueError(
            f"there are no gains near {wanted[is_far][0] / 1e6:.9g} MHz; their channels go from "
            f"{own[0] / 1e6:.9g} to {own[-1] / 1e6:.9g} MHz"
        )
    warnings.warn(f"the gains of {(~is_same).sum():,} channels are interpolated", stacklevel=2)
    lower, upper = (np.where(is_between & ~is_same, ends, nearest) for ends in (lower, upper))
    flat = gains.reshape(len(own), -1)
    delays = best_delays(own, np.exp(1j * np.angle(flat)) * (flat != 0))
    if known_delays is not None:  # A gain undoes its input's delay, so has the opposite one.
        period = alias_period(own)
        delays += period * np.nan_to_num(np.rint((-known_delays.ravel() - delays) / period))
    below, above = (
        flat[ends] * np.exp(2j * np.pi * np.outer(own[ends] - wanted, delays))
        for ends in (lower, upper)
    )
    gaps = np.where(lower == upper, np.inf, own[upper] - own[lower])
    share = ((wanted - own[lower]) / gaps)[:, None]
    is_known = (below != 0) & (above != 0)
    between = below * (np.where(is_known, above, 1) / np.where(is_known, below, 1)) ** share
    return np.asarray(between * is_known).reshape(len(wanted), *gains.shape[1:])
