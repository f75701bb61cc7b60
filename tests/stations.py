"""Right and wrong setups for calibration, drawn without gpubeam's simulator."""

from dataclasses import dataclass, replace

import numpy as np
from reference import noise, phasors, unit_vectors
from scipy.spatial.distance import pdist

import gpubeam as gb

ARRAY = gb.AntennaArray.grid((6, 8), (0.45, 0.35))
SKY = unit_vectors([[0.1, 0.2], [-0.3, 0.42], [0.45, -0.25]])
UNLISTED = unit_vectors([[-0.5, -0.4]])
# The Galaxy, as a band of faint points across the sky.
_along, _across = np.meshgrid(np.linspace(-0.75, 0.75, 31), np.linspace(-0.2, 0.2, 7))
GALAXY = unit_vectors(
    np.column_stack([_along.ravel(), 0.3 * _along.ravel() - 0.15 + _across.ravel()])
)


def draw_visibilities(rng, expected, n_samples):
    """What so many Gaussian samples give, by Bartlett's decomposition."""
    n = expected.shape[-1]
    draws = np.tril(noise(rng, *expected.shape), -1)
    draws[..., range(n), range(n)] = (
        rng.gamma(n_samples - np.arange(n), size=expected.shape[:-1]) ** 0.5
    )
    x = np.linalg.cholesky(expected) @ draws
    return x @ x.conj().swapaxes(-1, -2) / n_samples


@dataclass(frozen=True)
class Station:
    fluxes: tuple = (0.05,)  # of the listed sources
    unlisted: object = 0.0  # the flux of one more, or its flux in each channel
    galaxy: float = 0.0
    mistake: str = ""
    n_samples: int = 10**5
    n_channels: int = 6
    array: object = ARRAY  # a lattice, or plain positions
    noises: object = 1.0
    sky: object = None  # the directions of the listed sources, and then of the unlisted one

    @property
    def band(self):
        return 4e8 + 1e6 * np.arange(self.n_channels)

    @property
    def positions(self):
        return getattr(self.array, "positions", self.array)

    @property
    def methods(self):
        return ("sources", "redundant") if hasattr(self.array, "cells") else ("sources",)

    @property
    def listed(self):
        return (SKY if self.sky is None else self.sky)[: len(self.fluxes)]

    def at_random_places(self, rng):
        """With its sources anywhere above 23°, and at least 0.5 apart in direction cosine."""
        while True:
            places = rng.uniform(-0.65, 0.65, (len(self.fluxes) + 1, 2))
            if pdist(places).min() > 0.5:
                return replace(self, sky=unit_vectors(places))

    def cables(self, rng):
        n = len(self.positions)
        turns = rng.random(n) - np.outer(self.band, rng.uniform(-2e-7, 2e-7, n))
        return rng.uniform(0.7, 1.4, n) * np.exp(2j * np.pi * turns)

    def covariance(self, directions, fluxes):
        fields = np.array([phasors(self.positions, f, directions) for f in self.band])
        fluxes = np.broadcast_to(fluxes, fields.shape[:2])
        return np.einsum("cs,csa,csb->cab", fluxes, fields, fields.conj(), optimize=True)

    def observe(self, rng, cables):
        unlisted = UNLISTED if self.sky is None else self.sky[-1:]
        expected = self.covariance(self.listed, self.fluxes)
        expected += np.eye(len(self.positions)) * self.noises
        expected += self.covariance(unlisted, np.reshape(self.unlisted, (-1, 1)))
        expected += self.covariance(GALAXY, self.galaxy / len(GALAXY))
        seen = draw_visibilities(rng, expected, self.n_samples)
        return seen * cables[:, :, None] * cables[:, None].conj()

    def calibrate(self, rng, method="sources"):
        """The solution, and the share of a source that its gains keep in each channel."""
        cables = self.cables(rng)
        seen = self.observe(rng, cables)
        if self.mistake == "conjugated":
            seen, cables = seen.conj(), cables.conj()
        if self.mistake == "transposed":
            order = np.arange(self.array.n_antennas).reshape(self.array.shape).T.ravel()
            seen, cables = seen[:, order][:, :, order], cables[:, order]
        found = gb.calibrate(
            self.array,
            self.band,
            seen[:, None],
            n_samples=self.n_samples,
            sources=self.listed,
            method=method,
        )
        terms = found.gains[:, 0] * cables
        return found, np.abs(terms.sum(axis=1)) ** 2 / np.abs(terms).sum(axis=1).clip(1e-30) ** 2


