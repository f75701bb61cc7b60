"""Gains as a job applies them: matched to its antennas and channels, weighted, and checked."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.calibration.gains import Calibration, read_gains
from gpubeam.calibration.within import (
    DelayedGains,
    FineRows,
    GainsWithin,
    find_fine_rows,
    split_rows,
)
from gpubeam.checks import broadcast
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.io.recordings.recording import Recording
from gpubeam.pipeline.settings import name_of
from gpubeam.weights.channels import sampled_width, signed_width
from gpubeam.weights.delays import MOST_SILENT_LOSS, delay_loss

# Times the upper quartile of its channel, above which one input drowns the others. A gain that
# `calibrate` has solved may rightly make up for a weak input, but hardly for one 40 dB down.
WILD_GAIN, WILD_SOLVED_GAIN = 10.0, 100.0
DROWNING_NOISE = 6.25  # times the median; an input that is 0.4 as sensitive as the others


class AppliedGains(NamedTuple):
    values: ComplexArray  # (channel, pol, antenna), to multiply the samples
    weights: FloatArray | None  # the same shape: those within `values`, if the inputs are weighted
    phase_error: FloatArray | None  # (channel, pol) radians rms, if it is known
    doubt: str | None = None  # why no position can be trusted with them
    within: GainsWithin | None = None  # if the gains say how they change across a channel
    phase_centre: tuple[float, float] | None = None  # of the samples that they were solved from


def load_gains(
    given: Path | Calibration,
    recording: Recording,
    names: list[str] | None,
    labels: Sequence[list[str]],
    *,
    is_weighted: bool,
) -> AppliedGains:
    """The gains for a recording whose antennas have these names. A plain array is taken as it is.

    `labels` are the columns of a table that had no column of names, and any of which may be one.
    """
    name, layout = name_of("gains", given), recording.layout
    calibration = read_gains(given, mjd=recording.start_mjd) if isinstance(given, Path) else given
    if calibration.frequencies is None:
        return _load_plain(name, calibration, recording)

    n_pol = calibration.gains.shape[1]
    if n_pol != layout.n_pol:
        raise ValueError(f"{name}: it has {n_pol} polarizations, and the recording {layout.n_pol}")
    if labels:
        names = _column_of_names(calibration, labels)
    band = recording.frequencies
    rows = find_fine_rows(calibration.frequencies, band, abs(_width_of(recording)))
    if rows is not None:
        used, places = np.unique(rows.places, return_inverse=True)
        band = calibration.frequencies[used]
        rows = replace(rows, places=places.reshape(rows.places.shape))
    try:
        matched = calibration._with_trusted_delays().matched(
            band, names or [""] * layout.n_antennas
        )
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    _warn_of_verdicts(name, matched)
    _warn_of_sizes(name, matched.gains, WILD_GAIN if matched.noise is None else WILD_SOLVED_GAIN)
    applied = _weigh(matched, is_weighted)._replace(phase_centre=calibration.phase_centre)
    if rows is not None:
        return _gather(applied, rows)
    return applied._replace(within=_along_delays(matched, applied.values, recording.sample_time))


def _width_of(recording: Recording) -> float:
    return recording.channel_width or 1 / recording.sample_time


def _load_plain(name: str, calibration: Calibration, recording: Recording) -> AppliedGains:
    n_channels, n_pol, n_antennas = recording.layout.sizes.values()
    has_fine_rows = calibration._has_rows_within(n_channels)
    n_rows = len(calibration.gains) if has_fine_rows else n_channels
    shape = (n_rows, n_pol, n_antennas)
    values = broadcast(name, calibration.gains, shape, "(channel, pol, antenna)")
    _warn_of_sizes(name, calibration.gains, WILD_GAIN)
    if not has_fine_rows:
        return AppliedGains(values, None, None)
    width = signed_width(recording.frequencies, _width_of(recording))
    within = split_rows(values, n_channels, sampled_width(width, recording.sample_time))
    return AppliedGains(within.values, None, None, within=within)


def _weigh(matched: Calibration, is_weighted: bool) -> AppliedGains:
    applied = AppliedGains(matched.gains, None, matched.phase_error, _doubt_of(matched))
    if matched.noise is None:
        return applied
    if is_weighted:
        weights = matched.weights
        return applied._replace(values=matched.gains * weights, weights=weights)
    return applied._replace(values=_without_weights(matched.gains, matched.noise))


def _along_delays(
    matched: Calibration, values: ComplexArray, sample_time: float
) -> DelayedGains | None:
    """Gains of format 1, which know no noise, keep their beams unless those plainly lose signal."""
    delays = matched._cables()
    if not delays.any():
        return None
    is_of_format_1 = matched.noise is None
    if is_of_format_1 and max(map(delay_loss, delays / sample_time)) <= MOST_SILENT_LOSS:
        return None
    return DelayedGains(values, delays)


def _gather(fine: AppliedGains, rows: FineRows) -> AppliedGains:
    """Gains for each channel, from those of a finer table."""
    within = rows.gains(fine.values)
    is_live = within.table != 0
    weights = phase_error = None
    if fine.weights is not None:
        weights = rows.gather(fine.weights).sum(axis=1) / is_live.sum(axis=1).clip(1)
    if fine.phase_error is not None:
        is_used = is_live.any(axis=3)
        variance = np.sum(rows.gather(fine.phase_error) ** 2, axis=1, where=is_used)
        phase_error = np.sqrt(variance) / is_used.sum(axis=1).clip(1)
    return fine._replace(
        values=within.values, weights=weights, phase_error=phase_error, within=within
    )


def _without_weights(gains: ComplexArray, noise: FloatArray) -> ComplexArray:
    """Makes all inputs respond alike, and leaves out those whose noise would drown the rest."""
    rising = np.sort(np.where(gains == 0, np.inf, noise), axis=2)
    n_live = np.count_nonzero(gains, axis=2, keepdims=True)
    usual = np.take_along_axis(rising, n_live // 2, axis=2)  # the median of the live inputs
    is_kept = noise <= DROWNING_NOISE * usual
    mean_noise = (noise * is_kept).mean(axis=2, keepdims=True)
    return np.asarray(gains * is_kept / np.sqrt(mean_noise.clip(1e-300)))


def _column_of_names(calibration: Calibration, labels: Sequence[list[str]]) -> list[str] | None:
    """The column that has most of the gains' names, if one has over half."""
    known = {name for names in calibration._namings for name in names}
    best = max(labels, key=lambda column: len(known.intersection(column)))
    return best if 2 * len(known.intersection(best)) > len(best) else None


