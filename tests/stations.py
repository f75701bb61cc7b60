"""Right and wrong setups for calibration, drawn without gpubeam's simulator."""

from dataclasses import dataclass

import numpy as np
from reference import noise, phasors, unit_vectors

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
    array: gb.AntennaArray = ARRAY
    noises: object = 1.0

    @property
    def band(self):
        return 4e8 + 1e6 * np.arange(self.n_channels)

    def cables(self, rng):
        n = self.array.n_antennas
        turns = rng.random(n) - np.outer(self.band, rng.uniform(-2e-7, 2e-7, n))
        return rng.uniform(0.7, 1.4, n) * np.exp(2j * np.pi * turns)

    def covariance(self, directions, fluxes):
        fields = np.array([phasors(self.array.positions, f, directions) for f in self.band])
        fluxes = np.broadcast_to(fluxes, fields.shape[:2])
        return np.einsum("cs,csa,csb->cab", fluxes, fields, fields.conj(), optimize=True)

    def observe(self, rng, cables):
        n, sources = self.array.n_antennas, SKY[: len(self.fluxes)]
        expected = self.covariance(sources, self.fluxes) + np.eye(n) * self.noises
        expected += self.covariance(UNLISTED, np.reshape(self.unlisted, (-1, 1)))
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
            sources=SKY[: len(self.fluxes)],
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
