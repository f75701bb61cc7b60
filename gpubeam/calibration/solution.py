"""Gains for every channel and input, with a verdict on each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.calibration import verdict
from gpubeam.calibration.bad_inputs import judge_inputs
from gpubeam.calibration.blends import LEAST_RIVAL, find_blend
from gpubeam.calibration.fitting import GainFit, SourceModel, whiten
from gpubeam.calibration.fringes import join_delays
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
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray, as_positions, steering_vectors
from gpubeam.geometry.directions import as_directions
from gpubeam.io.tables.vectors import AntennaTable
from gpubeam.names import option
from gpubeam.threads import share_work, usable_cores

MAX_SOURCES = 32
# With a smaller share of the inputs kept, those that were dropped may have seen another source.
MOST_KEPT = 0.8
BATCH_VALUES = 2**17  # visibilities that one thread works on at once

Solver = SourceSolver | RedundantSolver


def calibrate(
    array: AntennaArray | ArrayLike,
    frequencies: ArrayLike,
    visibilities: ArrayLike,
    *,
    n_samples: ArrayLike,
    sources: ArrayLike | None = None,
    method: str = "sources",
    phase_centre: ArrayLike | None = None,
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
    phase_centre : (2,) or (3,)
        The direction to which the samples were phased, if any. It is the source by default.
    """
    solver = make_solver(array, as_sources(sources, phase_centre), method)
    hertz = as_frequencies(frequencies)
    matrices = as_host("visibilities", visibilities)
    n = len(as_positions(array))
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


def as_sources(
    sources: ArrayLike | None, phase_centre: ArrayLike | None = None
) -> SourceModel | None:
    centre = None
    if phase_centre is not None:
        centres = as_directions(phase_centre, "phase_centre")
        if len(centres) != 1:
            raise ValueError(f"phase_centre must be one direction, got {len(centres):,}")
        centre = centres[0]
    if sources is None:
        return None if centre is None else SourceModel.of(centre[None], centre)
    directions = as_directions(sources, "sources")
    check_limit("the number of sources", len(directions), MAX_SOURCES)
    return SourceModel.of(directions, centre)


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
    # (pol, antenna) s late toward the brightest source, if they were measured within the channels
    found_delays: FloatArray | None = None
    sample_time: float = 0.0  # s; needed only with those
    # (pol,) the flux of an unlisted source that aligning the inputs has hidden, over the brightest
    hidden_rival: FloatArray | float = 0.0


def solve_band(problem: BandProblem) -> Calibration:
    """Solves twice: the first time shows the bad inputs, and the second leaves them out."""
    n_samples = problem.n_samples
    sources = problem.solver.sources
    shape = (len(problem.frequencies), *problem.inputs)
    fits, power = _solve_all(problem, np.ones(shape, bool), None)
    first, confused = verdict.choose_source(fits, n_samples, sources)
    was_seen = verdict.sees_sky(first, n_samples)
    errors = verdict.strength_errors(first, n_samples)
    dead, hot, noisy, live = judge_inputs(first.responses, power, errors, was_seen)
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
    rivals = verdict.rival_share(fit, n_samples)
    if sources is not None:
        if _fits_conjugate(problem, fit, live, ~is_useless):
            judge.find_conjugated()
        rivals = np.maximum(rivals, _blended_rivals(problem, first, was_seen))
        rivals = np.maximum(rivals, problem.hidden_rival)
        has_lost_many = live.sum(axis=2) < MOST_KEPT * (power > 0).sum(axis=2)
        among_all = np.maximum(rivals, verdict.rival_share(first, n_samples))
        judge.weigh_rivals(fit, np.where(has_lost_many, among_all, rivals))
    judge.name_confused(confused, problem.source_names)
    delays, phases = judge.compare_channels(fit, live, has_sources=sources is not None)
    judge.fail("the fit did not converge", ~fit.has_settled, is_usable=True)

    is_kept = live & judge.keeps_gains()[..., None]
    cables = _found_cables(problem, fit, is_kept)
    if cables is not None:
        delays, shifts = join_delays(problem.frequencies, delays, cables, problem.sample_time)
        phases -= 2 * np.pi * np.outer(problem.frequencies - problem.frequencies.mean(), shifts)
    gains = _inverse(fit.responses * np.sqrt(power) * np.exp(-1j * phases[..., None]) * is_kept)
    return Calibration(
        gains=gains,
        delays=delays,
        chi_square=verdict.chi_square(fit, n_samples),
        converged=judge.is_good,
        dead=dead,
        hot=hot,
        message=judge.describe(has_sources=sources is not None, n_noisy=int(noisy.sum())),
        frequencies=problem.frequencies,
        doubts=judge.doubts,
        noise=np.abs(gains) ** 2 * power * (1 - verdict.source_shares(fit)),
        phase_error=verdict.phase_errors(fit, n_samples) * is_kept.any(axis=2),
        rival=rivals,
        has_whole_delays=cables is not None,
    )


