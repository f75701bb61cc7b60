"""How often right input is doubted, and wrong input is not."""

from dataclasses import replace

import numpy as np
import skies
import stations
from reference import noise
from skies import SQUARE, Sky, count_doubts, far_wave

import gpubeam as gb

POWERS = (0.004, 0.03, 0.3, 10)
RIGHT_SKIES = [
    Sky(),
    Sky(phase_error=0.3),
    Sky(steady=skies.STEADY),
    Sky(steady=((skies.BURST, 0.3),), phase_error=0.3),
    Sky(skies.SNAPPED),
    Sky(skies.HEXAGON, n_channels=12, phase_error=0.3),
]


class FourBitSky:
    """Voltages that are rounded to 4 bits, and that a bright burst clips."""

    def __init__(self, power):
        self.power = power

    def localize(self, rng):
        band, n = np.linspace(400e6, 450e6, 4), SQUARE.n_antennas
        voltages = noise(rng, 1280, 4, n)
        voltages[:256] += self.power**0.5 * noise(rng, 256, 4, 1) * far_wave(SQUARE, band)
        packed = gb.encode_samples(2.8 * voltages[:, :, None], "int4-real-high")
        engine = gb.Beamformer(SQUARE, band, time_average=256, sample_format="int4-real-high")
        beams = engine.process(packed)
        return gb.localize(
            SQUARE,
            band,
            beams[0],
            background=beams[1:].mean(axis=0),
            n_samples=256,
            background_samples=1024,
        )


def doubts_of_bursts(setups, n_trials):
    return np.sum([count_doubts(sky, n_trials) for sky in setups], axis=0).tolist()


def recorded_anywhere(setups):
    return [
        skies.Recorded(positions, **options)
        for options in setups.values()
        for positions in skies.LAYOUTS.values()
    ]


def doubts_of_gains(fixed, anywhere, n_trials):
    """The `fixed` setups are tried as they are, and the others on every array at random places."""
    rng = np.random.default_rng(2019)
    results = [
        station.calibrate(rng, method)
        for station in fixed.values()
        for method in station.methods
        for _ in range(n_trials)
    ]
    for station in anywhere.values():
        for array in stations.ARRAYS.values():
            results += stations.try_anywhere(replace(station, array=array), rng, n_trials)
    return len(results), sum(stations.is_doubted(found) for found, _ in results)


def test_right_bursts(record):
    setups = [replace(sky, power=power) for sky in RIGHT_SKIES for power in POWERS]
    setups += map(FourBitSky, POWERS)
    setups += recorded_anywhere(skies.RIGHT_ANYWHERE)
    n_trials, n_doubted = record("Right bursts", lambda: doubts_of_bursts(setups, 30))
    assert n_doubted < 0.01 * n_trials


def test_wrong_bursts(record):
    setups = [*skies.WRONG.values(), *recorded_anywhere(skies.WRONG_ANYWHERE)]
    n_trials, n_doubted = record("Wrong bursts", lambda: doubts_of_bursts(setups, 30))
    assert n_doubted > 0.95 * n_trials


def test_right_gains(record):
    n_trials, n_doubted = record(
        "Right gains", lambda: doubts_of_gains(stations.RIGHT, stations.RIGHT_ANYWHERE, 15)
    )
    assert n_doubted < 0.01 * n_trials


def test_wrong_gains(record):
    n_trials, n_doubted = record(
        "Wrong gains", lambda: doubts_of_gains(stations.WRONG, stations.WRONG_ANYWHERE, 15)
    )
    assert n_doubted > 0.95 * n_trials
