"""Skies that have misled a localizer, drawn without gpubeam's simulator, and trials on them."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from reference import C, noise, unit_vectors
from scipy.spatial.distance import pdist

import gpubeam as gb

SQUARE = gb.AntennaArray.grid((8, 7), (0.3, 0.33))
CYLINDERS = gb.AntennaArray.grid((4, 8), (6.0, 0.3))
_cells = np.array([(i, j) for i in range(9) for j in range(9) if 4 <= i + j <= 12])
HEXAGON = gb.AntennaArray(
    _cells[np.random.default_rng(1).random(len(_cells)) < 0.45], [[0.9, 0, 0], [0.45, 0.78, 0]]
)
_places = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 3)) * [1, 0.8, 0.01]
SNAPPED = gb.AntennaArray.from_positions(_places, cell_size=0.17)
BURST = (0.31, -0.22)


@dataclass(frozen=True)
class Sky:
    array: gb.AntennaArray = SQUARE
    power: float | np.ndarray = 0.01  # of the burst, in each channel
    n_channels: int = 4
    steady: tuple = ()  # directions and powers
    noise_drift: float = 1.0  # on over off
    gain_drift: float = 1.0
    bandpass: float | np.ndarray = 1.0
    others: tuple = ()  # directions and powers of sources that are on with the burst
    phase_error: float = 0.0  # of which localize is not told
    front: object = None  # from the array, the band and a generator to the burst's voltages
    options: dict = field(default_factory=dict)  # of localize; they also shape the data

    def localize(self, rng, n_on=256, n_off=1024):
        array, band = self.array, np.linspace(400e6, 450e6, self.n_channels)
        positions, n = array.positions + array.residuals, array.n_antennas
        stated = self.options.get("phase_error", 0)
        phases = rng.normal(0, self.phase_error or (0 if np.ndim(stated) else stated), n)
        gains = self.options.get("gains", 1) * np.exp(1j * phases)

        def covariance(direction, power):
            fields = np.exp(2j * np.pi * np.outer(band, positions @ unit_vectors(direction)[0]) / C)
            return np.reshape(power, (-1, 1, 1)) * fields[:, :, None] * fields[:, None].conj()

        def beams(expected, n_samples):
            """What that many Gaussian voltages give, drawn at once by Bartlett's decomposition."""
            lower = np.linalg.cholesky(expected)
            draws = np.tril(rng.normal(size=(*lower.shape, 2)).view(complex)[..., 0], -1) / 2**0.5
            draws[:, range(n), range(n)] = (
                rng.gamma(n_samples - np.arange(n), size=lower.shape[:2]) ** 0.5
            )
            x = gains[..., None] * (lower @ draws) * np.reshape(self.bandpass, (-1, 1, 1)) ** 0.5
            return gb.beams_from_visibilities(array, x @ x.conj().swapaxes(1, 2) / n_samples)

        steady = covariance(BURST, 0) + sum(covariance(*source) for source in self.steady)
        burst = covariance(BURST, self.power)
        if self.front is not None:
            fields = self.front(array, band, rng)
            burst = self.power * fields[:, :, None] * fields[:, None].conj()
        burst = burst + sum(covariance(*source) for source in self.others)
        on = self.noise_drift * np.eye(n) + steady + burst
        return gb.localize(
            array,
            band,
            beams(self.gain_drift * on, n_on),
            background=beams(np.eye(n) + steady, n_off),
            n_samples=n_on,
            background_samples=n_off,
            **self.options,
        )


def try_bursts(sky, n_trials):
    """The share found, the share of those that list the true lobe, and scatter over error."""
    rng, pulls = np.random.default_rng(2019), []
    for _ in range(n_trials):
        if (found := sky.localize(rng)).converged:
            misses = np.vstack([found.direction, found.aliases])[:, :2] - BURST
            whitened = np.linalg.solve(np.linalg.cholesky(found.covariance), misses.T).T
            pulls.append(np.sum(whitened**2, axis=1).min())
    listed = [pull for pull in pulls if pull < 25]
    return len(pulls) / n_trials, len(listed) / len(pulls), np.sqrt(np.mean(listed) / 2)


def count_false_alarms(sky, n_trials):
    rng = np.random.default_rng(2019)
    return sum(sky.localize(rng).converged for _ in range(n_trials))


def count_doubts(sky, n_trials):
    """In how many trials something is seen, and in how many of those it is doubted."""
    rng = np.random.default_rng(2019)
    results = [sky.localize(rng) for _ in range(n_trials)]
    n_doubted = sum(bool(found.doubts) for found in results)
    return n_doubted + sum(found.converged for found in results), n_doubted


def far_wave(array, band, direction=BURST):
    return np.exp(2j * np.pi * np.outer(band, array.positions @ unit_vectors(direction)[0]) / C)


