"""Which inputs a flagger looks at, and for what. It is worked out once for each set of gains."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpubeam.backends.flagging import rules
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT

NO_ANTENNA = -1  # fills the end of a list of antennas
PHASE_STEP = 0.25  # radians rms over the core, from one trial direction to the next
WIDEST_STEP = 0.04  # in direction cosines
MOST_STEPS = 128  # from the zenith to the edge of the trials; a lattice's sky repeats before that
MOST_AZIMUTHS = 8192
MOST_RINGS = 4
SMALLEST_TERM = 1e-9  # of a term of a curve, that earlier terms must leave for it to count as new


class Geometry(NamedTuple):
    positions: FloatArray  # (antenna, 3) metres
    frequencies: FloatArray  # (channel,) Hz


class Cores(NamedTuple):
    """The live antennas nearest to the centre, on which a pulse's direction is found.

    Every array begins with the axes (channel, pol), and is zero where there is no antenna.
    """

    antennas: IntArray  # int32 (N_CORE,), filled up with NO_ANTENNA
    offsets: FloatArray  # float32 (N_CORE, 3) wavelengths from their mean
    gain_phasors: ComplexArray  # complex64 (N_CORE,)
    # Float32 (CURVE_TERMS, N_CORE). The rows are orthonormal or zero, and the first span a plane.
    curves: FloatArray
    steps: FloatArray  # float32 (2,) between trial directions, to the east and the north
    # Int32 (4,): steps from the zenith to the east and the north; the horizon's azimuths and rings.
    n_trials: IntArray


@dataclass(frozen=True, eq=False)
class Watch:
    """The first axis of `live` and `spread` has length 1 if all channels share their gains."""

    live: BoolArray  # (channel, pol, antenna) true where the gain is not zero
    spread: IntArray  # int32 (channel, pol, 2 N_SPREAD) live antennas from all over the array
    cores: Cores | None  # None without a geometry


def make_watch(gains: ComplexArray, geometry: Geometry | None) -> Watch:
    """`gains` is (channel or 1, pol, antenna)."""
    live = gains != 0
    candidates, choice = _distinct_sets(live)
    spreads = [_spread(antennas) for antennas in candidates]
    cores = None if geometry is None else _make_cores(gains, candidates, choice, geometry)
    return Watch(live, np.array(spreads)[choice], cores)


def raised(directions: FloatArray) -> FloatArray:
    """Those that are clear of the horizon."""
    is_raised = (directions[:, 2] > 0) & (np.hypot(*directions[:, :2].T) < rules.HORIZON)
    return np.asarray(directions[is_raised], np.float32)


def _distinct_sets(live: BoolArray) -> tuple[list[IntArray], IntArray]:
    """The sets of live antennas that occur, and the number of each (channel, pol)'s set."""
    numbers: dict[bytes, int] = {}
    rows = live.reshape(-1, live.shape[2])
    choice = [numbers.setdefault(row.tobytes(), len(numbers)) for row in rows]
    sets: list[IntArray] = [np.flatnonzero(np.frombuffer(row, bool)) for row in numbers]
    return sets, np.reshape(choice, live.shape[:2])


def _filled(values: AnyArray, length: int, filler: int = 0) -> AnyArray:
    """Lengthens the first axis."""
    result = np.full((length, *values.shape[1:]), filler, values.dtype)
    result[: len(values)] = values
    return result


def _spread(antennas: IntArray) -> IntArray:
    step = max(1, len(antennas) // rules.N_SPREAD)
    return _filled(antennas[::step].astype(np.int32), 2 * rules.N_SPREAD, NO_ANTENNA)


class _Core(NamedTuple):
    """One set of live antennas' core. The arrays are those of `Cores`, but in metres."""

    antennas: IntArray
    offsets: FloatArray
    curves: FloatArray
    extents: FloatArray  # (2,) rms to the east and the north, each with that of the heights


def _make_cores(
    gains: ComplexArray, candidates: list[IntArray], choice: IntArray, geometry: Geometry
) -> Cores:
    n_channels = len(geometry.frequencies)
    choice = np.broadcast_to(choice, (n_channels, choice.shape[1]))
    distinct = [_find_core(antennas, geometry.positions) for antennas in candidates]
    cores = _Core(*(np.array(field)[choice] for field in zip(*distinct, strict=True)))

    own_gains = np.take_along_axis(gains, cores.antennas, axis=2)
    gain_phasors = np.exp(1j * np.angle(own_gains)) * (cores.antennas != NO_ANTENNA)
    per_metre = geometry.frequencies[:, None, None] / SPEED_OF_LIGHT
    radians_per_cosine = 2 * math.pi * per_metre * cores.extents
    steps = PHASE_STEP / radians_per_cosine.clip(PHASE_STEP / WIDEST_STEP)
    return Cores(
        antennas=cores.antennas,
        offsets=(cores.offsets * per_metre[..., None]).astype(np.float32),
        gain_phasors=gain_phasors.astype(np.complex64),
        curves=cores.curves.astype(np.float32),
        steps=steps.astype(np.float32),
        n_trials=_count_trials(steps),
    )


def _count_trials(steps: FloatArray) -> IntArray:
    finest = steps.min(axis=2, keepdims=True)
    n_steps = np.minimum(1 // steps, MOST_STEPS)
    n_azimuths = np.minimum(np.ceil(2 * math.pi / finest), MOST_AZIMUTHS)
    n_rings = np.minimum(np.ceil((1 - rules.HORIZON) / finest), MOST_RINGS)
    return np.asarray(np.concatenate([n_steps, n_azimuths, n_rings], axis=2), np.int32)


def _find_core(candidates: IntArray, positions: FloatArray) -> _Core:
    """Those of these antennas that are nearest to their central one."""
    core = candidates
    offsets = np.zeros((1, 3))
    if len(candidates):
        places = positions[candidates]
        centre = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
        nearest = np.argsort(np.linalg.norm(places - centre, axis=1), kind="stable")
        core = candidates[nearest[: rules.N_CORE]]
        offsets = positions[core] - positions[core].mean(axis=0)
    extents = offsets.std(axis=0)
    return _Core(
        antennas=_filled(core.astype(np.int32), rules.N_CORE, NO_ANTENNA),
        offsets=_filled(offsets, rules.N_CORE),
        curves=_filled(_orthonormal_curves(offsets).T, rules.N_CORE).T,
        extents=np.hypot(extents[:2], extents[2]),
    )


def _orthonormal_curves(offsets: FloatArray) -> FloatArray:
    """By Gram-Schmidt, which keeps their order. On a line some terms add nothing, and stay zero."""
    east, north = offsets[:, :2].T / (np.abs(offsets).max() or 1)
    terms = [np.ones(len(east)), east, north, east**2, east * north, north**2]
    curves = np.zeros((rules.CURVE_TERMS, len(east)))
    for number, term in enumerate(terms):
        new_part = term - curves @ term @ curves
        size = np.linalg.norm(new_part)
        if size > SMALLEST_TERM:
            curves[number] = new_part / size
    return curves
