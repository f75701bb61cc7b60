"""Gains for every channel and input, with a verdict on each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.calibration.delays import fit_delays
from gpubeam.calibration.fitting import GainFit, whiten
from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.known_sources import SourceSolver
from gpubeam.calibration.redundancy import RedundantSolver
from gpubeam.checks import (
    MAX_MATRIX,
    as_choice,
    as_frequencies,
    as_host,
    as_positive,
    broadcast,
    check_limit,
)
from gpubeam.choices import CALIBRATION_METHODS
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray
from gpubeam.geometry.array import AntennaArray, as_positions
from gpubeam.geometry.directions import as_directions
from gpubeam.io.tables.vectors import AntennaTable
from gpubeam.names import option
from gpubeam.threads import share_work, usable_cores

MAX_SOURCES = 32
DEAD = 0.4  # of the median response to the sky, over the input's own noise
# An input is hot with this many times the median power, and less than this share of the response.
HOT = ((2.5, 0.6), (20.0, np.inf))

Solver = SourceSolver | RedundantSolver


def calibrate(
    array: AntennaArray | ArrayLike,
    frequencies: ArrayLike,
    visibilities: ArrayLike,
    *,
    n_samples: ArrayLike,
    sources: ArrayLike | None = None,
    method: str = "sources",
) -> Calibration:
    """Solves each channel and polarization alone for the gains that undo the receivers.

    The gains' geometric mean size is 1 in each. Their common phase follows the fitted delays, and
    the phase between the two polarizations stays unknown.

    Parameters
    ----------
    array : AntennaArray, AntennaTable or (n_antennas, 3) metres
    frequencies : (channel,) Hz
    visibilities : (channel, pol, n_antennas, n_antennas)
        One time step from `Correlator`, autocorrelations included.
    n_samples : number or (channel,)
        How many samples each averages.
    sources : (n_sources, 2) or (n_sources, 3)
        The directions of the bright sources. Their fluxes are fitted.
    method
        "sources" fits them to the visibilities. "redundant" needs a lattice and no model of the
        sky, and uses `sources` only to fix where the beams point.
    """
    solver, hertz = make_solver(array, sources, method), as_frequencies(frequencies)
    matrices, n = as_host("visibilities", visibilities), len(as_positions(array))
    if matrices.dtype.kind not in "fc":
        raise TypeError(f"visibilities must be complex, got {matrices.dtype}")
    if matrices.shape not in ((len(hertz), n_pol, n, n) for n_pol in (1, 2)):
        raise ValueError(
            f"visibilities must have shape (channel={len(hertz)}, pol, {n}, {n}), "
            f"got {matrices.shape}"
        )
    counts = broadcast(
        "n_samples", as_positive("n_samples", n_samples, or_zero=True), hertz.shape, "(channel,)"
    )
    problem = BandProblem(
        solver, hertz, matrices.__getitem__, counts, matrices.shape[1:3], usable_cores()
    )
    calibration = solve_band(problem, has_sources=sources is not None)
    return replace(
        calibration, antenna_names=array.names if isinstance(array, AntennaTable) else None
    )


def make_solver(array: AntennaArray | ArrayLike, sources: ArrayLike | None, method: str) -> Solver:
    positions = as_positions(array)
    check_limit("the number of antennas in an n × n matrix", len(positions), MAX_MATRIX)
    directions = None if sources is None else as_directions(sources, "sources")
    check_limit("the number of sources", 0 if directions is None else len(directions), MAX_SOURCES)
    if as_choice("method", method, CALIBRATION_METHODS) == "redundant":
        lattice = array if isinstance(array, AntennaArray) else AntennaArray.from_positions(array)
        return RedundantSolver(lattice, directions)
    if directions is None:
        raise ValueError(f"{option('method', method)} needs {option('sources')}")
    if len(positions) < 3:
        raise ValueError(f"calibration needs three or more antennas, got {len(positions)}")
    return SourceSolver(positions, directions)


@dataclass(frozen=True, eq=False)
class BandProblem:
    solver: Solver
    frequencies: FloatArray
    read: Callable[[slice], ComplexArray]  # some channels' visibilities
    n_samples: FloatArray  # (channel,)
    inputs: tuple[int, int]  # the numbers of polarizations and antennas
    threads: int
    advance: Callable[[int], None] = lambda n_channels: None


def solve_band(problem: BandProblem, *, has_sources: bool) -> Calibration:
    """Solves twice: the first time shows the bad inputs, and the second leaves them out."""
    shape = (len(problem.frequencies), *problem.inputs)
    fit, power = _solve_all(problem, np.ones(shape, bool), None)
    strengths, is_seen = _strengths(fit.responses), _sees_sky(fit, problem.n_samples)
    dead, hot = _bad_inputs(strengths, _over_median(power), is_seen)
    # An input may also fail in only some channels, by more than the noise could make it seem to.
    error = np.sqrt(shape[2] / (4 * _explained(fit, problem.n_samples).clip(1)))[..., None]
    live = (power > 0) & ~(dead | hot) & (strengths >= (1 - 5 * error).clip(0.1, DEAD))
    if (live != (power > 0)).any():
        fit, _ = _solve_all(problem, live, fit.responses)
    else:
        problem.advance(shape[0])

    live &= fit.responses != 0
    faults = {
        "most inputs were dropped": 2 * live.sum(axis=2) <= shape[2],
        "no source was seen": ~_sees_sky(fit, problem.n_samples),
        "the fit did not converge": ~fit.has_settled,
    }
    faults["most inputs were dropped"] &= is_seen | (2 * (power > 0).sum(axis=2) <= shape[2])
    is_useless = (2 * live.sum(axis=2) <= shape[2]) | faults["no source was seen"]
    converged = ~is_useless & fit.has_settled
    responses = fit.responses * np.sqrt(power) * (live & ~is_useless[..., None])
    delays = np.full(shape[1:], np.nan)
    for pol in np.flatnonzero(responses.any(axis=(0, 2))):
        delays[pol], phases = fit_delays(
            problem.frequencies, responses[:, pol] * np.sqrt(1 / power[:, pol].clip(1e-300))
        )
        responses[:, pol] *= np.exp(-1j * phases)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        chi_square = np.where(
            fit.freedom > 0, problem.n_samples[:, None] * fit.residual / fit.freedom, np.nan
        )
    return Calibration(
        gains=_inverse(responses),
        delays=delays if has_sources else np.full_like(delays, np.nan),
        chi_square=chi_square,
        converged=converged,
        dead=dead,
        hot=hot,
        message=_describe(faults, converged, has_sources),
        frequencies=problem.frequencies,
    )


def _solve_all(
    problem: BandProblem, live: BoolArray, start: ComplexArray | None
) -> tuple[GainFit, FloatArray]:
    """A fit whose arrays start with (channel, pol), and the inputs' powers."""
    (n_channels, n_pol, n), results = live.shape, {}
    step = max(1, min(2**17 // (n_pol * n**2), -(-n_channels // problem.threads)))

    def solve_some(first: int) -> None:
        some = slice(first, first + step)
        wanted = (live[some] & (problem.n_samples[some, None, None] > 0)).reshape(-1, n)
        coefficients, power = whiten(np.asarray(problem.read(some)).reshape(-1, n, n), wanted)
        own_start = None if start is None else start[some].reshape(-1, n)
        hertz = problem.frequencies[some].repeat(n_pol)
        results[first] = (
            *problem.solver.solve(coefficients, wanted & (power > 0), hertz, own_start),
            power,
        )
        problem.advance(len(power) // n_pol)

    share_work(solve_some, range(0, n_channels, step), problem.threads)
    columns = (
        np.concatenate(column) for column in zip(*map(results.get, sorted(results)), strict=True)
    )
    *fit, power = (values.reshape(n_channels, n_pol, *values.shape[1:]) for values in columns)
    return GainFit(*fit), power * (problem.n_samples[:, None, None] > 0)


def _explained(fit: GainFit, n_samples: FloatArray) -> FloatArray:
    """By how much the model lowers χ²."""
    return np.asarray(n_samples[:, None] * (fit.total - fit.residual))


def _sees_sky(fit: GainFit, n_samples: FloatArray) -> BoolArray:
    """Fitted to noise alone, each parameter lowers χ² by up to about 2."""
    return np.asarray(_explained(fit, n_samples) > (np.sqrt(2 * fit.n_parameters.clip(0)) + 3) ** 2)


def _over_median(values: FloatArray, floor: FloatArray | float = 0.0) -> FloatArray:
    """In units of the median of the inputs that are above `floor`."""
    falling = -np.sort(-values, axis=2)
    middle = (values > floor).sum(axis=2, keepdims=True) // 2
    medians = np.take_along_axis(falling, middle, axis=2)
    return np.asarray(values / np.where(medians > 0, medians, np.inf))


def _strengths(responses: ComplexArray) -> FloatArray:
    """Each input's response over that of a usual live one, even if most are dead."""
    sizes = np.abs(responses)
    typical = (sizes**2).sum(axis=2, keepdims=True) / sizes.sum(axis=2, keepdims=True).clip(1e-30)
    return _over_median(sizes, 0.25 * typical)


def _bad_inputs(
    strengths: FloatArray, powers: FloatArray, is_seen: BoolArray
) -> tuple[BoolArray, BoolArray]:
    """Dead, and hot, by each input's median over the channels in which the sky was seen."""
    dead, hot = np.zeros((2, *strengths.shape[1:]), bool)
    for pol, seen in enumerate(is_seen.T):
        has_data = powers[:, pol].any(axis=1)
        power = np.median(powers[has_data, pol], axis=0) if has_data.any() else 0 * powers[0, pol]
        strength = np.median(strengths[seen, pol], axis=0) if seen.any() else 1.0 * (power > 0)
        hot[pol] = np.any([(power > loud) & (strength < weak) for loud, weak in HOT], axis=0)
        dead[pol] = (strength < DEAD) & ~hot[pol]
    return dead, hot


def _inverse(responses: ComplexArray) -> ComplexArray:
    is_live = responses != 0
    known = np.where(is_live, responses, 1)
    mean_log = np.log(np.abs(known)).sum(axis=2, keepdims=True) / is_live.sum(
        axis=2, keepdims=True
    ).clip(1)
    return np.asarray(np.exp(mean_log) / known * is_live)


def _describe(faults: dict[str, BoolArray], converged: BoolArray, has_sources: bool) -> str:
    clauses, is_told = [f"{converged.sum():,} of {converged.size:,} solutions are good"], converged
    for fault, where in faults.items():
        if count := (where & ~is_told).sum():
            clauses.append(f"in {count:,} {fault}")
        is_told = is_told | where
    if not has_sources:
        clauses.append("with no sources, where the beams point is arbitrary in each channel")
    return "; ".join(clauses)
