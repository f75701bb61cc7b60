"""What is averaged to localize a burst: FFT beams on a lattice, and visibilities off one."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gpubeam.checks import check_limit
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray, steering_vectors
from gpubeam.geometry.grid import BeamGrid
from gpubeam.localization.gate import Sum
from gpubeam.localization.position import Localization, localize
from gpubeam.weights.conversions import beams_from_visibilities, regrid

MAX_BEAMS = 2**28  # over all channels, for antennas off a lattice


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `localize` that hold for every gate that is tried."""

    guess: FloatArray | None = None
    phase_error: FloatArray | float = 0.0
    n_trials: float = 1.0
    alone: bool = False


class Measure(Protocol):
    """Values are real, with the axes (..., channel) and then the measure's own."""

    array: AntennaArray
    frequencies: FloatArray

    def beams(self, values: FloatArray) -> FloatArray:
        """The FFT beams of `array`."""

    def level(self, values: FloatArray) -> FloatArray:
        """The mean beam."""

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray: ...

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization: ...


class FftBeams:
    def __init__(
        self, array: AntennaArray, frequencies: FloatArray, live: FloatArray, n_pol: int
    ) -> None:
        self.array = array
        self.frequencies = frequencies
        self._live = live
        self._n_pol = n_pol

    def beams(self, values: FloatArray) -> FloatArray:
        return values

    def level(self, values: FloatArray) -> FloatArray:
        return np.asarray(values.mean(axis=tuple(range(-len(self.array.shape), 0))))

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray:
        return regrid(self.array, self.frequencies, values, direction)[..., 0]

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization:
        return localize(
            self.array,
            self.frequencies,
            on.mean(),
            background=off.mean(),
            n_samples=on.counts * self._n_pol,
            background_samples=off.counts * self._n_pol,
            weights=self._live,
            guess=request.guess,
            phase_error=request.phase_error,
            n_trials=request.n_trials,
            alone=request.alone,
        )


def pack_pairs(visibilities: ComplexArray) -> FloatArray:
    """The mean over polarizations of (..., pol, n, n), as the real matrix Re V + Im V."""
    return np.asarray((visibilities.real + visibilities.imag).mean(axis=-3))


class Pairs:
    """Packed visibilities, which are imaged on cells of a quarter of a wavelength.

    That loses up to a fifth of a source. So once its direction is known, each antenna's phase is
    turned to make up for its distance from its cell, and the fit is made again with no loss.
    """

    def __init__(
        self, positions: FloatArray, frequencies: FloatArray, live: FloatArray, n_pol: int
    ) -> None:
        self.array = AntennaArray.from_positions(
            positions, cell_size=SPEED_OF_LIGHT / frequencies.max() / 4
        )
        self.frequencies = frequencies
        self._positions = positions
        self._live = live
        self._n_pol = n_pol
        n_beams = len(frequencies) * BeamGrid(self.array, None).size
        check_limit("the number of beams that image this array's channels", n_beams, MAX_BEAMS)

    def beams(self, values: FloatArray, toward: FloatArray | None = None) -> FloatArray:
        def image(packed: FloatArray, frequency: float) -> FloatArray:
            visibilities = (packed + packed.T + 1j * (packed - packed.T)) / 2
            if toward is not None:
                (turns,) = steering_vectors(self.array.residuals, frequency, toward[None])
                visibilities *= np.outer(turns.conj(), turns)
            return beams_from_visibilities(self.array, visibilities).astype(np.float32)

        return np.stack(list(map(image, values, self.frequencies)))

    def level(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("...aa->...", values) / len(self._positions))

    def pointed(self, values: FloatArray, direction: FloatArray) -> FloatArray:
        weights = steering_vectors(self._positions, self.frequencies, direction[None])[:, 0].conj()
        applied = (values @ weights.real[..., None] + 1j * (values @ weights.imag[..., None]))[
            ..., 0
        ]
        return np.asarray((((1 + 1j) * weights).conj() * applied).real.mean(axis=-1))

    def locate(self, on: Sum, off: Sum, request: Request) -> Localization:
        def on_cells(array: AntennaArray, toward: FloatArray | None, own: Request) -> Localization:
            during, outside = (Sum(self.beams(x.beams, toward), x.counts) for x in (on, off))
            measure = FftBeams(array, self.frequencies, self._live, self._n_pol)
            return measure.locate(during, outside, own)

        rough = on_cells(self.array, None, request)
        ideal = AntennaArray(self.array.cells, self.array.basis)
        # Only the caller's own guess says that other sources may be in view.
        again = replace(request, guess=rough.direction, alone=request.guess is None)
        return on_cells(ideal, rough.direction, again)