def is_doubted(found):
    return bool(found.doubts) or not found.converged.all()


SMALL = gb.AntennaArray.grid((3, 4), (0.45, 0.35))
RIGHT = {
    "One source": Station(),
    "Faint": Station((0.02,), n_samples=4000),
    "Ten times the noise": Station((10,), n_samples=1000),
    "Three sources": Station((0.05, 0.03, 0.04)),
    "Two equal sources": Station((0.05, 0.05)),
    "A second source of 2%": Station((0.05, 0.001)),
    "Twelve antennas": Station((0.03,), n_samples=30000, array=SMALL),
    "Unlike noises": Station(noises=np.exp(0.5 * np.sin(np.arange(48.0) ** 2))),
    "Unlisted source of 0.3": Station(unlisted=0.015),
    "Galaxy of 0.3": Station(galaxy=0.3),
}
WRONG = {
    "Unlisted source of 0.9": Station(unlisted=0.045),
    "Unlisted source of 1.2": Station(unlisted=0.06),
    "Galaxy of 2": Station(galaxy=2.0),
    "Transposed, two sources": Station((0.05, 0.04), mistake="transposed"),
    "Transposed, one of them faint": Station((0.05, 0.01), mistake="transposed"),
    "Conjugated, three sources": Station((0.05, 0.04, 0.03), mistake="conjugated"),
    "Conjugated, two of them faint": Station((0.05, 0.015, 0.01), mistake="conjugated"),
    "Listed but unseen": Station((0, 0.05)),
    "Transmitter in a third of the band": Station(unlisted=np.arange(16) < 6, n_channels=16),
    "Transmitter in the middle": Station(unlisted=np.arange(8) // 2 == 2, n_channels=8),
    "Transmitter in two channels": Station(unlisted=3.0 * (np.arange(12) // 2 == 2), n_channels=12),
}

# These setups are tried on each of these arrays, with the sources at random places.
_places = np.random.default_rng(0).uniform(0, 1, (68, 3)) * [1, 1, 0]
ARRAYS = {
    "2×6": gb.AntennaArray.grid((2, 6), (0.36, 0.3)),
    "3×5": gb.AntennaArray.grid((3, 5), (0.36, 0.3)),
    "4×6": gb.AntennaArray.grid((4, 6), (0.36, 0.3)),
    "5×9": gb.AntennaArray.grid((5, 9), (0.36, 0.3)),
    "20 scattered": 4 * _places[:20],
    "48 scattered": 6 * _places[20:],
}
RIGHT_ANYWHERE = {
    "One source": Station((0.2,), n_samples=4000),
    "Faint": Station((0.03,), n_samples=8000),
    "Two sources": Station((0.2, 0.1), n_samples=4000),
    "Unlisted source of 0.1": Station(unlisted=0.005),
    "Unlisted source of 0.3": Station((0.2,), unlisted=0.06, n_samples=4000),
}
WRONG_ANYWHERE = {
    "Unlisted source of 0.9": Station((0.2,), unlisted=0.18, n_samples=4000),
    "Unlisted source of 1.2": Station((0.2,), unlisted=0.24, n_samples=4000),
    "Faint, and an unlisted source of 1": Station((0.04,), unlisted=0.04, n_samples=8000),
    "Bright, and an unlisted source of 1.2": Station((3,), unlisted=3.6, n_samples=1000),
    "Two sources, and an unlisted one of 1": Station((0.2, 0.1), unlisted=0.2, n_samples=4000),
}


def try_anywhere(station, rng, n_trials):
    """Yields what `Station.calibrate` gives, for each method and new places in each trial."""
    for method in station.methods:
        for _ in range(n_trials):
            yield station.at_random_places(rng).calibrate(rng, method)
