"""Voltages with true delays, from nothing of gpubeam's.

Each frequency within a channel has its own phase, and astropy moves the sources.
"""

import numpy as np
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from reference import C, noise

SITE = (40.817, -121.47, 1020.0)
MJD = 60240.45
CENTRE = (83.633, 22.0145)  # 69° high at that time
SEGMENT = 1024  # samples, over which a source's delays are held


def directions_of(ra_dec, seconds):
    """(time, 3) unit vectors. astropy gives a few, and a polynomial those between."""
    seconds = np.atleast_1d(seconds)
    knots = np.linspace(seconds.min() - 1, seconds.max() + 1, 7)
    place = EarthLocation.from_geodetic(SITE[1], SITE[0], SITE[2])
    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(MJD, format="mjd") + knots * units.s, location=place)
        seen = SkyCoord(*ra_dec, unit="deg").transform_to(frame)
    azimuth, elevation = seen.az.rad, seen.alt.rad
    parts = np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth)
    fits = [np.polynomial.Polynomial.fit(knots, part, 4) for part in (*parts, np.sin(elevation))]
    return np.column_stack([fit(seconds) for fit in fits])


def receive(wave, band, sample_time, lateness):
    """(time, channel, pol, antenna) from a wave (time, channel, pol), which repeats.

    `lateness` is (time or 1, antenna) seconds. It turns the phase at every sample, and shifts the
    wave within the channel by its value in the middle of each segment.
    """
    n_times = len(wave)
    lateness = np.broadcast_to(lateness, (n_times, lateness.shape[1]))
    within = np.fft.fftfreq(n_times, sample_time)[:, None, None, None]
    spectrum = np.fft.fft(wave, axis=0)[..., None]
    shifted = np.empty((*wave.shape, lateness.shape[1]), np.complex64)
    held = None
    for first in range(0, n_times, SEGMENT):
        now = lateness[min(first + SEGMENT // 2, n_times - 1)]
        if held is None or np.abs(now - held).max() > 0.01 * sample_time:
            held = now
            whole = np.fft.ifft(spectrum * np.exp(-2j * np.pi * within * held), axis=0)
        shifted[first : first + SEGMENT] = whole[first : first + SEGMENT]
    turns = np.asarray(band)[:, None, None] * lateness[:, None, None]
    return shifted * np.exp(-2j * np.pi * turns).astype(np.complex64)


def observe(
    rng, positions, band, sample_time, power, source, *, centre=None, cables=0.0, n_pol=1, start=0.0
):
    """A source alone, whose `power` at each antenna is (time, channel or 1).

    `source` is (ra, dec), or a fixed unit vector. The F-engines follow `centre` if it is given.
    `cables` are the seconds by which each antenna is late, and `start` those since MJD.
    """
    times = start + (np.arange(len(power)) + 0.5) * sample_time
    toward = directions_of(source, times) if len(source) == 2 else np.array([source])
    if centre is not None:
        toward = toward - directions_of(centre, times)
    wave = np.sqrt(power)[..., None] * noise(rng, len(power), len(band), n_pol)
    return receive(wave, band, sample_time, cables - toward @ positions.T / C)
