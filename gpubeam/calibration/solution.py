"""Gains for every channel and input, with a verdict on each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.calibration import verdict
from gpubeam.calibration.fitting import GainFit, SourceModel, whiten
from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.judge import Judge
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
    the phase between the two polarizations stays unknown. Read the result's `doubts`.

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
    solver = make_solver(array, as_sources(sources), method)
    hertz = as_frequencies(frequencies)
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
        solver=solver,
        frequencies=hertz,
        read=matrices.__getitem__,
        n_samples=counts,
        inputs=matrices.shape[1:3],
        threads=usable_cores(),
        source_names=getattr(sources, "names", None),
    )
    calibration = solve_band(problem)
    return replace(
        calibration, antenna_names=array.names if isinstance(array, AntennaTable) else None
    )


def as_sources(sources: ArrayLike | None) -> SourceModel | None:
    if sources is None:
        return None
    directions = as_directions(sources, "sources")
    check_limit("the number of sources", len(directions), MAX_SOURCES)
    return SourceModel.of(directions)


def make_solver(
    array: AntennaArray | ArrayLike, sources: SourceModel | None, method: str
) -> Solver:
    positions = as_positions(array)
    check_limit("the number of antennas in an n × n matrix", len(positions), MAX_MATRIX)
    if as_choice("method", method, CALIBRATION_METHODS) == "redundant":
        lattice = array if isinstance(array, AntennaArray) else AntennaArray.from_positions(array)
        return RedundantSolver(lattice, sources)
    if sources is None:
        raise ValueError(f"{option('method', method)} needs {option('sources')}")
    if len(positions) < 3:
        raise ValueError(f"calibration needs three or more antennas, got {len(positions)}")
    return SourceSolver(positions, sources)


@dataclass(frozen=True, eq=False)
class BandProblem:
    solver: Solver
    frequencies: FloatArray
    read: Callable[[slice], ComplexArray]  # some channels' visibilities
    n_samples: FloatArray  # (channel,)
    inputs: tuple[int, int]  # the numbers of polarizations and antennas
    threads: int
    advance: Callable[[int], None] = lambda n_channels: None
    source_names: list[str] | None = None


def solve_band(problem: BandProblem) -> Calibration:
    """Solves twice: the first time shows the bad inputs, and the second leaves them out."""
    n_samples, sources = problem.n_samples, problem.solver.sources
    shape = (len(problem.frequencies), *problem.inputs)
    fits, power = _solve_all(problem, np.ones(shape, bool), None)
    first, confused = verdict.choose_source(fits, n_samples, sources)
    strengths = _strengths(first.responses)
    was_seen = verdict.sees_sky(first, n_samples)
    dead, hot = _bad_inputs(strengths, _over_median(power), was_seen)
    # An input may also fail in only some channels, by more than the noise could make it seem to.
    error = np.sqrt(shape[2] / (4 * verdict.explained(first, n_samples).clip(1)))[..., None]
    live = (power > 0) & ~(dead | hot) & (strengths >= (1 - 5 * error).clip(0.1, DEAD))
    fit = first
    if (live != (power > 0)).any():
        (fit,), _ = _solve_all(problem, live, first.responses)
    else:
        problem.advance(shape[0])
    live &= fit.responses != 0

    has_few = 2 * live.sum(axis=2) <= shape[2]
    has_little_data = 2 * (power > 0).sum(axis=2) <= shape[2]
    is_unseen = ~verdict.sees_sky(fit, n_samples)
    is_useless = has_few | is_unseen
    judge = Judge(problem.frequencies, n_samples, is_useless)
    judge.find_dropped(has_few & (was_seen | has_little_data))
    judge.fail("no source was seen", is_useless)
    if isinstance(problem.solver, RedundantSolver):
        judge.weigh_redundancy(fit)
    if sources is not None:
        if _fits_conjugate(problem, fit, live, ~is_useless):
            judge.find_conjugated()
        judge.weigh_rivals(first, fit, live.sum(axis=2) / (power > 0).sum(axis=2).clip(1))
    judge.name_confused(confused, problem.source_names)
    delays, phases = judge.compare_channels(fit, live, has_sources=sources is not None)
    judge.fail("the fit did not converge", ~fit.has_settled, is_usable=True)

    is_kept = live & judge.keeps_gains()[..., None]
    gains = _inverse(fit.responses * np.sqrt(power) * np.exp(-1j * phases[..., None]) * is_kept)
    return Calibration(
        gains=gains,
        delays=delays,
        chi_square=verdict.chi_square(fit, n_samples),
        converged=judge.is_good,
        dead=dead,
        hot=hot,
        message=judge.describe(has_sources=sources is not None),
        frequencies=problem.frequencies,
        doubts=judge.doubts,
        noise=np.abs(gains) ** 2 * power * (1 - verdict.source_shares(fit)),
        phase_error=verdict.phase_errors(fit, n_samples) * is_kept.any(axis=2),
        rival=verdict.rival_share(fit, n_samples),
    )


def _fits_conjugate(
    problem: BandProblem, fit: GainFit, live: BoolArray, is_seen: BoolArray
) -> bool:
    """Whether the sources fit one channel far better if its samples are conjugated.

    That mirrors the sky. The gains can hide it for one or two sources, but then leave a third out.
    """
    rivals = verdict.rival_share(fit, problem.n_samples) * fit.fluxes.max(axis=2)
    is_suspect = is_seen & (rivals > fit.fluxes.min(axis=2))
    if fit.fluxes.shape[2] < 3 or 2 * is_suspect.sum() <= is_seen.sum():
        return False
    channels, pols = np.nonzero(is_suspect)
    channel, pol = channels[len(channels) // 2], pols[len(pols) // 2]
    some = slice(channel, channel + 1)
    mirrored = replace(
        problem,
        frequencies=problem.frequencies[some],
        read=lambda _: np.conj(problem.read(some)),
        n_samples=problem.n_samples[some],
        advance=lambda n_channels: None,
    )
    others, _ = _solve_all(mirrored, live[some], None)
    other = min(others, key=lambda own: own.source_residual[0, pol])
    n_samples, n_live = problem.n_samples[channel], live[channel, pol].sum()
    left = n_samples * fit.source_residual[channel, pol] - n_live**2 / 2
    gain = n_samples * (fit.source_residual[channel, pol] - other.source_residual[0, pol])
    has_same_pairs = np.isclose(other.total[0, pol], fit.total[channel, pol], rtol=1e-3)
    return bool(has_same_pairs and gain > max(left / 2, 4 * n_live))


def _solve_all(
    problem: BandProblem, live: BoolArray, start: ComplexArray | None
) -> tuple[list[GainFit], FloatArray]:
    """The solver's fits, with arrays that start with (channel, pol); and the inputs' powers."""
    n_channels, n_pol, n = live.shape
    step = max(1, min(2**17 // (n_pol * n**2), -(-n_channels // problem.threads)))
    firsts = range(0, n_channels, step)
    fits: dict[int, list[GainFit]] = {}
    powers = np.zeros(live.shape)

    def solve_some(first: int) -> None:
        some = slice(first, first + step)
        wanted = (live[some] & (problem.n_samples[some, None, None] > 0)).reshape(-1, n)
        coefficients, power = whiten(np.asarray(problem.read(some)).reshape(-1, n, n), wanted)
        own_start = None if start is None else start[some].reshape(-1, n)
        hertz = problem.frequencies[some].repeat(n_pol)
        fits[first] = problem.solver.solve(coefficients, wanted & (power > 0), hertz, own_start)
        powers[some] = power.reshape(-1, n_pol, n)
        problem.advance(len(power) // n_pol)

    def join(pieces: tuple[GainFit, ...]) -> GainFit:
        columns = (np.concatenate(column) for column in zip(*pieces, strict=True))
        return GainFit._make(
            whole.reshape(n_channels, n_pol, *whole.shape[1:]) for whole in columns
        )

    share_work(solve_some, firsts, problem.threads)
    joined = [join(pieces) for pieces in zip(*(fits[first] for first in firsts), strict=True)]
    return joined, powers * (problem.n_samples[:, None, None] > 0)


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
