"""The point on the sky that a recording's F-engines have followed, if they followed one.

They take that point's delay out of each antenna. A source at s then has the phase
2π f p·(s - s0)/c on the antenna at p, where s0 is the phase centre's direction at that time.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.site import Site
from gpubeam.geometry.sky import require_astropy, sky_directions
from gpubeam.io.recordings.recording import Recording
from gpubeam.names import option

NO_CENTRE = "none"  # the setting which says that the samples are as the wave arrived


@dataclass(frozen=True, eq=False)
class PhaseCentre:
    ra_dec: tuple[float, float]  # ICRS degrees
    is_from_header: bool
    site: Site
    recording: Recording  # A live stream learns its start only when it begins.

    def directions(self, seconds: ArrayLike) -> FloatArray:
        """Unit vectors (..., 3) at these times after the recording's first sample."""
        start = self.recording.start_mjd
        if start is None:
            raise ValueError(
                f"following a phase centre needs the time; give the recording's "
                f"{option('start_mjd')}"
            )
        return sky_directions(self.site, [self.ra_dec], start, seconds)[..., 0, :]

    def describe(self) -> str:
        return describe(self.ra_dec, is_from_header=self.is_from_header)


def describe(ra_dec: tuple[float, float], *, is_from_header: bool) -> str:
    """For a summary."""
    origin = ", from the recording's header" if is_from_header else ""
    return f"{spell(ra_dec)} degrees{origin}"


def spell(ra_dec: tuple[float, float]) -> str:
    """As the option takes it, to 4 milliarcseconds."""
    return ",".join(np.format_float_positional(angle, 6, trim="-") for angle in ra_dec)


def find_phase_centre(
    given: tuple[float, float] | str | None, recording: Recording, site: Site | None
) -> PhaseCentre | None:
    """What the user says, or else what the header does. It warns if that only suggests one."""
    if isinstance(given, str):
        return None
    ra_dec = given or recording.phase_centre
    if ra_dec is None:
        _warn_if_suggested(recording)
        return None
    if site is not None:
        require_astropy()
        return PhaseCentre(ra_dec, given is None, site, recording)
    if given is not None:
        raise ValueError(f"{option('phase_centre')} needs {option('site')}")
    warnings.warn(
        f"{recording._name} says that its samples are phased to {spell(ra_dec)}, but following "
        f"that phase centre needs {option('site')}. Without it they are taken as the wave arrived, "
        "and beams will miss their sources",
        stacklevel=2,
    )
    return None


def _warn_if_suggested(recording: Recording) -> None:
    hint = recording._contents.header.hint_of_phasing
    if hint is None or recording.layout.n_antennas == 1:
        return
    where = "RA,DEC" if hint.ra_dec is None else spell(hint.ra_dec)
    warnings.warn(
        f"{recording._name} {hint.reason}, so its samples may be phased already. They are taken as "
        f"the wave arrived. Give {option('phase_centre', where)} if they are phased, or "
        f"{option('phase_centre', NO_CENTRE)} if not",
        stacklevel=2,
    )
