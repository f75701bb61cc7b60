"""Where beams point as time goes on: fixed to the ground, or following sources on the sky."""

import math
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.geometry.instant import DAY
from gpubeam.geometry.sky import EARTH_RATE, require_astropy, sky_directions, to_equatorial
from gpubeam.io.outputs.stored import Pointing
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input, load_directions
from gpubeam.pipeline.settings import name_of

# Of a source's power, at the ends of the time for which one pointing serves.
TRACKING_LOSS = 0.003
# Of a source's peak, by which it may step in a beam at a new pointing. A search for pulsars would
# take larger steps for a signal.
LARGEST_STEP = 0.01
STEEPEST_FLANK = math.sqrt(2 / math.e)  # of the beam exp(-x²)
SUN_DRIFT = 0.003  # its motion among the stars, over the Earth's rate of turning
N_LIKELY_TIMES = 25  # at which the sources' directions are tried, to foresee their delays
ANY_MJD = 60000.0
LONGEST_POINTING = 60.0  # s, so that a small array too notices a source rise or set
MOST_LISTED = 5  # sources in a warning
N_AT_ONCE = 32  # pointings that are asked of astropy together


def longest_pointing(source: Input, drift: float = 1.0) -> float:
    """In seconds. A beam loses (k σ δ)² of a source that is δ away, for antennas spread by σ.

    `drift` is the rate at which the source moves, over the Earth's rate of turning.
    """
    return _time_to_move(2 * math.sqrt(TRACKING_LOSS), source, drift)


def _time_to_move(distance: float, source: Input, drift: float) -> float:
    """Seconds in which k σ δ grows by so much, or LONGEST_POINTING if that is less."""
    variances = np.linalg.eigvalsh(np.cov(source.antennas.positions.T, ddof=0))
    spread = math.sqrt(variances[-1].clip(0))
    wave_number = 2 * math.pi * source.recording.frequencies.max() / SPEED_OF_LIGHT
    rate = wave_number * spread * EARTH_RATE * drift
    return distance / rate if rate * LONGEST_POINTING > distance else LONGEST_POINTING


def _as_vectors(ra_dec: FloatArray) -> FloatArray:
    ra, dec = np.radians(ra_dec).T
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


class _Pointings(NamedTuple):
    """N_AT_ONCE of them."""

    number: int
    directions: FloatArray  # (pointing, beam, 3)
    centres: FloatArray | None  # (pointing, 3)