@dataclass(frozen=True)
class Recorded:
    """Voltages of bursts at random places, which take the commands' route for their array."""

    positions: np.ndarray
    powers: tuple = (0.5,)
    phase_error: float = 0.0
    stated_error: float = 0.0

    def localize(self, rng):
        band = 4e8 + 2e6 * np.arange(4)
        n = len(self.positions)
        places = rng.uniform(-0.6, 0.6, (len(self.powers), 2))
        while (pdist(places) < 0.5).any():
            places = rng.uniform(-0.6, 0.6, places.shape)
        voltages = noise(rng, 1024, 4, n)
        for power, direction in zip(self.powers, unit_vectors(places), strict=True):
            wave = np.exp(2j * np.pi * np.outer(band, self.positions @ direction) / C)
            voltages[256:512] += power**0.5 * noise(rng, 256, 4, 1) * wave
        voltages *= np.exp(1j * rng.normal(0, self.phase_error, n))
        blocks = [voltages[:, :, None]]
        recording = gb.Recording.from_blocks(blocks, frequencies=band, sample_time=1e-5)
        options = {"on": (0.00256, 0.00512), "phase_error": self.stated_error}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "antennas: positions fit no lattice")
            return gb.localize_recording(recording, antennas=self.positions, **options).position


def emitter_at(*place):
    """A spherical wave, from so many metres off the array's centre."""

    def front(array, band, rng):
        distances = np.linalg.norm(array.positions - array.positions.mean(axis=0) - place, axis=1)
        return np.exp(-2j * np.pi * np.outer(band, distances) / C) * distances.mean() / distances

    return front


def without_gains(array, band, rng):
    return far_wave(array, band) * np.exp(2j * np.pi * rng.random(array.n_antennas))


def through_cables(array, band, rng):
    delays = rng.uniform(0, 1e-7, array.n_antennas)
    return far_wave(array, band) * np.exp(2j * np.pi * np.outer(band, delays))


def shuffled(array, band, rng):
    return far_wave(array, band)[:, rng.permutation(array.n_antennas)]


def in_one_row(array, band, rng):
    return np.tile(array.cells[:, 0] == 2, (len(band), 1))


WRONG = {
    "No gains": Sky(power=0.3, front=without_gains),
    "No gains, faint": Sky(power=0.05, front=without_gains),
    "Cables of up to 100 ns": Sky(power=3, front=through_cables),
    "Antennas shuffled": Sky(power=0.3, front=shuffled),
    "No gains, snapped array": Sky(SNAPPED, power=0.3, front=without_gains),
    "Emitter over the array": Sky(power=0.3, front=emitter_at(0.5, 0.3, 0.1)),
    "Emitter beside the array": Sky(power=0.3, front=emitter_at(2, 1, 0.2)),
    "Pickup in one row": Sky(power=0.5, front=in_one_row),
}
_spots = np.random.default_rng(2).uniform(0, 1, (80, 3)) * [1, 0.8, 0]
LAYOUTS = {
    "2×6": gb.AntennaArray.grid((2, 6), (0.36, 0.3)).positions,
    "4×12": gb.AntennaArray.grid((4, 12), (0.36, 0.3)).positions,
    "12 scattered": 3 * _spots[:12],
    "20 scattered": 4 * _spots[12:32],
    "48 scattered": 6 * _spots[32:],
}
# The options of `Recorded`, for any of those layouts.
RIGHT_ANYWHERE = {
    "Faint": {"powers": (0.04,), "stated_error": 0.05},
    "Phase errors of 0.3 rad": {"powers": (2,), "phase_error": 0.3},
    "A drift of 0.3 rad": {"powers": (2,), "phase_error": 0.3, "stated_error": 0.05},
    "Stated errors of 0.4 rad": {"phase_error": 0.4, "stated_error": 0.4},
}
WRONG_ANYWHERE = {
    "Two bursts at 1:0.8": {"powers": (0.5, 0.4)},
    "Two bursts at 1:0.6, with stated errors": {"powers": (0.5, 0.3), "stated_error": 0.05},
    "Three bursts": {"powers": (0.5, 0.3, 0.3)},
}
STEADY = (((-0.4, 0.5), 0.1),)
BURSTS = {
    "Flat spectrum": Sky(),
    "Half of the columns flagged": Sky(
        power=0.02, options={"gains": 1.0 * (SQUARE.cells[:, 0] < 4)}
    ),
    "One beam from a steady source": Sky(power=0.05, steady=(((0.55, -0.22), 0.3),)),
    "On a steady source": Sky(power=0.2, steady=((BURST, 0.3),)),
    "Phase errors of 0.1 rad": Sky(power=0.3, options={"phase_error": 0.1}),
    "One channel 20 dB down": Sky(bandpass=np.array([0.01, 1, 1, 1])),
    "Noise up by a half": Sky(power=0.015, noise_drift=1.5),
    "Snapped array": Sky(SNAPPED, power=0.25),
    "Three of 16 channels, grating lobes": Sky(CYLINDERS, 0.025 * (np.arange(16) // 3 == 1), 16),
    "Sparse hexagon, scintillating": Sky(HEXAGON, 0.02 * (1 + np.sin(np.arange(12.0))), 12, STEADY),
}
NO_BURSTS = {
    "Empty sky": Sky(power=0),
    "Steady source": Sky(power=0, steady=STEADY),
    "Steady source, gain up by 20%": Sky(power=0, steady=STEADY, gain_drift=1.2),
    "Steady source, noise up by 20%": Sky(power=0, steady=STEADY, noise_drift=1.2),
    "Steady source, noise down by 20%": Sky(power=0, steady=STEADY, noise_drift=0.8),
    "Sparse hexagon, steady source, gain up by 20%": Sky(HEXAGON, 0, 12, STEADY, gain_drift=1.2),
}
