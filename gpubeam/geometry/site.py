"""Right ascension and declination, with astropy and without the network."""

import importlib.util
from dataclasses import dataclass

from gpubeam.checks import as_real
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import angles_from_directions


@dataclass(frozen=True)
class Site:
    latitude: float  # degrees north
    longitude: float  # degrees east
    height: float  # metres

    def __post_init__(self) -> None:
        as_real("the site", [self.latitude, self.longitude, self.height])
        if abs(self.latitude) > 90:
            raise ValueError(
                f"the site's latitude comes first, from -90 to 90; got {self.latitude}"
            )
        if importlib.util.find_spec("astropy") is None:
            raise ImportError("right ascension and declination need astropy: pip install astropy")

    def equatorial(self, directions: FloatArray, mjd: float) -> tuple[FloatArray, FloatArray]:
        """ICRS right ascensions and declinations in degrees, at a UTC time, without refraction."""
        from astropy import units
        from astropy.coordinates import AltAz, EarthLocation, SkyCoord
        from astropy.time import Time
        from astropy.utils import data, iers

        azimuth, elevation = angles_from_directions(directions)
        # Past the end of astropy's own tables, the Earth's rotation may be 14 arcseconds off.
        with (
            data.conf.set_temp("allow_internet", False),
            iers.conf.set_temp("auto_download", False),
            iers.conf.set_temp("auto_max_age", None),
            iers.conf.set_temp("iers_degraded_accuracy", "warn"),
        ):
            place = EarthLocation.from_geodetic(self.longitude, self.latitude, self.height)
            frame = AltAz(obstime=Time(mjd, format="mjd", scale="utc"), location=place)
            found = SkyCoord(az=azimuth * units.deg, alt=elevation * units.deg, frame=frame).icrs
            return found.ra.deg, found.dec.deg
