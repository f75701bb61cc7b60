"""Tells a bright pulse from the sky from a transmitter on the ground, by its wavefront.

The pulse's phases across the array's core are compared with plane waves from all over the sky,
from the horizon, and from each beam. The measure is the coherence: the share of the pulse's
power that a beam of the core would collect, which is 1 for the right direction.
"""

import math
from functools import lru_cache

import numpy as np

from gpubeam.backends.cpu.flagging.waves import Wave
from gpubeam.backends.flagging import rules
from gpubeam.backends.flagging.watch import Cores
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.directions import with_up


def is_from_the_sky(wave: Wave, core: Cores, beams: FloatArray | None) -> bool:
    """Whether to keep a pulse that is this wave on one channel and polarization's core.

    On a lattice, a direction in the sky may have an alias on the horizon. Then the pulse is
    kept if one of the `beams` sees it. With no beams given, the whole sky is wanted.
    """
    n_antennas = wave.n_antennas
    if n_antennas < 2:
        return False
    # So scaled that a beam in the right direction adds them up to 1.
    phasors = (np.sign(wave.vector) * core.gain_phasors / n_antennas).astype(np.complex64)
    sky_weights, horizon_weights = _trial_weights(
        core.offsets.tobytes(), tuple(core.steps), tuple(core.n_trials)
    )
    on_sky = _coherence(sky_weights, phasors)
    on_horizon = _coherence(horizon_weights, phasors)
    if _is_curved(phasors * sky_weights[on_sky.argmax()], core.curves, n_antennas):
        return False
    if beams is not None and len(beams):
        in_beams = _coherence(_weights(core.offsets, beams), phasors)
        is_as_good = in_beams.max() > on_horizon.max() - rules.SAME_FIT
        if is_as_good and _is_plane_wave(in_beams, n_antennas):
            return True
    odds_on_horizon = _likelihood(on_horizon) / _likelihood(on_sky)
    highest_odds = rules.CLEAR_ODDS if beams is None else 1 / rules.CLEAR_ODDS
    return odds_on_horizon < highest_odds and _is_plane_wave(on_sky, n_antennas)


def _coherence(weights: ComplexArray, phasors: ComplexArray) -> FloatArray:
    return np.asarray(np.abs(weights @ phasors) ** 2, float)


def _likelihood(coherences: FloatArray) -> float:
    """That of a whole region, in which all the trial directions are equally likely."""
    return float(np.exp(rules.SHARPNESS * coherences).mean())


def _is_plane_wave(coherences: FloatArray, n_antennas: int) -> bool:
    """Whether the best of these trials is high, and higher than so many reach by chance."""
    by_chance = 1 - (rules.CHANCE / len(coherences)) ** (1 / (n_antennas - 1))
    return bool(coherences.max() > np.clip(by_chance, rules.LEAST_COHERENCE, rules.MOST_COHERENCE))


def _is_curved(aligned: ComplexArray, curves: FloatArray, n_antennas: int) -> bool:
    """Whether what the best plane wave leaves is mostly a curve, as from a source close by."""
    if n_antennas < rules.FEWEST_FOR_CURVE:
        return False
    phases = np.where(aligned == 0, 0, np.angle(aligned * aligned.sum().conjugate()))
    explained = (curves @ phases) ** 2

    def variance_about(n_terms: int) -> float:
        return float(phases @ phases - explained[:n_terms].sum()) / (n_antennas - n_terms)

    about_plane = variance_about(rules.PLANE_TERMS)
    about_curve = variance_about(rules.CURVE_TERMS)
    return about_plane > rules.CURVE_GAIN * about_curve + rules.LEAST_CURVE**2


@lru_cache(maxsize=2)  # A channel's pulses are judged one after another.
def _trial_weights(
    packed_offsets: bytes, steps: tuple[float, float], n_trials: tuple[int, int, int, int]
) -> tuple[ComplexArray, ComplexArray]:
    """(direction, antenna) weights of beams that cover the sky, and of others on the horizon."""
    offsets = np.frombuffer(packed_offsets, np.float32).reshape(-1, 3)
    on_sky = _sky_trials(steps, n_trials[:2])
    on_horizon = _horizon_trials(*n_trials[2:])
    return _weights(offsets, on_sky), _weights(offsets, on_horizon)


def _sky_trials(steps: tuple[float, float], counts: tuple[int, int]) -> FloatArray:
    """A grid about the zenith, with so many of these steps to the east and the north."""
    axes = [step * np.arange(-count, count + 1) for step, count in zip(steps, counts, strict=True)]
    cosines = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return with_up(cosines[np.hypot(*cosines.T) < rules.HORIZON])


def _horizon_trials(n_azimuths: int, n_rings: int) -> FloatArray:
    azimuths = np.linspace(0, 2 * math.pi, n_azimuths, endpoint=False)
    circle = np.column_stack([np.sin(azimuths), np.cos(azimuths)])
    radii = np.linspace(1, rules.HORIZON, n_rings, endpoint=False)
    return with_up(np.multiply.outer(radii, circle).reshape(-1, 2))


def _weights(offsets: FloatArray, directions: FloatArray) -> ComplexArray:
    """For offsets in wavelengths. They are in single precision, in which sines are much quicker."""
    turns = directions @ offsets.T
    angles = (2 * math.pi * (np.rint(turns) - turns)).astype(np.float32)
    weights = np.empty(angles.shape, np.complex64)
    weights.real = np.cos(angles)
    weights.imag = np.sin(angles)
    return weights
