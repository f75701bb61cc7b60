"""Where beams point as time goes on: fixed to the ground, or following sources on the sky."""

import math
import warnings
from pathlib import Path

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.geometry.sky import EARTH_RATE, require_astropy, sky_directions, to_equatorial
from gpubeam.io.outputs.stored import Pointing
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input, load_directions
from gpubeam.pipeline.settings import name_of

# Of a source's power, at the ends of the time for which one pointing serves.
TRACKING_LOSS = 0.003
LONGEST_POINTING = 60.0  # s, so that a small array too notices a source rise or set
MOST_LISTED = 5  # sources in a warning
N_AT_ONCE = 32  # pointings that are asked of astropy together


def longest_pointing(source: Input) -> float:
    """In seconds. A beam loses (k σ δ)² of a source that is δ away, for antennas spread by σ."""
    spread = math.sqrt(
        np.linalg.eigvalsh(np.cov(source.antennas.positions.T, ddof=0))[-1].clip(1e-18)
    )
    wave_number = 2 * math.pi * source.recording.frequencies.max() / SPEED_OF_LIGHT
    return min(LONGEST_POINTING, 2 * math.sqrt(TRACKING_LOSS) / (wave_number * spread * EARTH_RATE))


class Pointer:
    """Time is counted in an engine's rows, so pointings depend on nothing but the data."""

    def __init__(self, given: Path | DirectionTable, source: Input) -> None:
        self._given, self._source = given, source
        self._name = name_of("directions", given)
        self.targets = self.read()
        self._has_changed, self._has_set = False, set[int]()
        self._batch: tuple[int, FloatArray] | None = None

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

    def begin(self, start_mjd: float | None, row_seconds: float, delay: float) -> None:
        """The first row starts `delay` seconds after `start_mjd`."""
        if self.is_tracking and start_mjd is None:
            raise ValueError(
                f"following sources needs the time; give the recording's {option('start_mjd')}"
            )
        self._start_mjd, self._row_seconds, self._delay = start_mjd, row_seconds, delay
        self.longest = longest_pointing(self._source)
        self.rows_per_pointing = max(1, int(self.longest / row_seconds))
        self.seconds_per_pointing = self.rows_per_pointing * row_seconds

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

    def at(self, row: int) -> Pointing:
        """The pointing that begins with this row."""
        start = self._delay + row * self._row_seconds
        if self.targets.directions is not None:
            return Pointing(start, self.targets.directions, is_recorded=self._has_changed)
        batch, place = divmod(row // self.rows_per_pointing, N_AT_ONCE)
        if self._batch is None or self._batch[0] != batch:
            middles = (batch * N_AT_ONCE + np.arange(N_AT_ONCE) + 0.5) * self.rows_per_pointing
            self._batch = batch, self._directions(self._delay + middles * self._row_seconds)
        return Pointing(start, self._batch[1][place], is_recorded=True)

    def warn_of_setting(self, pointing: Pointing) -> None:
        """Warns once of each source that is below the horizon, when a pointing is put to use."""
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
