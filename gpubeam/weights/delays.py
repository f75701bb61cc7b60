"""What a beam loses when a wave takes a good part of a sample to cross the array.

A beam gives each antenna one phase in each channel, which is right at the channel's centre. At δ
cycles a sample from there, antennas that are τ samples late add up to

    P(δ) = |mean exp(2πi δ τ)|²

of the source's power. The beam keeps the mean of P over the channel's own response. For a coarse
channel that is flat, which gives the mean over pairs of sinc(τ_a - τ_b).
"""

import numpy as np
import scipy.fft

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.weights.channels import prototype_filter

MOST_SILENT_LOSS = 0.01  # of a source's power
N_REPRESENTATIVES = 64  # delays that stand for all those of a larger array
POINTS_PER_CYCLE = 4  # of the fastest ripple in P or in the response
MOST_POINTS = 2**16
# FFT beams cover the sky, so they are judged this far from the zenith, as a direction cosine.
USUAL_REACH = 0.6


def delay_loss(delays: FloatArray, n_fine: int = 1, pfb_taps: int = 1) -> float:
    """The share of a source's power that is lost, if antennas have these delays in samples."""
    delays = _representatives(delays)
    if _loss_is_negligible(delays):
        return 0.0
    ripples = max(n_fine * pfb_taps, float(np.ptp(delays)), 16)
    per_cycle = 2 * int(min(POINTS_PER_CYCLE * ripples, MOST_POINTS) // 2)
    offsets = (np.arange(per_cycle) + 0.5) / per_cycle  # δ; P and the response are both even
    filtered = scipy.fft.fft(prototype_filter(n_fine, pfb_taps), 2 * per_cycle)[1::2]
    # A fine channel hears only what lies within the coarse one.
    n_hearing = n_fine - np.floor(offsets * n_fine + 0.5)
    response = np.abs(filtered) ** 2 * n_hearing
    kept = np.abs(np.exp(2j * np.pi * np.outer(offsets, delays)).mean(axis=1)) ** 2
    return float(1 - np.average(kept, weights=response))


def _loss_is_negligible(delays: FloatArray) -> bool:
    """Under 0.01%, by the first term for a coarse channel. So a compact array pays nothing."""
    return bool((np.pi * delays.std()) ** 2 / 3 < 1e-4)


def _representatives(delays: FloatArray) -> FloatArray:
    if delays.size <= N_REPRESENTATIVES:
        return delays.ravel()
    return np.quantile(delays, (np.arange(N_REPRESENTATIVES) + 0.5) / N_REPRESENTATIVES)


def geometric_delays(positions: FloatArray, offsets: FloatArray | None) -> FloatArray:
    """(antenna,) seconds, toward that one of the offsets (n, 3) for which they spread the most.

    An offset is a direction, less the phase centre if there is one. None stands for FFT beams.
    """
    centred = positions - positions.mean(axis=0)
    spread = centred.T @ centred
    if offsets is None:
        _, axes = np.linalg.eigh(spread[:2, :2])
        deepest = np.append(USUAL_REACH * axes[:, -1], 0)
    else:
        deepest = offsets[((offsets @ spread) * offsets).sum(axis=1).argmax()]
    return np.asarray(-centred @ deepest / SPEED_OF_LIGHT)
