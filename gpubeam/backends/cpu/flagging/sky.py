"""Tells a bright pulse from the sky from a transmitter on the ground, by its wavefront.

The pulse's phases across the array's core are compared with plane waves from all over the sky,
from the horizon, and from each beam. The measure is the coherence: the share of the pulse's
power that a beam of the core would collect, which is 1 for the right direction.
"""

import math
from functools import lru_cache

import numpy as np

from gpubeam.dtypes import ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, path_turns
from gpubeam.geometry.directions import with_up

N_CORE = 32  # antennas near the centre, whose wide beam needs few trial directions
HORIZON = math.cos(math.radians(8))  # A direction whose cosines are longer is on the horizon.
PHASE_STEP = 0.25  # radians rms over the core, from one trial direction to the next
WIDEST_STEP = 0.04  # in direction cosines
MOST_STEPS = 128  # from the zenith to the edge of the trials; a lattice's sky repeats before that
MOST_AZIMUTHS, MOST_RINGS = 8192, 4
# A plane wave must reach a coherence in this range, which allows phase errors of 0.7 to 0.3 rad.
LEAST_COHERENCE, MOST_COHERENCE = 0.6, 0.9
CHANCE = 0.01  # that random phases pass for a plane wave
SAME_FIT = 0.1  # Coherences that differ by less are equally good.
SHARPNESS = 30.0  # the log likelihood that a unit of coherence is worth
# A wavefront is curved if a curve fits so many times better than a plane, and it has so many
# radians rms.
CURVE_GAIN, LEAST_CURVE, FEWEST_FOR_CURVE = 2.0, 0.15, 16
CLEAR_ODDS = 3.0  # for the horizon against the sky, or the other way


class Wavefronts:
    """Judges pulses on an array with these (antenna, 3) positions."""

    def __init__(self, positions: FloatArray, frequencies: FloatArray) -> None:
        self._positions = positions
        self._frequencies = frequencies

    def core(self, candidates: IntArray) -> IntArray:
        """Those of these antennas that are nearest to their central one."""
        places = self._positions[candidates]
        centre = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
        nearest = np.argsort(np.linalg.norm(places - centre, axis=1), kind="stable")
        return np.asarray(candidates[nearest[:N_CORE]])

    def is_from_the_sky(
        self, phasors: ComplexArray, core: IntArray, channel: int, beams: FloatArray | None
    ) -> bool:
        """Whether a pulse with these calibrated unit phasors on the core should be kept.

        On a lattice, a direction in the sky may have an alias on the horizon. Then the pulse is
        kept if one of the `beams` sees it. With no beams given, the whole sky is wanted.
        """
        offsets = self._positions[core] - self._positions[core].mean(axis=0)
        frequency = float(self._frequencies[channel])
        sky_weights, horizon_weights = _trial_weights(offsets.tobytes(), frequency)
        on_sky, on_horizon = _coherence(sky_weights, phasors), _coherence(horizon_weights, phasors)
        if _is_curved(phasors * sky_weights[on_sky.argmax()], offsets):
            return False
        if beams is not None:
            raised = beams[(beams[:, 2] > 0) & (np.hypot(*beams[:, :2].T) < HORIZON)]
            in_beams = _coherence(_weights(offsets, frequency, raised), phasors)
            is_as_good = in_beams.max(initial=0) > on_horizon.max() - SAME_FIT
            if is_as_good and _is_plane_wave(in_beams, len(core)):
                return True
        odds_on_horizon = _likelihood(on_horizon) / _likelihood(on_sky)
        highest_odds = CLEAR_ODDS if beams is None else 1 / CLEAR_ODDS
        return odds_on_horizon < highest_odds and _is_plane_wave(on_sky, len(core))


def _coherence(weights: ComplexArray, phasors: ComplexArray) -> FloatArray:
    return np.asarray(np.abs(weights @ phasors.astype(np.complex64) / len(phasors)) ** 2, float)


def _likelihood(coherences: FloatArray) -> float:
    """That of a whole region, in which all the trial directions are equally likely."""
    return float(np.exp(SHARPNESS * coherences).mean())


def _is_plane_wave(coherences: FloatArray, n_antennas: int) -> bool:
    """Whether the best of these trials is high, and higher than so many reach by chance."""
    if len(coherences) == 0 or n_antennas < 2:
        return False
    by_chance = 1 - (CHANCE / len(coherences)) ** (1 / (n_antennas - 1))
    return bool(coherences.max() > np.clip(by_chance, LEAST_COHERENCE, MOST_COHERENCE))


def _is_curved(aligned: ComplexArray, offsets: FloatArray) -> bool:
    """Whether what the best plane wave leaves is mostly a curve, as from a source close by."""
    if len(aligned) < FEWEST_FOR_CURVE:
        return False
    phases = np.angle(aligned * aligned.sum().conjugate())
    east, north = offsets[:, 0], offsets[:, 1]
    terms = np.column_stack([np.ones(len(east)), east, north, east**2, east * north, north**2])

    def variance_about(design: FloatArray) -> float:
        left = phases - design @ np.linalg.lstsq(design, phases)[0]
        return float(left @ left / (len(phases) - design.shape[1]))

    about_plane, about_curve = variance_about(terms[:, :3]), variance_about(terms)
    return about_plane > CURVE_GAIN * about_curve + LEAST_CURVE**2


@lru_cache(maxsize=2)  # A channel's pulses are judged one after another.
def _trial_weights(packed_offsets: bytes, frequency: float) -> tuple[ComplexArray, ComplexArray]:
    """(direction, antenna) weights of beams that cover the sky, and of others on the horizon."""
    offsets = np.frombuffer(packed_offsets).reshape(-1, 3)
    spreads = 2 * math.pi * frequency / SPEED_OF_LIGHT * offsets.std(axis=0)
    steps = PHASE_STEP / np.hypot(spreads[:2], spreads[2]).clip(PHASE_STEP / WIDEST_STEP)
    return (
        _weights(offsets, frequency, _sky_trials(steps)),
        _weights(offsets, frequency, _horizon_trials(steps.min())),
    )


def _sky_trials(steps: FloatArray) -> FloatArray:
    """A grid about the zenith, with these steps to the east and the north."""
    counts = np.minimum(1 // steps, MOST_STEPS)
    axes = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    cosines = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return with_up(cosines[np.hypot(*cosines.T) < HORIZON])


def _horizon_trials(step: float) -> FloatArray:
    n_azimuths = min(math.ceil(2 * math.pi / step), MOST_AZIMUTHS)
    n_rings = min(math.ceil((1 - HORIZON) / step), MOST_RINGS)
    azimuths = np.linspace(0, 2 * math.pi, n_azimuths, endpoint=False)
    circle = np.column_stack([np.sin(azimuths), np.cos(azimuths)])
    radii = np.linspace(1, HORIZON, n_rings, endpoint=False)
    return with_up(np.multiply.outer(radii, circle).reshape(-1, 2))


def _weights(offsets: FloatArray, frequency: float, directions: FloatArray) -> ComplexArray:
    """In single precision, in which sines are much quicker."""
    turns = path_turns(offsets, frequency, directions)
    angles = (2 * math.pi * (np.rint(turns) - turns)).astype(np.float32)
    weights = np.empty(angles.shape, np.complex64)
    weights.real = np.cos(angles)
    weights.imag = np.sin(angles)
    return weights