class Pointer:
    """Time is counted in an engine's rows, so pointings depend on nothing but the data."""

    def __init__(
        self, given: Path | DirectionTable, source: Input, interval: float | None = None
    ) -> None:
        """`interval` is the user's choice of the seconds between pointings."""
        self._given, self._source = given, source
        self._interval = interval
        self._name = name_of("directions", given)
        self.targets = self.read()
        self._has_changed, self._has_set = False, set[int]()
        self._has_centre_set = False
        self._batch: _Pointings | None = None

    def read(self) -> DirectionTable:
        targets = load_directions(self._given, self._source.encoding)
        if targets.sources is not None:
            require_astropy()
            if self._source.antennas.site is None:
                raise ValueError(
                    f"{self._name} names sources on the sky, which needs {option('site')}"
                )
        return targets

    @property
    def is_tracking(self) -> bool:
        return self.targets.sources is not None

    @property
    def is_moving(self) -> bool:
        """Whether the weights change. Even fixed beams need that if a phase centre moves."""
        return self.is_tracking or self._source.phase_centre is not None

    def _drift(self) -> float:
        """How fast the directions less the phase centre move, over the Earth's rate of turning."""
        centre, sources = self._source.phase_centre, self.targets.sources
        if centre is None or sources is None:
            return 1.0
        if np.isnan(sources).any():
            offsets = self.likely_offsets()
            return float(np.linalg.norm(offsets, axis=1).max()) + SUN_DRIFT
        offsets = _as_vectors(sources) - _as_vectors(np.array([centre.ra_dec]))
        return float(np.linalg.norm(offsets, axis=1).max())

    def longest_within_a_row(self) -> float:
        """In seconds. Steps within a row are averaged, so they need only keep the source."""
        return self._interval or longest_pointing(self._source, self._drift())

    def count_rows(self, row_seconds: float) -> int:
        """Those that one pointing serves."""
        if self._interval is not None:
            return max(1, round(self._interval / row_seconds))
        smooth = _time_to_move(LARGEST_STEP / STEEPEST_FLANK, self._source, self._drift())
        return max(1, int(smooth / row_seconds))

    def likely_offsets(self) -> FloatArray:
        """(n, 3) directions less the phase centre, all through the recording or else a day."""
        directions, centre = self.targets.directions, self._source.phase_centre
        if directions is not None and centre is None:
            return directions
        recording, site = self._source.recording, self._source.antennas.site
        assert site is not None
        start = recording.start_mjd if recording.n_samples else None
        duration = DAY if start is None else (recording.n_samples or 0) * recording.sample_time
        seconds = np.linspace(0, duration, N_LIKELY_TIMES if duration > LONGEST_POINTING else 1)
        locate = partial(sky_directions, site, mjd=start or ANY_MJD, seconds=seconds)
        tracks = locate(self.targets.sources) if directions is None else directions[None]
        centres = np.zeros((len(seconds), 1, 3)) if centre is None else locate([centre.ra_dec])
        is_up = (tracks[..., 2] >= 0) & (centres[..., 2] >= 0)
        return np.asarray((tracks - centres)[is_up] if is_up.any() else np.zeros((1, 3)))

    def begin(self, start_mjd: float | None, row_seconds: float, delay: float) -> None:
        """The first row starts `delay` seconds after `start_mjd`."""
        if self.is_tracking and start_mjd is None:
            raise ValueError(
                f"following sources needs the time; give the recording's {option('start_mjd')}"
            )
        self._start_mjd, self._row_seconds, self._delay = start_mjd, row_seconds, delay
        self.longest = longest_pointing(self._source)
        self.rows_per_pointing = self.count_rows(row_seconds)

    @property
    def seconds_per_pointing(self) -> float:
        return self.rows_per_pointing * self._row_seconds

    def read_again(self) -> DirectionTable:
        """The table as it is now, which must fit the output that is being written."""
        targets = self.read()
        if len(targets) != len(self.targets) or (targets.sources is None) == self.is_tracking:
            kind = "sources on the sky" if self.is_tracking else "fixed directions"
            raise ValueError(f"{self._name} must still have {len(self.targets):,} {kind}")
        return targets

    def take_up(self, targets: DirectionTable) -> None:
        self.targets, self._has_changed, self._batch = targets, True, None
        self._has_set.clear()
        self.rows_per_pointing = self.count_rows(self._row_seconds)

    def at(self, row: int) -> Pointing:
        """The pointing that begins with this row."""
        start = self._delay + row * self._row_seconds
        is_recorded = self.is_tracking or self._has_changed
        if not self.is_moving:
            assert self.targets.directions is not None
            return Pointing(start, self.targets.directions, is_recorded)
        number, place = divmod(row // self.rows_per_pointing, N_AT_ONCE)
        if self._batch is None or self._batch.number != number:
            self._batch = self._work_out(number)
        _, directions, centres = self._batch
        centre = None if centres is None else centres[place]
        return Pointing(start, directions[place], is_recorded, centre)

    def _work_out(self, number: int) -> _Pointings:
        middles = (number * N_AT_ONCE + np.arange(N_AT_ONCE) + 0.5) * self.rows_per_pointing
        seconds = self._delay + middles * self._row_seconds
        fixed, centre = self.targets.directions, self._source.phase_centre
        directions = self._directions(seconds) if fixed is None else fixed
        return _Pointings(
            number=number,
            directions=np.broadcast_to(directions, (N_AT_ONCE, len(self.targets), 3)),
            centres=None if centre is None else centre.directions(seconds),
        )

    def warn_of_setting(self, pointing: Pointing) -> None:
        """Warns once of each source that is below the horizon, when a pointing is put to use."""
        centre = pointing.phase_centre
        if centre is not None and centre[2] < 0 and not self._has_centre_set:
            self._has_centre_set = True
            warnings.warn(
                f"the phase centre is below the horizon from {pointing.start:.6g} s on; check "
                f"{option('phase_centre')}, {option('site')} and {option('start_mjd')}",
                stacklevel=2,
            )
        below = set(np.flatnonzero(pointing.directions[:, 2] < 0).tolist())
        newly = sorted(below - self._has_set)
        if not self.is_tracking or not newly:
            return
        self._has_set |= below
        listed = ", ".join(map(self.targets.name, newly[:MOST_LISTED]))
        if len(newly) > MOST_LISTED:
            listed += ", ..."
        message = f"below the horizon from {pointing.start:.6g} s on, and masked while so: {listed}"
        warnings.warn(message, stacklevel=2)

    def _directions(self, seconds: FloatArray | float) -> FloatArray:
        site = self._source.antennas.site
        assert site is not None
        return sky_directions(site, self.targets.sources, self._start_mjd, seconds)

    def snapshot(self, seconds: float, *, on_the_sky: bool) -> tuple[FloatArray, FloatArray | None]:
        """The directions at one time; and if wanted and known, their ICRS degrees (beam, 2)."""
        targets, site = self.targets, self._source.antennas.site
        directions = self._directions(seconds) if targets.directions is None else targets.directions
        if not on_the_sky or site is None or self._start_mjd is None:
            return directions, None
        if targets.sources is not None and np.isfinite(targets.sources).all():
            return directions, targets.sources
        found = to_equatorial(site, directions, self._start_mjd, seconds)
        if targets.sources is not None:
            found = np.where(np.isnan(targets.sources), found, targets.sources)
        return directions, found


def above_horizon(directions: FloatArray) -> FloatArray:
    """For an engine, which must be given some direction for a source that has set."""
    return np.where(directions[:, 2:] < 0, [0.0, 0.0, 1.0], directions)
