"""Where on the Earth an array stands."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.checks import as_real, as_scalar
from gpubeam.dtypes import FloatArray

# WGS 84
EQUATORIAL_RADIUS, FLATTENING = 6378137.0, 1 / 298.257223563
MAX_DISTANCE = 1e5  # m from the site to its antennas


@dataclass(frozen=True)
class Site:
    """A geodetic position."""

    latitude: float  # degrees north
    longitude: float  # degrees east
    height: float = 0.0  # metres

    def __post_init__(self) -> None:
        for name, unit in (("latitude", "deg"), ("longitude", "deg"), ("height", "m")):
            value = as_real(f"the site's {name}", getattr(self, name), unit)
            object.__setattr__(self, name, as_scalar(f"the site's {name}", value))
        if abs(self.latitude) > 90:
            raise ValueError(
                f"the site's latitude comes first, from -90 to 90; got {self.latitude}"
            )


def as_site(site: Any) -> Site:
    """From a `Site`, an astropy EarthLocation, or latitude, longitude and perhaps height."""
    if isinstance(site, Site):
        return site
    if hasattr(site, "geodetic"):
        return Site(site.lat, site.lon, site.height)
    if not isinstance(site, list | tuple | np.ndarray) or len(site) not in (2, 3):
        raise TypeError(f"site must be a Site or (latitude, longitude, height), got {site!r}")
    return Site(*site)


def is_earth_centred(positions: FloatArray) -> bool:
    """A map's northing can be as large as the Earth's radius, but its heights are level."""
    centre = positions.mean(axis=0)
    radius = float(np.linalg.norm(centre))
    if not 6.35e6 < radius < 6.39e6:
        return False
    return bool(
        abs(centre[2]) > 1e4 or np.ptp(positions @ centre / radius) < np.ptp(positions[:, 2])
    )


def _local_frame(site: Site) -> tuple[FloatArray, FloatArray]:
    """The site's ITRF position, and the unit vectors (3, 3) of its east, north and up."""
    latitude, longitude = np.radians([site.latitude, site.longitude])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([*np.cos(latitude) * np.array([east[1], -east[0]]), np.sin(latitude)])
    squashed = (1 - FLATTENING) ** 2
    normal = EQUATORIAL_RADIUS / np.sqrt(1 - (1 - squashed) * up[2] ** 2)
    origin = up * (normal * np.array([1, 1, squashed]) + site.height)
    return origin, np.stack([east, np.cross(up, east), up])


def earth_centred_positions(site: Site, local: FloatArray) -> FloatArray:
    """ITRF metres, for positions (..., 3) east, north and up from the site."""
    origin, axes = _local_frame(site)
    return origin + local @ axes


def local_positions(site: Site, earth_centred: FloatArray) -> FloatArray:
    """Metres east, north and up from the site, for ITRF positions (n, 3)."""
    origin, axes = _local_frame(site)
    local: FloatArray = (earth_centred - origin) @ axes.T
    if (distance := np.linalg.norm(local.mean(axis=0))) > MAX_DISTANCE:
        raise ValueError(
            f"the Earth-centred positions lie {distance / 1e3:,.0f} km from the site; "
            "its latitude is in degrees north, and its longitude in degrees east"
        )
    return local