def _found_cables(problem: BandProblem, fit: GainFit, is_kept: BoolArray) -> FloatArray | None:
    """(pol, antenna) the delays that were found within the channels, without the source's own."""
    sources = problem.solver.sources
    if problem.found_delays is None or sources is None or not is_kept.any():
        return None
    brightest = np.bincount(fit.fluxes.argmax(axis=2)[is_kept.any(axis=2)]).argmax()
    early = problem.solver.positions @ sources.points[brightest] / SPEED_OF_LIGHT
    return np.where(is_kept.any(axis=0), problem.found_delays + early, np.nan)


def _blended_rivals(problem: BandProblem, fit: GainFit, is_seen: BoolArray) -> FloatArray:
    """(channel, pol) the flux ratio of two sources whose blend the gains follow, or else 0.

    `fit` must have all the inputs, since those at which the two sources cancel seem dead.
    """
    solver = problem.solver
    assert solver.sources is not None
    points = solver.sources.points
    is_suspect = is_seen & (verdict.rival_share(fit, problem.n_samples) > LEAST_RIVAL)
    flux_ratios = np.zeros(is_suspect.shape)
    is_clear = np.zeros_like(is_suspect)

    def search_some(some: slice) -> None:
        chosen = is_suspect[some]
        channels = some.start + np.nonzero(chosen)[0]
        responses = fit.responses[some][chosen]
        n = responses.shape[1]
        visibilities = np.asarray(problem.read(some)).reshape(*chosen.shape, n, n)
        coefficients, _ = whiten(visibilities[chosen], responses != 0)
        fields = steering_vectors(solver.positions, problem.frequencies[channels], points)
        amplitudes = np.sqrt(fit.fluxes[some][chosen])
        voltages = responses[..., None] * fields.swapaxes(1, 2) * amplitudes[:, None]
        voltages = voltages.astype(coefficients.dtype)
        blend = find_blend(coefficients, voltages, problem.n_samples[channels])
        flux_ratios[some][chosen] = blend.flux_ratio
        is_clear[some][chosen] = blend.is_clear

    batches = [some for some in _batches(problem) if is_suspect[some].any()]
    share_work(search_some, batches, problem.threads)
    # A source that most of the band shows clearly is also there where noise blurs it.
    is_everywhere = 2 * is_clear.sum() > is_seen.sum()
    return np.where(is_clear | is_everywhere, flux_ratios, 0)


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
    channel = channels[len(channels) // 2]
    pol = pols[len(pols) // 2]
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
    n_samples = problem.n_samples[channel]
    n_live = live[channel, pol].sum()
    # The conjugate must take away half of the χ² beyond noise, and more than new gains could.
    left = n_samples * fit.source_residual[channel, pol] - n_live**2 / 2
    gain = n_samples * (fit.source_residual[channel, pol] - other.source_residual[0, pol])
    has_same_pairs = np.isclose(other.total[0, pol], fit.total[channel, pol], rtol=1e-3)
    return bool(has_same_pairs and gain > max(left / 2, 4 * n_live))


def _solve_all(
    problem: BandProblem, live: BoolArray, start: ComplexArray | None
) -> tuple[list[GainFit], FloatArray]:
    """The solver's fits, with arrays that start with (channel, pol); and the inputs' powers."""
    n_channels, n_pol, n = live.shape
    batches = _batches(problem)
    fits: dict[int, list[GainFit]] = {}
    powers = np.zeros(live.shape)

    def solve_some(some: slice) -> None:
        wanted = (live[some] & (problem.n_samples[some, None, None] > 0)).reshape(-1, n)
        coefficients, power = whiten(np.asarray(problem.read(some)).reshape(-1, n, n), wanted)
        own_start = None if start is None else start[some].reshape(-1, n)
        hertz = problem.frequencies[some].repeat(n_pol)
        fits[some.start] = problem.solver.solve(
            coefficients, wanted & (power > 0), hertz, own_start
        )
        powers[some] = power.reshape(-1, n_pol, n)
        problem.advance(len(power) // n_pol)

    def join(pieces: tuple[GainFit, ...]) -> GainFit:
        columns = (np.concatenate(column) for column in zip(*pieces, strict=True))
        return GainFit._make(
            whole.reshape(n_channels, n_pol, *whole.shape[1:]) for whole in columns
        )

    share_work(solve_some, batches, problem.threads)
    joined = [join(pieces) for pieces in zip(*(fits[some.start] for some in batches), strict=True)]
    return joined, powers * (problem.n_samples[:, None, None] > 0)


def _batches(problem: BandProblem) -> list[slice]:
    """Runs of channels that are small enough for the cache, and enough for every thread."""
    n_channels = len(problem.frequencies)
    n_pol, n = problem.inputs
    for_each_thread = math.ceil(n_channels / problem.threads)
    step = max(1, min(BATCH_VALUES // (n_pol * n**2), for_each_thread))
    return [slice(first, first + step) for first in range(0, n_channels, step)]


def _inverse(responses: ComplexArray) -> ComplexArray:
    """One over each response, scaled to a geometric mean size of 1; and zero for zero."""
    is_live = responses != 0
    known = np.where(is_live, responses, 1)
    n_live = is_live.sum(axis=2, keepdims=True).clip(1)
    mean_log = np.log(np.abs(known)).sum(axis=2, keepdims=True) / n_live
    return np.asarray(np.exp(mean_log) / known * is_live)
