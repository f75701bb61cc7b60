"""Judges what one phase for each channel would lose, and chooses finer channels that mend it.

Powers of fine channels, each steered at its own frequency, are averaged again into the channels
and the rows that were asked for.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpubeam.calibration.within import DelayedGains
from gpubeam.checks import MAX_CHANNELS
from gpubeam.dtypes import FloatArray
from gpubeam.engine.beamformer import MAX_UPCHANNELIZE
from gpubeam.geometry.grid import is_smooth
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.pointing import Pointer
from gpubeam.pipeline.settings import BeamSettings
from gpubeam.weights.delays import MOST_SILENT_LOSS, delay_loss, geometric_delays

MOST_WEIGHT_BYTES = 2**31  # for all the fine channels that the user did not ask for
NEGLIGIBLE_LOSS = 0.001
POWERS_OF_TWO = [2**k for k in range(MAX_UPCHANNELIZE.bit_length())]


class InputDelays(NamedTuple):
    """In samples, for each live input."""

    geometric: FloatArray  # toward the direction in which they spread the most
    cables: FloatArray

    def loss(self, n_fine: int = 1, pfb_taps: int = 1) -> float:
        """The cables may add to the geometry, or take from it as much in another direction."""
        both = self.geometric + self.cables, self.geometric - self.cables
        return max(delay_loss(delays, n_fine, pfb_taps) for delays in both)

    def of_cables(self) -> "InputDelays":
        return self._replace(geometric=np.zeros_like(self.geometric))

    def of_geometry(self) -> "InputDelays":
        return self._replace(cables=np.zeros_like(self.cables))


def find_delays(source: Input, pointer: Pointer | None) -> InputDelays:
    """They are for the whole band, so that every rank makes the same choice."""
    layout = source.recording.layout
    shape = layout.n_pol, layout.n_antennas
    is_live = np.ones(shape, bool)
    if source.gains is not None and source.gains.any():
        is_live = np.asarray(source.gains.any(axis=0))
    offsets = None if pointer is None else pointer.likely_offsets()
    if pointer is None and source.phase_centre is not None:
        offsets = np.zeros((1, 3))  # Dishes see little but the sky around their phase centre.
    positions = source.antennas.positions[np.nonzero(is_live)[1]]
    cables = np.zeros(shape) if source.gains_within is None else source.gains_within.delays
    sample_time = source.recording.sample_time
    return InputDelays(
        geometric_delays(positions, offsets) / sample_time, cables[is_live] / sample_time
    )


def has_short_cables(source: Input) -> bool:
    """Whether the gains change across a channel only by delays that are too short to matter."""
    within = source.gains_within
    if not isinstance(within, DelayedGains):
        return False
    return delay_loss(within.delays / source.recording.sample_time) < NEGLIGIBLE_LOSS


class FineChannels(NamedTuple):
    factor: int  # fine channels in each of those that were asked for; 1 if none are needed
    are_averaged_first: bool  # before they are steered, which is cheaper
    loss: float  # of a source's power, that remains
    cure: str  # for that


def choose_fine_channels(
    source: Input, settings: BeamSettings, pointer: Pointer | None, pointings_per_row: int
) -> FineChannels:
    """The fewest that leave a small loss, or else as many as there can be."""
    delays = find_delays(source, pointer)
    n_fine = settings.upchannelize
    # Where fine channels are not steered one by one, they can only take out the cables.
    is_steered = pointer is not None and not (
        settings.average_first and settings.channel_average > 1
    )
    curable = delays if is_steered else delays.of_cables()
    # Finer channels would move a filter bank's rows, and would need other baseline weights.
    can_be_finer = settings.pfb_taps == 1 and settings.baseline_weights is None

    loss = delays.loss(n_fine, settings.pfb_taps)
    cure = f"a larger {option('upchannelize')} would keep more"
    if not settings.true_delays:
        cure = f"leave out {option('true_delays', False)}"
    if not (settings.true_delays and can_be_finer and curable.loss(n_fine) > MOST_SILENT_LOSS):
        return FineChannels(1, settings.average_first, loss, cure)

    # Averaging first would also join the user's own channels, if several make an output.
    geometric_loss = delays.of_geometry().loss(n_fine)
    needs_no_steering = geometric_loss < NEGLIGIBLE_LOSS and settings.channel_average == 1
    are_averaged_first = needs_no_steering or not is_steered
    n_steered = 0 if pointer is None or are_averaged_first else len(pointer.targets)
    largest = _largest_factor(source, settings, n_steered)
    per_pointing = settings.time_average // pointings_per_row
    factors = [factor for factor in range(1, largest + 1) if per_pointing % factor == 0]
    factor = _smallest_enough(factors, curable, n_fine) or factors[-1]

    loss = delays.loss(factor * n_fine)
    if is_steered or geometric_loss <= loss:
        wanted = _smallest_enough(POWERS_OF_TWO, curable, n_fine) or MAX_UPCHANNELIZE
        cure = _how_to_get(wanted, largest, settings, pointings_per_row)
    else:
        loss = geometric_loss
    return FineChannels(factor, are_averaged_first, loss, cure)


def _how_to_get(wanted: int, largest: int, settings: BeamSettings, pointings_per_row: int) -> str:
    """What would let a job have so many fine channels in each."""
    if wanted > largest:
        return f"use fewer {option('directions')}, or fewer channels at a time"
    if pointings_per_row > 1 and settings.pointing_interval is not None:
        return f"make {option('pointing_interval')} as long as a row"
    return f"make {option('time_average')} a multiple of {wanted * pointings_per_row}"


def _smallest_enough(factors: Sequence[int], delays: InputDelays, n_fine: int) -> int | None:
    """Among rising factors, the first that leaves a small loss. It prefers a quick FFT."""
    for choices in (list(filter(is_smooth, factors)), factors):
        place = bisect_left(
            choices, True, key=lambda factor: delays.loss(factor * n_fine) <= MOST_SILENT_LOSS
        )
        if place < len(choices):
            return choices[place]
    return None


def _largest_factor(source: Input, settings: BeamSettings, n_beams: int) -> int:
    """That the engine's limits allow, and memory for weights toward so many beams."""
    array = source.antennas.array
    n_channels = source.recording.layout.n_channels * settings.upchannelize
    bytes_per_beam = 8 * sum(array.shape)
    if source.antennas.why_no_lattice is not None:
        bytes_per_beam = 8 * array.n_antennas
    by_memory = MOST_WEIGHT_BYTES // max(1, n_channels * n_beams * bytes_per_beam)
    by_limits = min(MAX_UPCHANNELIZE // settings.upchannelize, MAX_CHANNELS // n_channels)
    return max(1, min(by_memory, by_limits))