def _warn_of_verdicts(name: str, calibration: Calibration) -> None:
    is_bad = ~calibration.converged & calibration.gains.any(axis=2)
    if is_bad.any():
        warnings.warn(
            f"{name}: {is_bad.sum():,} of {is_bad.size:,} solutions are used though they did not "
            f"converge or fit ({calibration.message})",
            stacklevel=2,
        )


def _doubt_of(calibration: Calibration) -> str | None:
    """Gains that are wrong in most channels can turn a burst into a good one somewhere else."""
    is_used = calibration.gains.any(axis=2)
    if 2 * np.sum(is_used & ~calibration.converged) <= is_used.sum():
        return None
    return (
        f"most of the gains did not converge or fit ({calibration.message}), so the burst may be "
        "anywhere; calibrate again"
    )


def _warn_of_sizes(name: str, gains: ComplexArray, wild: float) -> None:
    sizes = np.abs(gains)
    if not sizes.any():
        warnings.warn(f"{name}: every gain is zero, so all samples are masked", stacklevel=2)
        return
    falling = -np.sort(-sizes, axis=2)
    n_live = np.count_nonzero(sizes, axis=2, keepdims=True)
    places = np.minimum(np.maximum(n_live // 4, 1), np.maximum(n_live - 1, 0))
    usual = np.take_along_axis(falling, places, axis=2)
    ratios = sizes / np.where(usual > 0, usual, np.inf)
    if ratios.max() > wild:
        channel, pol, antenna = np.unravel_index(ratios.argmax(), ratios.shape)
        warnings.warn(
            f"{name}: the gain of antenna {antenna}, pol {pol}, channel {channel} is "
            f"{ratios.max():.3g} times the usual, and its noise may drown the other inputs",
            stacklevel=2,
        )
