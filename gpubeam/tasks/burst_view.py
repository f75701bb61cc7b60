"""Where on the sky `localize` looks for a burst, and for what time it gives the direction."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import as_direction
from gpubeam.geometry.site import Site
from gpubeam.localization.measures import Measure
from gpubeam.localization.patch import WIDE, Patch, choose_patch, wavelengths_across
from gpubeam.localization.position import Localization
from gpubeam.localization.turning import BLURRED, AtOneTime, Sweep, beams_moved, mean_time
from gpubeam.names import option
from gpubeam.pipeline.settings import BurstSettings
from gpubeam.simulation import dispersion_delays


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    time: float  # seconds from the first sample, at which the directions below hold
    lags: FloatArray  # (channel,) seconds after that at which the burst is said to arrive
    guess: FloatArray | None
    centre: FloatArray | None  # of phased samples
    patch: Patch | None
    turning_site: Site | None  # if each channel is to be turned to `time`
    is_restored: bool = True  # whether the centre's phases at `time` have been put back

    @property
    def expected(self) -> FloatArray | None:
        return self.centre if self.guess is None else self.guess

    @property
    def phased_to(self) -> FloatArray:
        return np.zeros(3) if self.centre is None else self.centre

    def at_one_time(self, measure: Measure) -> Measure:
        if self.turning_site is None:
            return measure
        sweep = Sweep(self.turning_site, self.lags, self.centre, self.is_restored)
        return AtOneTime(measure, sweep, self.expected)

    def date(self, found: Localization, times: FloatArray, measure: Measure) -> float:
        """When a direction holds, if the burst was in each channel at these times."""
        if self.centre is not None:
            return self.time
        if self.turning_site is not None:
            times = times - self.lags
        powers = np.zeros(len(times)) if found.spectrum is None else np.nan_to_num(found.spectrum)
        return mean_time(times, measure.frequencies, powers, len(measure.positions))

    def with_advice(self, found: Localization) -> Localization:
        """A source outside the patch shows only its sidelobes there."""
        if self.patch is None or not found.doubts:
            return found
        advice = (
            f"Only {self.patch.degrees:.3g}° around the guess or the phase centre were searched; "
            f"{option('search_radius')} sets that."
        )
        return replace(found, doubts=[*found.doubts[:-1], f"{found.doubts[-1]} {advice}"])


def reference_time(burst: BurstSettings, frequencies: FloatArray) -> float:
    """Seconds from the first sample to the middle of the burst's sweep."""
    delays = dispersion_delays(frequencies, burst.dispersion_measure)
    return sum(burst.on) / 2 + float(np.average(delays, weights=frequencies**2))


def choose_view(
    burst: BurstSettings,
    positions: FloatArray,
    frequencies: FloatArray,
    site: Site | None,
    centre: FloatArray | None,
    *,
    is_lattice: bool,
) -> View:
    """`centre` is a phase centre's direction at the `reference_time`."""
    if centre is not None and centre[2] < 0:
        raise ValueError(
            f"the phase centre is below the horizon at the time of the burst; check "
            f"{option('phase_centre')}, {option('site')} and {option('start_mjd')}"
        )
    time = reference_time(burst, frequencies)
    lags = sum(burst.on) / 2 + dispersion_delays(frequencies, burst.dispersion_measure) - time
    guess = None if burst.guess is None else as_direction(burst.guess, "guess")
    moved = beams_moved(positions, frequencies, lags)
    if moved > 1 and site is None:
        warnings.warn(
            f"the sky turns by up to {moved:.1f} beam widths during the burst's sweep, which blurs "
            f"it; give {option('site')} to allow for that",
            stacklevel=2,
        )
    turns = centre is not None or moved > BLURRED
    view = View(
        time=time,
        lags=lags,
        guess=guess,
        centre=centre,
        patch=None,
        turning_site=site if turns else None,
    )
    if view.expected is None:
        if burst.search_radius is not None:
            raise ValueError(
                f"{option('search_radius')} needs {option('guess')} or a phase centre to be around"
            )
        return view
    # A lattice's whole sky costs little memory, and a guess there may mean any of its aliases.
    wants_patch = centre is not None or not is_lattice
    is_wide = wavelengths_across(positions, frequencies) > WIDE
    if burst.search_radius is None and not (wants_patch and is_wide):
        return view
    radius = burst.search_radius
    patch = choose_patch(positions, frequencies, view.expected, radius, is_lattice=is_lattice)
    return replace(view, patch=patch)
