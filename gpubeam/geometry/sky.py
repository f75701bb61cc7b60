"""Right ascension and declination, with astropy and without the network."""

import importlib.util
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_real
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.instant import Instant, has_date
from gpubeam.geometry.site import Site

EARTH_RATE = 7.2921e-5  # radians a second: no source crosses the sky faster
_MJD_ZERO = np.datetime64("1858-11-17", "us")
# `offline` changes astropy's settings for a time, and must find them as it left them.
_SETTINGS_IN_USE = threading.RLock()


def sky_directions(site: Site, sources: Any, mjd: Any, seconds: ArrayLike = 0.0) -> FloatArray:
    """Unit vectors (*times, source, 3) toward sources, without refraction. It needs astropy.

    Parameters
    ----------
    sources
        A list in which each is (right ascension, declination) in ICRS degrees, or "sun"; or an
        astropy SkyCoord. A source that has set has a negative third component.
    mjd, seconds
        The times are `seconds` after `mjd`, which is in UTC, an `Instant` or an astropy Time. A
        day of an MJD has 86,400 seconds, as on a clock, even if it ends in a leap second.
    """
    if not isinstance(site, Site):
        raise TypeError(f"site must be a Site, got {type(site).__name__}")
    with offline():
        from astropy import units
        from astropy.coordinates import SkyCoord, get_body

        equatorial = as_equatorial(sources)
        times = as_time(mjd) + as_real("seconds", seconds, "s") * units.s
        frame, is_sun = _local_frame(site, times.reshape(-1, 1)), np.isnan(equatorial[:, 0])
        angles = np.empty((2, times.size, len(equatorial)))
        bodies = (
            [(~is_sun, SkyCoord(*equatorial[~is_sun].T, unit="deg"))] if not is_sun.all() else []
        )
        if is_sun.any():
            bodies.append((is_sun, get_body("sun", frame.obstime, frame.location)))
        for chosen, body in bodies:
            local = body.transform_to(frame)
            angles[:, :, chosen] = local.az.rad, local.alt.rad
    azimuth, elevation = angles.reshape(2, *times.shape, -1)
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], axis=-1)


def to_equatorial(
    site: Site, directions: FloatArray, mjd: float, seconds: float = 0.0
) -> FloatArray:
    """(n, 2) ICRS right ascensions and declinations in degrees."""
    with offline():
        from astropy import units
        from astropy.coordinates import SkyCoord

        frame = _local_frame(site, as_time(mjd) + seconds * units.s)
        azimuth = np.degrees(np.arctan2(directions[:, 0], directions[:, 1]))
        elevation = np.degrees(np.arctan2(directions[:, 2], np.hypot(*directions[:, :2].T)))
        found = SkyCoord(az=azimuth * units.deg, alt=elevation * units.deg, frame=frame).icrs
        return np.column_stack([found.ra.deg, found.dec.deg])


def turn_with_the_sky(site: Site, directions: FloatArray, seconds: float) -> FloatArray:
    """Where sources are after a short time, by the Earth's rotation alone."""
    latitude, angle = np.radians(site.latitude), -EARTH_RATE * seconds
    pole = np.array([0, np.cos(latitude), np.sin(latitude)])
    along = np.outer(directions @ pole, pole)
    across = directions - along
    return np.asarray(along + np.cos(angle) * across + np.sin(angle) * np.cross(pole, across))


def as_equatorial(sources: Any) -> FloatArray:
    """(n, 2) degrees, and NaN for the Sun."""
    if hasattr(sources, "icrs"):
        return np.column_stack([np.ravel(sources.icrs.ra.deg), np.ravel(sources.icrs.dec.deg)])
    if type(sources) is np.ndarray and sources.ndim == 2:
        sources = ["sun" if np.isnan(row).all() else row for row in sources]
    is_one = isinstance(sources, str) or (
        len(sources) == 2 and all(np.ndim(x) == 0 and not isinstance(x, str) for x in sources)
    )
    rows = []
    for source in [sources] if is_one else sources:
        if isinstance(source, str) and source.lower() == "sun":
            rows.append(np.full(2, np.nan))
            continue
        row = np.empty(0) if isinstance(source, str) else as_real("sources", source, "deg")
        if row.shape != (2,) or abs(row[1]) > 90:
            raise ValueError(
                'each source must be "sun" or (right ascension, declination) in degrees, '
                f"got {source!r}"
            )
        rows.append(row)
    return np.reshape(rows, (-1, 2))


def as_time(mjd: Any) -> Any:
    """An astropy Time, by way of the calendar: astropy's own MJD stretches a day that has a leap
    second."""
    from astropy.time import Time

    if isinstance(mjd, Time):
        return mjd
    if isinstance(mjd, Instant):
        return Time(mjd.isoformat(), scale="utc")
    dates = as_real("mjd", mjd)
    farthest = float(max(dates.flat, key=abs, default=0))
    if not has_date(Instant.from_mjd(farthest)):
        raise ValueError(f"MJD {farthest} has no date in the years 1 to 9999")
    days, share = np.divmod(dates, 1)
    microseconds = days.astype(np.int64) * 86_400_000_000 + np.rint(share * 864e8).astype(np.int64)
    return Time(_MJD_ZERO + microseconds.astype("timedelta64[us]"), scale="utc")


def require_astropy() -> None:
    if importlib.util.find_spec("astropy") is None:
        raise ImportError("right ascension and declination need astropy: pip install astropy")


def _local_frame(site: Site, times: Any) -> Any:
    from astropy.coordinates import AltAz, EarthLocation

    place = EarthLocation.from_geodetic(site.longitude, site.latitude, site.height)
    return AltAz(obstime=times, location=place)


@contextmanager
def offline() -> Iterator[None]:
    """Past the end of astropy's own tables, the Earth's rotation may be 14 arcseconds off."""
    require_astropy()
    from astropy.utils import data, iers

    with (
        _SETTINGS_IN_USE,
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "warn"),
    ):
        yield
